"""One replication of a study, and what the study keeps of it."""

from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocba import measures
from jaxocba.core.arrays import real
from jaxocba.core.problem import Problem
from jaxocba.engines.simulator import Model
from jaxocba.engines.stage import Engine
from jaxocba.loop import capturing, jax_loop, steps
from jaxocba.loop.result import in_play
from jaxocba.loop.state import Run
from jaxocba.loop.truth import best_means, opportunity_costs, true_value, true_verdicts
from jaxocba.measures.base import share
from jaxocba.policies import Policy
from jaxocba.policies.switch import Switch


class Case(NamedTuple):
    """What is replicated.

    Attributes:
        run, model: the run, and the user's model.
        truth: the problem's `truth`, or None.
        true_value: [] of the run's measure, or None if the truth does not give it.
    """

    run: Run
    model: Model
    truth: Any
    true_value: Any

    @classmethod
    def of(cls, problem: Problem, run: Run) -> "Case":
        """That of a run which was prepared for this problem."""
        value = true_value(problem, measures.public(run.question.measure))
        return cls(run, capturing.model(problem, run), problem.truth, value)

    @property
    def has_cell_truth(self) -> bool:
        """Whether the truth has the mean of every cell."""
        return self.truth is not None and jnp.ndim(self.truth) == 2


class RunSummary(NamedTuple):
    """What a study keeps of a run. The fields are those of `Study`."""

    path: Array
    interval: Array | None
    samples: Array
    scenarios: Array
    exceeds: Array
    truth: Array | None
    misclassified: Array | None
    discarded: Array
    status: Array
    fault: Array
    correct: Array | None = None
    correct_share: Array | None = None
    opportunity_cost: Array | None = None


def one_replication(
    engine: Engine,
    intervals: bool,
    case: Case,
    policies: tuple[Policy, ...],
    number: Array,
    together: bool = False,
) -> tuple[RunSummary, ...]:
    """Each policy's run in the replication with this `number`, from one shared initial stage.

    Args:
        intervals: whether to compute each run's confidence interval.
        together: run the policies through one copy of the engine, by `lax.switch`. That is quicker
            to compile and slower to run.
    """
    run, question = case.run, case.run.question
    records_leaders = case.has_cell_truth and len(run.checkpoints) > 1
    if records_leaders and not run.staged:  # Within a stage, an engine records only the verdicts.
        run = run._replace(schedule=run.schedule.stepwise())
    begun = jax_loop.init(engine, run, case.model, number)
    if records_leaders:
        leaders = jnp.zeros((len(run.checkpoints), question.scenarios.size), jnp.int32)
        trace = begun.state.trace._replace(leaders=leaders)
        begun = begun._replace(state=begun.state._replace(trace=trace))

    def under(policy: Policy) -> RunSummary:
        state, invalid = jax_loop.finish(engine, run, case.model, policy, begun)
        result = steps.conclude(run, state, invalid)
        exceeds, wrong = state.trace.exceeds, None
        if case.truth is not None and exceeds is not None:
            best = best_means(case.truth, question.scenarios.feasible, question.sense)
            right = true_verdicts(best, result.threshold)
            wrong = share(exceeds != right[None], question.scenarios.weights)
        summary = RunSummary(
            path=result.path,
            interval=result.interval if intervals else None,
            samples=result.calls,
            scenarios=in_play(result),
            exceeds=result.exceeds,
            truth=case.true_value,
            misclassified=wrong,
            discarded=result.discarded,
            status=result.status,
            fault=result.fault,
        )
        if not case.has_cell_truth:
            return summary
        leaders = result.leader[None] if state.trace.leaders is None else state.trace.leaders
        return _with_selection(summary, case, leaders)

    if not together or len(policies) == 1:
        return tuple(map(under, policies))
    indices = jnp.arange(len(policies), dtype=jnp.int32)
    runs = lax.map(lambda index: under(Switch(policies, index)), indices)
    return tuple(jax.tree.map(itemgetter(i), runs) for i in range(len(policies)))


def _with_selection(summary: RunSummary, case: Case, leaders: Array) -> RunSummary:
    """Add how good the `leaders` [records, n] are. A scenario of weight 0 counts as correct."""
    scenarios = case.run.question.scenarios
    gaps = opportunity_costs(case.truth, scenarios.feasible, case.run.question.sense)
    lost = jnp.take_along_axis(gaps.T, leaders, axis=0)
    weights = None
    if scenarios.weights is not None:
        weights = jnp.asarray(scenarios.weights, real())
        lost = jnp.where(weights > 0, lost, 0)
    return summary._replace(
        correct=lost == 0,
        correct_share=share(lost == 0, weights),
        opportunity_cost=jnp.average(lost, axis=1, weights=weights),
    )
