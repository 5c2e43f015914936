"""The allocator that shares out each stage by an acquisition function of the posterior."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from jaxocba._xla.compiling import numpy_semantics
from jaxocba._xla.threefry import KeyData
from jaxocba.core.arrays import real
from jaxocba.core.checks import one_of
from jaxocba.core.pairing import Pairing
from jaxocba.core.problem import Problem
from jaxocba.core.samples import Samples
from jaxocba.core.statistics import Moments
from jaxocba.core.status import NO_FAULT, Fault
from jaxocba.engines import planning, systematic
from jaxocba.engines.planning import ENGINES, Plan, Work
from jaxocba.engines.stage import Source
from jaxocba.engines.systematic import Allocation, AllocationStage, SystematicEngine
from jaxocba.interfaces import schedule
from jaxocba.interfaces.allocator import Opening
from jaxocba.interfaces.estimator import EstimatorState
from jaxocba.interfaces.question import Question
from jaxocba.interfaces.schedule import Record, Schedule
from jaxocba.measures.base import Measure
from jaxocba.policies import SURROGATE, Policy, PolicyLike
from jaxocba.scenarios import kind_of
from jaxocba.scenarios.base import Scenarios
from jaxocba.surrogate import acquisition
from jaxocba.surrogate.settings import DRAWS_PER_STATE, Surrogate, settings_of

LEAST_BUDGET = 16  # draws
_FIRST_STAGE = 128  # draws, unless the cells are few
_MOST_CELLS = 2**24  # past which an `Allocation` rounds the shares too coarsely
_LANES = 64  # samples drawn at once
_RUNS_PER_CALL = 8
_GOLDEN_RATIO = 0x9E3779B9  # Its fractional part times 2**32, which scatters consecutive cells.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class AcquisitionAllocator:
    """An `Allocator` that gives each cell a share of the next stage. It needs no initial stage.

    The shares are `acquisition.shares`, and its allocation is a systematic sample of them. It needs
    `SurrogatePosterior`.
    """

    settings: Surrogate

    initial: ClassVar[int] = 0
    one_device: ClassVar[str | None] = "the surrogate"
    efficiency: ClassVar[float] = 25
    allows_pairing: ClassVar[bool] = True

    def with_initial(self, initial: Array) -> Self:
        return self

    def policy(self, given: PolicyLike | None, question: Question) -> None:
        if given is not None and settings_of(given) is None:
            what = "paired outputs" if question.pairing.kind else f"the {question.measure.name}"
            raise ValueError(f"only the policy {SURROGATE!r} allows for {what}, not {given!r:.80}")

    def features(self, problem: Problem) -> None:
        return None

    def default_policy(self, measure: Measure) -> str:
        return SURROGATE

    def scenarios(self, problem: Problem, measure: Measure, budget: int) -> Scenarios:
        slots = Pairing(problem.paired, problem.shape[1]).slots
        return kind_of(problem).at_once(problem, budget / slots, measure.is_average)

    def schedule(
        self, question: Question, budget: int, record: Record | None, records: int, reused: int
    ) -> Schedule:
        """Stages of whole pairs of draws, which grow geometrically. One ends at each checkpoint."""
        n, pairing = question.scenarios.size, question.pairing
        stops_early = question.tolerance is not None
        if budget < LEAST_BUDGET:
            needed = LEAST_BUDGET * pairing.cost
            raise ValueError(f"the budget is too small: the surrogate needs {needed}")
        if (cells := n * pairing.columns) > _MOST_CELLS:
            raise ValueError(f"the surrogate takes at most {_MOST_CELLS:,} cells, not {cells:,}")
        pairs = int(np.clip(n * pairing.slots, LEAST_BUDGET // 2, _FIRST_STAGE // 2))
        ratio = self.settings.stage_ratio ** (0.5 if stops_early else 1)
        ends = 2 * schedule.geometric(pairs, pairs, budget, ratio).astype(int)
        ends = ends[ends < budget]
        if reused >= LEAST_BUDGET:
            ends = np.append(ends, reused)
        asked = np.array([budget], np.int32)
        if record is not None:
            asked = schedule.recorded(max(LEAST_BUDGET, reused), budget, record)
        ends = np.union1d(ends, asked).astype(np.int32)
        return Schedule(
            checkpoints=ends if record is None else asked,
            stage_ends=ends,
            reported=stops_early & (ends >= reused) | np.isin(ends, asked),
        )

    def initial_cost(self, question: Question) -> int:
        return 0

    def can_start_from(self, draws: int, fewest: int) -> bool:
        return draws >= LEAST_BUDGET

    def opening(self, question: Question, schedule: Schedule, samples: Samples) -> Opening:
        """The samples go in pairs, spread over the cells, as in the stages that it allocates."""
        slots = question.pairing.slots
        samples, rank = samples.ranked(slots)
        scattered = samples.cells(slots) * _GOLDEN_RATIO % 2**32
        order = np.lexsort((scattered, rank // 2))
        return Opening(pilot=None, rest=samples[order], checkpoints=[int(schedule.stage_ends[0])])

    def plan(self, engine: str, work: Work, device: Any, costly: bool, devices: int = 1) -> Plan:
        one_of("engine", engine, ENGINES)
        hardware = planning.hardware_of(device)
        # Each scenario has its kernel row, its stored draws, and a few arrays of one state's draws.
        stored = 3 * self.settings.chains * self.settings.draws + 2 * self.settings.inducing
        footprint = work.scenarios * (stored + 12 * DRAWS_PER_STATE * work.decisions)
        to_fill = 1 if hardware.is_cpu else hardware.sequential_runs  # One run fills a CPU core.
        batch = planning.batch(work, footprint * real().itemsize, to_fill, device)
        return Plan(SystematicEngine(lanes=1 if costly else _LANES), batch)

    def runs_per_call(self, budget: int) -> int:
        return _RUNS_PER_CALL

    @numpy_semantics
    def init(self, question: Question, estimator_state: EstimatorState) -> Allocation:
        key_data = estimator_state.fitted.posterior.key_data
        return systematic.from_shares(acquisition.even(question), start=key_data[0])

    @numpy_semantics
    def allocate(
        self, question: Question, estimator_state: EstimatorState, samples: Array
    ) -> Allocation:
        posterior = estimator_state.fitted.posterior.for_planning()
        threshold = estimator_state.estimate.threshold
        shares = acquisition.shares(posterior, question, self.settings, threshold, samples)
        return systematic.from_shares(shares, start=posterior.key_data[0])

    def stage(
        self,
        question: Question,
        estimator_state: EstimatorState,
        allocation: Allocation,
        *,
        source: Source,
        policy: Policy | None,
        values: Any,
        streams: KeyData,
        memory: None,
    ) -> AllocationStage:
        return AllocationStage(source, values, streams, allocation)

    def first_memory(self, stage: Any, moments: Moments, features: Any, budget: Array) -> None:
        return None

    def invalid(self, stage: AllocationStage, moments: Moments) -> Fault:
        return NO_FAULT
