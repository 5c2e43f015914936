"""What is fixed in a run, and what it knows so far. Both are immutable pytrees."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxocba._xla.threefry import KeyData
from jaxocba.core.problem import Problem
from jaxocba.core.statistics import Moments
from jaxocba.engines.planning import Work, ceil_div
from jaxocba.interfaces.allocator import Allocator
from jaxocba.interfaces.estimator import Estimator, EstimatorState
from jaxocba.interfaces.question import Question
from jaxocba.interfaces.schedule import Schedule


class Run(NamedTuple):
    """What is fixed. It holds none of the user's code, nor the scenarios' and decisions' values.

    Attributes:
        root: the user's key, from which every sample's key is derived.
    """

    question: Question
    root: KeyData
    allocator: Allocator
    estimator: Estimator
    schedule: Schedule

    @property
    def checkpoints(self) -> Any:
        """The budgets at which the estimate is recorded, in draws. The last is the whole budget."""
        return self.schedule.checkpoints

    @property
    def staged(self) -> bool:
        """Whether the estimator is updated on the way, and not only at the end."""
        return self.schedule.stage_ends is not None

    def features(self, problem: Problem) -> Any:
        """What the estimator or the allocator needs to know of the scenarios, or None."""
        found = self.estimator.features(problem)
        return self.allocator.features(problem) if found is None else found

    def largest_stage(self) -> int:
        """The most draws that one stage makes."""
        ends = self.schedule.stage_ends if self.staged else self.checkpoints[-1:]
        return int(np.diff(ends, prepend=self.allocator.initial_cost(self.question)).max())

    def work(self, runs: int, devices: int = 1) -> Work:
        """The size of so many such runs, for each of some devices that share the scenarios."""
        scenarios = self.question.scenarios
        return Work(
            scenarios=ceil_div(scenarios.size, devices),
            decisions=self.question.pairing.slots,
            samples=ceil_div(self.largest_stage(), devices),
            runs=runs,
            growing=scenarios.grows,
        )


class Trace(NamedTuple):
    """The estimates so far. Checkpoints that are not yet reached repeat the latest.

    Attributes:
        budgets: [checkpoints] the draws made on reaching each, or -1 before the first stage.
        path: [checkpoints] the estimate at each.
        exceeds: [checkpoints, n] the verdicts, if there are true ones to compare them with.
        discarded: [] the draws that were computed and not used.
        leaders: [checkpoints, n] the decisions that seem best, if a study in stages asks for them.
    """

    budgets: Array
    path: Array
    exceeds: Array | None
    discarded: Array
    leaders: Array | None = None


class LoopState(NamedTuple):
    """All that a run knows between two stages.

    Attributes:
        estimator_state: the samples' moments, and what the estimator has made of them.
        allocation: the allocator's plan for the next stage.
        stage_checkpoints: the next stage's, counted from its start. The last is its size.
        finished: [] whether the budget is spent, the tolerance met, or an output not finite.
        trace: the estimates so far.
    """

    estimator_state: EstimatorState
    allocation: Any
    stage_checkpoints: Array
    finished: Array
    trace: Trace

    @property
    def moments(self) -> Moments:
        """[n, k] the moments of each cell's samples."""
        return self.estimator_state.moments
