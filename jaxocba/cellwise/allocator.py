"""The paper's allocator: an initial stage in every cell, and then a per-scenario policy."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxocba import measures
from jaxocba._xla.threefry import KeyData
from jaxocba._xla.tracing import is_traced
from jaxocba.cellwise import growth
from jaxocba.core.arrays import real
from jaxocba.core.checks import LARGEST_COUNT
from jaxocba.core.problem import Problem
from jaxocba.core.samples import Samples
from jaxocba.core.statistics import Moments
from jaxocba.core.status import Fault
from jaxocba.engines import planning
from jaxocba.engines.planning import Plan, Work
from jaxocba.engines.stage import Inputs, Source, Stage, lowest_rank, score_all
from jaxocba.interfaces import schedule
from jaxocba.interfaces.allocator import Opening
from jaxocba.interfaces.estimator import EstimatorState
from jaxocba.interfaces.question import Question
from jaxocba.interfaces.schedule import Record, Schedule
from jaxocba.measures.base import FINE_STAGE_RATIO, Measure
from jaxocba.policies import SURROGATE, Policy, PolicyLike
from jaxocba.scenarios import kind_of
from jaxocba.scenarios.base import Scenarios

_SAMPLES_PER_CALL = 4e8  # some seconds of work


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PolicyAllocator:
    """An `Allocator` under which a `Policy` chooses every sample, as in Algorithm 1.

    A stage fixes only what the policy is given: the current threshold and the scenarios' weights.
    Those weights [n] are its allocation, or None if they are equal. It needs `SampleMeans`.
    """

    initial: Any

    one_device: ClassVar[str | None] = None
    efficiency: ClassVar[float] = 1
    allows_pairing: ClassVar[bool] = False

    def with_initial(self, initial: Array) -> Self:
        return dataclasses.replace(self, initial=initial)

    def policy(self, given: PolicyLike | None, question: Question) -> Any:
        return measures.policy(given, question.measure, question.sense)

    def features(self, problem: Problem) -> Any:
        return None

    def default_policy(self, measure: Measure) -> str:
        return measure.policy_name

    def scenarios(self, problem: Problem, measure: Measure, budget: int) -> Scenarios:
        return kind_of(problem).prepare(problem, budget, int(self.initial))

    def schedule(
        self, question: Question, budget: int, record: Record | None, records: int, reused: int
    ) -> Schedule:
        """One stage for a probability, unless scenarios come in or the run may stop early."""
        initial, least = int(self.initial), self.initial_cost(question)
        if budget < least:
            raise ValueError(
                f"a budget of {budget:,} is below the initial stage: the minimum is {least:,} "
                f"({least // initial:,} cells x {initial} initial samples). The policy "
                f"{SURROGATE!r} needs no initial stage, and suits small budgets"
            )
        least = max(least, reused)
        ratio = min(question.measure.stage_ratio, question.scenarios.stage_ratio)
        if question.tolerance is not None:
            ratio = min(ratio, FINE_STAGE_RATIO)
        if record is None and ratio < math.inf:
            base = question.scenarios.first * initial
            checkpoints = schedule.geometric(base, max(least, base), budget, ratio)
        else:
            checkpoints = schedule.recorded(least, budget, records if record is None else record)
        # Within a stage an engine records only the verdicts, which give no measure but P*.
        has_one_stage = question.measure.is_probability and ratio == math.inf
        return Schedule(checkpoints, stage_ends=None if has_one_stage else checkpoints)

    def initial_cost(self, question: Question) -> int:
        scenarios, k = question.scenarios, question.pairing.k
        return initial_samples(scenarios.first, k, scenarios.feasible, int(self.initial))

    def can_start_from(self, draws: int, fewest: int) -> bool:
        return fewest >= 2  # Each cell needs a sample variance.

    def opening(self, question: Question, schedule: Schedule, samples: Samples) -> Opening:
        """Each cell's first samples are the initial stage. All the rest go in the next stage."""
        initial, n, k = int(self.initial), question.scenarios.first, question.pairing.k
        samples, rank = samples.ranked(k)
        is_initial = (rank < initial) & (samples.addresses[:, 0] < n)
        i, j, _ = samples.addresses[is_initial].T
        pilot = np.full((initial, n, k), np.nan)
        pilot[rank[is_initial], i, j] = question.sense.orient(samples.outputs[is_initial])
        has_one_stage = schedule.stage_ends is None
        checkpoints = schedule.checkpoints.tolist() if has_one_stage else [len(samples)]
        return Opening(pilot, samples[~is_initial], checkpoints)

    def plan(self, engine: str, work: Work, device: Any, costly: bool, devices: int = 1) -> Plan:
        return planning.choose(engine, work, device, costly, devices)

    def runs_per_call(self, budget: int) -> int:
        return int(_SAMPLES_PER_CALL // budget)

    def init(self, question: Question, estimator_state: EstimatorState) -> Array | None:
        return question.scenarios.in_play()

    def allocate(
        self, question: Question, estimator_state: EstimatorState, samples: Array
    ) -> Array | None:
        return question.scenarios.in_play(
            wanted=lambda: growth.scenario_count(question, estimator_state, samples, self.initial)
        )

    def stage(
        self,
        question: Question,
        estimator_state: EstimatorState,
        allocation: Array | None,
        *,
        source: Source,
        policy: Policy | None,
        values: Any,
        streams: KeyData,
        memory: Any,
    ) -> Any:
        assert policy is not None
        inputs = self._inputs(question, estimator_state, allocation, values, streams)
        return Stage(source, question.scenarios.wrap(policy, self.initial), inputs)

    def first_memory(self, stage: Any, moments: Moments, features: Any, budget: Array) -> Any:
        return None

    def invalid(self, stage: Any, moments: Moments) -> Fault:
        return Fault.first_in(score_all(stage, moments).rank == lowest_rank())

    def _inputs(
        self,
        question: Question,
        estimator_state: EstimatorState,
        allocation: Array | None,
        values: Any,
        streams: KeyData,
    ) -> Inputs:
        scenarios = question.scenarios

        def for_each_scenario(x: Array) -> Array:
            return jnp.full(scenarios.size, x, real())

        return Inputs(
            values=values,
            streams=streams,
            feasible=scenarios.feasible,
            weight=allocation,
            threshold=for_each_scenario(question.sense.orient(estimator_state.estimate.threshold)),
            prior=jax.tree.map(for_each_scenario, estimator_state.fitted.prior),
        )


def initial_samples(n: int, k: int, feasible: Any, initial: int) -> int:
    """`initial` times the number of feasible cells, or 0 while `feasible` is traced."""
    if n * k * initial > LARGEST_COUNT:
        raise ValueError(
            f"{n:,} scenarios x {k:,} decisions x {initial:,} initial samples would overflow a "
            f"counter: the most is {LARGEST_COUNT:,}"
        )
    if is_traced(feasible):
        return 0
    return initial * (n * k if feasible is None else int(np.sum(feasible)))
