"""The allocator under which a `Rule` chooses every sample after the initial stage."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba._xla.threefry import KeyData
from jaxocba.cellwise.allocator import PolicyAllocator
from jaxocba.core import features
from jaxocba.core.arrays import real
from jaxocba.core.checks import one_of
from jaxocba.core.problem import Problem
from jaxocba.core.sampler import Sampled
from jaxocba.core.statistics import Moments
from jaxocba.core.status import Fault
from jaxocba.engines import planning, rule
from jaxocba.engines.planning import ENGINES, Plan, Work
from jaxocba.engines.rule import Memory, RuleEngine, RuleStage
from jaxocba.engines.stage import Source, Stage
from jaxocba.interfaces.estimator import EstimatorState
from jaxocba.interfaces.question import Question
from jaxocba.policies import PolicyLike, rule_of

_SAMPLES_PER_CALL = 2e6  # some seconds of work, at a few microseconds for each call of the rule


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TableFeatures:
    """`Table.features`, or how to get them once the scenarios are sampled.

    Attributes:
        scenarios: [n, d], or None if they are not known.
        names: the scenarios' columns that are used, or None for all.
    """

    scenarios: Any
    names: tuple[Any, ...] | None = dataclasses.field(metadata={"static": True})

    def of(self, rows: Any) -> "TableFeatures":
        """Those of the scenarios `rows`, unless they are known already."""
        if self.scenarios is not None or self.names == ():
            return self
        if self.names is not None:
            encoded, encoding = features.encode("scenarios", features.named(rows, self.names))
        else:
            try:
                encoded, encoding = features.encode("scenarios", rows, lenient=True)
            except ValueError:  # A value is missing, and most rules need no features.
                return TableFeatures(None, names=())
        return TableFeatures(encoding.unscaled(encoded), self.names)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RuleAllocator(PolicyAllocator):
    """An `Allocator` with the stages of a `PolicyAllocator`, in which a `Rule` picks the cells."""

    one_device: ClassVar[str | None] = "a rule over the whole table"

    def policy(self, given: PolicyLike | None, question: Question) -> Any:
        return rule_of(given)

    def features(self, problem: Problem) -> TableFeatures:
        given, n = problem.features, problem.shape[0]
        if given is None or isinstance(given, tuple):
            unknown = TableFeatures(None, names=given)
            is_sampled = isinstance(problem.scenarios, Sampled)
            return unknown if is_sampled else unknown.of(problem.scenarios)
        if len(given) != n:
            raise ValueError(f"features has {len(given):,} rows, but there are {n:,} scenarios")
        assert problem._encoding is not None
        return TableFeatures(problem._encoding.unscaled(given), names=None)

    def plan(self, engine: str, work: Work, device: Any, costly: bool, devices: int = 1) -> Plan:
        if one_of("engine", engine, ENGINES) == "level":
            raise ValueError(
                "the level engine needs a per-scenario policy, and a rule sees the whole table"
            )
        to_fill = planning.hardware_of(device).sequential_runs
        batch = planning.batch(work, planning.footprint(work, None), to_fill, device)
        return Plan(RuleEngine(costly), batch)

    def runs_per_call(self, budget: int) -> int:
        return int(_SAMPLES_PER_CALL // budget)

    def stage(
        self,
        question: Question,
        estimator_state: EstimatorState,
        allocation: Array | None,
        *,
        source: Source,
        policy: Any,
        values: Any,
        streams: KeyData,
        memory: Memory,
    ) -> RuleStage:
        inputs = self._inputs(question, estimator_state, allocation, values, streams)
        # Listed scenarios have had their initial stage, or have reused samples in its place.
        initial = jnp.int32(self.initial if question.scenarios.grows else 0)
        return RuleStage(Stage(source, policy, inputs), initial, memory)

    def first_memory(
        self, stage: RuleStage, moments: Moments, features: TableFeatures, budget: Array
    ) -> Memory:
        matrix = None if features.scenarios is None else jnp.asarray(features.scenarios, real())
        return rule.first_memory(stage.shared, moments, matrix, budget)

    def invalid(self, stage: RuleStage, moments: Moments) -> Fault:
        refused = stage.memory.refused
        return Fault(refused.any(), stage.memory.batch[refused.argmax()])
