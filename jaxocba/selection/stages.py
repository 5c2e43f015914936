"""The loop of a run with designs or limits: sample, fit, and stop or go round again."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxocba._xla.compiling import compiled, numpy_semantics
from jaxocba._xla.threefry import KeyData
from jaxocba.core import addresses
from jaxocba.core.checks import LARGEST_COUNT
from jaxocba.core.limits import Limits
from jaxocba.core.problem import Problem
from jaxocba.core.samples import Samples
from jaxocba.engines import systematic
from jaxocba.engines.systematic import Allocation
from jaxocba.hosting.proposers.allocation import in_order
from jaxocba.hosting.sample_index import Batch
from jaxocba.hosting.state import host_settings
from jaxocba.hosting.warm_start import WarmStart
from jaxocba.interfaces.question import within_tolerance
from jaxocba.loop.preparing import prepare, repeating
from jaxocba.loop.state import Run
from jaxocba.policies import SURROGATE
from jaxocba.selection import acquisition, posterior
from jaxocba.selection.alternatives import Alternatives
from jaxocba.selection.assessment import Assessment, assess
from jaxocba.selection.goal import Choice, Goal
from jaxocba.surrogate import random
from jaxocba.surrogate.allocator import LEAST_BUDGET
from jaxocba.surrogate.features import Features
from jaxocba.surrogate.settings import Surrogate


class Task(NamedTuple):
    """What a user has asked for, checked.

    Attributes:
        alternatives: the problem to run.
        limits: the user's problem's, which may be empty.
        goal: None if it has no designs.
        stop_at: the probability of being right at which to stop, or None.
        arguments: for `loop.preparing.prepare`. Their "policy" is a `Surrogate`.
        replication: the number of the run, among those under its key.
    """

    alternatives: Alternatives
    limits: Limits
    goal: Goal | None
    stop_at: float | None
    arguments: dict[str, Any]
    replication: int

    @property
    def settings(self) -> Surrogate:
        return self.arguments["policy"]

    def prepare(self, problem: Problem, **changes: Any) -> Run:
        """The run of the alternatives' problem."""
        return prepare(problem, **(self.arguments | changes))

    def noted_settings(self, run: Run) -> tuple[tuple[str, Any], ...]:
        """The settings that reproduce the run, for its result."""
        policy = SURROGATE if self.settings == Surrogate() else self.settings
        return repeating(run, self.arguments | {"policy": policy}, self.replication)

    def other_outputs(self, output: str | None) -> list[str]:
        """The outputs that the run needs besides the one that it asks about."""
        return [name for name in self.limits if name != output]


class StageRecord(NamedTuple):
    """The `calls` at the end of a stage, each design's estimate, and the choice if there is one."""

    calls: int
    values: np.ndarray
    choice: Choice | None


class Stages:
    """A run that yields batches of addresses, whose missing outputs its caller fills in.

    An output is a number, or with limits a list: the one that is asked about, and then
    `Task.other_outputs`. Every stage is fitted in full, so stopping early changes nothing before.

    Args:
        start: the run, and the samples that it has from the start or may find in store.
        output: the name of the output that is asked about, if it has one.

    Attributes:
        samples: all so far.
        latest: what they say, once there has been a stage.
        history: a record of each stage.
    """

    latest: Assessment

    def __init__(
        self, task: Task, start: WarmStart, features: Features, output: str | None
    ) -> None:
        self.task, self.run, self.samples = task, start.run, start.samples
        self.history: list[StageRecord] = []
        self._start, self._features = start, features
        names = [output, *task.other_outputs(output)]
        self._places = [names.index(name) for name in task.limits]
        self._key_data = addresses.estimator_key_data(self.run.root, np.uint32(task.replication))

    def batches(self) -> Iterator[Batch]:
        """The batches of the whole run. Each must be complete before the next is asked for."""
        ends = [int(x) for x in self.run.schedule.stage_ends]
        batch: Batch = dict.fromkeys(self._start.missing)
        while True:
            yield batch
            self.samples += Samples.of(batch.items())
            used = len(self.samples)
            if used >= LEAST_BUDGET:
                with self.precision():
                    self._fit()
                if used >= ends[-1] or self._may_stop():
                    return
            end = next(x for x in ends if x > used)
            cells = in_order(self._allocation(), self.run.question.pairing.k, first=0)
            # A run with a larger budget may have stored more of the last stage's samples.
            lookahead = LARGEST_COUNT if end == ends[-1] else end - used
            batch = self._start.sample_index.fill(itertools.islice(cells, end - used), lookahead)

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """JAX's settings for the fit, which is in float64 for a Python simulator."""
        on_host = self.task.alternatives.problem.on_host
        return host_settings() if on_host else contextlib.nullcontext()

    def _fit(self) -> None:
        task, question = self.task, self.run.question
        vars(self).pop("latest", None)  # Its draws are large.
        ordered, _ = self.samples.ranked(question.pairing.k)  # whatever their order of arrival
        found = posterior.fit(
            question,
            task.settings,
            self._features,
            ordered,
            task.limits,
            self._places,
            self._key_data,
        )
        self.latest = assess(question, task.settings, task.alternatives, task.goal, found)
        values = np.array([x.estimate.value for x in self.latest.answers])
        self.history.append(StageRecord(len(ordered), values, self.latest.choice))

    def _may_stop(self) -> bool:
        latest, tolerance, stop_at = self.latest, self.run.question.tolerance, self.task.stop_at
        if latest.choice is None:
            interval = latest.intervals(0).interval
            return tolerance is not None and bool(within_tolerance(interval, tolerance))
        is_sure = stop_at is not None and latest.choice.probability >= stop_at
        return is_sure and not latest.diagnostics.fallback

    def _allocation(self) -> Allocation:
        task, question = self.task, self.run.question
        if self.history:
            latest = self.latest
            shares = acquisition.shares(
                question,
                task.alternatives,
                latest.posterior.main,
                thresholds=np.array([x.estimate.threshold for x in latest.answers]),
                by_design=np.ones(1) if task.goal is None else task.goal.shares(latest.values()),
                exploration=task.settings.exploration,
            )
        else:
            feasible = question.scenarios.feasible
            shape = question.scenarios.size, question.pairing.k
            feasible = np.ones(shape, bool) if feasible is None else np.asarray(feasible)
            shares = acquisition.even(task.alternatives, feasible)
        return _allocation(shares, self._key_data, np.uint32(len(self.samples)))


@compiled(fast_compile=True)
@numpy_semantics
def _allocation(shares: Array, key_data: KeyData, used: Array) -> Allocation:
    return systematic.from_shares(shares, start=random.fold_in(key_data, used)[0])
