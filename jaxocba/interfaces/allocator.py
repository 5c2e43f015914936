"""The allocator: which cells get the next samples."""

from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from jax import Array

from jaxocba._xla.threefry import KeyData
from jaxocba.core.problem import Problem
from jaxocba.core.samples import Samples
from jaxocba.core.statistics import Moments
from jaxocba.core.status import Fault
from jaxocba.engines.planning import Plan, Work
from jaxocba.engines.stage import Source
from jaxocba.interfaces.estimator import EstimatorState
from jaxocba.interfaces.question import Question
from jaxocba.interfaces.schedule import Record, Schedule
from jaxocba.measures.base import Measure
from jaxocba.policies import Policy, PolicyLike
from jaxocba.scenarios.base import Scenarios


class Opening(NamedTuple):
    """How a run that is driven from Python takes in the samples that it has before it chooses any.

    Attributes:
        pilot: [initial, scenarios, k] the oriented outputs of the initial stage, with NaN where a
            cell has none. It is None if there is no initial stage.
        rest: the other samples, in the order in which to take them in.
        checkpoints: the next stage's checkpoints, in draws from the start of the run.
    """

    pilot: np.ndarray | None
    rest: Samples
    checkpoints: list[int]


class Allocator(Protocol):
    """A pytree of settings, with pure methods. Budgets count draws: see `Pairing`.

    Before a run it sizes the scenarios, sets the schedule and picks an engine. Before each stage
    it makes an *allocation*, a pytree of its own, which that engine carries out. In a run that is
    driven from Python, one of `hosting.proposers` takes the engine's place.

    Attributes:
        one_device: None if devices can share one run, or else the words for such a run in an error.
        efficiency: about how many of OCBA-2S's samples one of its own is worth. That sizes a run
            on sampled scenarios that has a tolerance and no budget.
        allows_pairing: whether it can allocate draws that have an output for every decision.
    """

    one_device: ClassVar[str | None]
    efficiency: ClassVar[float]
    allows_pairing: ClassVar[bool]

    @property
    def initial(self) -> Any:
        """The samples that each feasible cell gets in the initial stage: the paper's m0, or 0."""

    def with_initial(self, initial: Array) -> Self:
        """The same allocator for another value of the argument `initial`, which may be traced."""

    def policy(self, given: PolicyLike | None, question: Question) -> Any:
        """What its engine runs for the user's `policy` argument, or None if it needs nothing."""

    def features(self, problem: Problem) -> Any:
        """What its policy needs to know of the scenarios, or None."""

    def default_policy(self, measure: Measure) -> str:
        """The name for which `policy=None` stands."""

    def scenarios(self, problem: Problem, measure: Measure, budget: int) -> Scenarios:
        """The problem's scenarios, sized for this budget if they are sampled."""

    def schedule(
        self, question: Question, budget: int, record: Record | None, records: int, reused: int
    ) -> Schedule:
        """When stages end, and when the estimate is recorded.

        Args:
            record: the user's argument.
            records: the number of checkpoints in a run of one stage, if `record` is None.
            reused: the draws that the run has before it chooses any.
        """

    def initial_cost(self, question: Question) -> int:
        """The draws of the initial stage, or 0 while the mask of feasible cells is traced."""

    def can_start_from(self, draws: int, fewest: int) -> bool:
        """Whether so many draws, with at least `fewest` in each cell, are enough for an answer."""

    def opening(self, question: Question, schedule: Schedule, samples: Samples) -> Opening:
        """Split the samples that a run starts from, whatever their order, into its first stages."""

    def plan(self, engine: str, work: Work, device: Any, costly: bool, devices: int = 1) -> Plan:
        """The engine for this work on each of some devices. If `costly`, it wastes no sample."""

    def runs_per_call(self, budget: int) -> int:
        """How many runs a compiled call should make. Progress and Ctrl-C are served in between."""

    def init(self, question: Question, estimator_state: EstimatorState) -> Any:
        """The allocation of the first stage."""

    def allocate(self, question: Question, estimator_state: EstimatorState, samples: Array) -> Any:
        """The allocation of the next stage, which has so many `samples`."""

    def stage(
        self,
        question: Question,
        estimator_state: EstimatorState,
        allocation: Any,
        *,
        source: Source,
        policy: Policy | None,
        values: Any,
        streams: KeyData,
        memory: Any,
    ) -> Any:
        """What its engine's `draw` takes. `values` and `streams` have a row for each scenario."""

    def first_memory(self, stage: Any, moments: Moments, features: Any, budget: Array) -> Any:
        """The `memory` of the first stage, from a `stage` that has none. See `StageResult`."""

    def invalid(self, stage: Any, moments: Moments) -> Fault:
        """Where a user's policy gives a NaN score, or picks a cell that is not feasible."""
