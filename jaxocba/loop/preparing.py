"""From a user's arguments to a `Run`, whose *parts* are its allocator and its estimator."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxocba import measures
from jaxocba._xla.tracing import is_traced
from jaxocba.cellwise.allocator import PolicyAllocator, initial_samples
from jaxocba.cellwise.estimator import SampleMeans
from jaxocba.cellwise.rule_allocator import RuleAllocator
from jaxocba.core.addresses import root_key_data, stored_seed
from jaxocba.core.arrays import T
from jaxocba.core.checks import fraction, one_of, whole_number
from jaxocba.core.pairing import Pairing
from jaxocba.core.problem import Problem
from jaxocba.core.sense import Sense
from jaxocba.core.statistics import VARIANCE_RULES, VariancePrior
from jaxocba.interfaces.allocator import Allocator
from jaxocba.interfaces.estimator import Estimator
from jaxocba.interfaces.question import Question
from jaxocba.interfaces.schedule import Record
from jaxocba.loop.state import Run
from jaxocba.measures.base import Measure
from jaxocba.policies import rule_of
from jaxocba.scenarios import kind_of
from jaxocba.surrogate.allocator import AcquisitionAllocator
from jaxocba.surrogate.estimator import SurrogatePosterior
from jaxocba.surrogate.settings import Surrogate, settings_of

# Without a budget a run still ends, since its tolerance may be out of reach. It gets this many
# draws for each cell, within these limits on the whole.
_DRAWS_PER_CELL, _LEAST_DRAWS, _MOST_CALLS = 10_000, 10**6, 2**30
_NOMINAL_FACTOR = 400  # the c of `_nominal_budget`
_NOMINAL_WIDTH = 0.02  # This stands in for a tolerance that is traced, or is not a probability's.
_MOST_NOMINAL_BUDGET = 2**22


def choose_parts(
    problem: Problem, measure: Measure, policy: Any, initial: int, variance_rule: VariancePrior
) -> tuple[Allocator, Estimator]:
    """The allocator and the estimator. Paired outputs and averages always need the surrogate."""
    settings = settings_of(policy)
    if settings is None and (problem.paired or measure.is_average):
        settings = Surrogate()
    if settings is not None:
        return AcquisitionAllocator(settings), SurrogatePosterior(settings)
    kind = PolicyAllocator if rule_of(policy) is None else RuleAllocator
    return kind(np.int32(initial)), SampleMeans(variance_rule)


def by_parts(policies: Mapping[str, T]) -> list[dict[str, T]]:
    """Groups of policies that can share a `Run` and an engine. Each `Rule` is a group by itself.

    Those that need the larger budget come first.
    """
    per_scenario: dict[str, T] = {}
    rules: list[dict[str, T]] = []
    surrogates: dict[Surrogate, dict[str, T]] = {}
    for label, policy in policies.items():
        if (settings := settings_of(policy)) is not None:
            surrogates.setdefault(settings, {})[label] = policy
        elif rule_of(policy) is not None:
            rules.append({label: policy})
        else:
            per_scenario[label] = policy
    return [group for group in (per_scenario, *rules, *surrogates.values()) if group]


def prepare(
    problem: Problem,
    *,
    key: Array,
    budget: int | None,
    initial: int,
    policy: Any = None,
    tolerance: float | None = None,
    confidence: float = 0.95,
    measure: Measure | None = None,
    variance: str | None = None,
    record: Record | None = None,
    records: int = 20,
    start: int = 0,
) -> Run:
    """Check the arguments of `estimate`, and make its `Run`.

    Args:
        records: the number of checkpoints in a run of one stage, if `record` is None.
        start: the draws that the run has before it chooses any. It uses them all, whatever its
            budget.
    """
    kind, measure = kind_of(problem), measures.choose(measure, problem)
    pairing = Pairing(problem.paired, problem.shape[1])
    rule = one_of("variance", kind.variance if variance is None else variance, VARIANCE_RULES)
    allocator, estimator = choose_parts(
        problem, measure, policy, whole_number("initial", initial, 2), VARIANCE_RULES[rule]
    )
    if tolerance is not None:
        tolerance = fraction("tolerance", tolerance, measure.max_width)
    if budget is None:
        if tolerance is None or record is not None:
            raise ValueError("give a budget, or a tolerance to stop at (and then no `record`)")
        nominal = int(_nominal_budget(measure, tolerance, pairing.slots) / allocator.efficiency)
        scenarios = allocator.scenarios(problem, measure, nominal)
        draws = _DRAWS_PER_CELL * scenarios.size * pairing.slots
        draws = min(max(draws, _LEAST_DRAWS), _MOST_CALLS // pairing.cost)
    else:
        draws = whole_number("budget", budget, pairing.cost) // pairing.cost
        scenarios = allocator.scenarios(problem, measure, draws)
    question = Question(
        measure=measure,
        scenarios=scenarios,
        sense=Sense(problem.best),
        deterministic=problem.deterministic,
        confidence=fraction("confidence", confidence),
        tolerance=tolerance,
        pairing=pairing,
    )
    if record is not None and min(measure.stage_ratio, scenarios.stage_ratio) < math.inf:
        raise ValueError("with a measure or sampled scenarios, a run records at its own stages")
    lists_budgets = isinstance(record, range) or np.ndim(record) > 0  # type: ignore[arg-type]
    if lists_budgets and (start or pairing.cost > 1):
        record = [max(calls // pairing.cost, start) for calls in record]  # type: ignore[union-attr]
    schedule = allocator.schedule(question, max(draws, start), record, records, reused=start)
    return Run(question, root_key_data(key), allocator, estimator, schedule)


def repeating(run: Run, asked: Mapping[str, Any], replication: int) -> tuple[tuple[str, Any], ...]:
    """The settings that reproduce a run. `asked` has the arguments that `prepare` was given."""
    question, policy = run.question, asked.get("policy")
    if policy is None:
        policy = run.allocator.default_policy(question.measure)
    found = {
        "policy": getattr(policy, "__name__", policy),
        "budget": int(run.checkpoints[-1]) * question.pairing.cost,
        "tolerance": None if question.tolerance is None else float(question.tolerance),
        "seed": stored_seed(run.root),
        "replication": int(replication) or None,
    }
    if run.allocator.initial:  # the variance rule is fitted to the initial stage
        found["initial"] = int(run.allocator.initial)
        found["variance"] = asked.get("variance") or question.scenarios.variance
    return tuple((name, value) for name, value in found.items() if value is not None)


def initial_cost(problem: Problem, initial: int) -> int:
    """The samples that the initial stage takes, for listed scenarios."""
    return initial_samples(*problem.shape, problem.feasible, whole_number("initial", initial, 2))


def _nominal_budget(measure: Measure, tolerance: Any, k: int) -> float:
    """A generous guess at the budget, c k / width², which only sizes the table of scenarios."""
    is_known = measure.is_probability and not is_traced(tolerance)
    width = tolerance if is_known else _NOMINAL_WIDTH
    return min(_NOMINAL_FACTOR * k / width**2, _MOST_NOMINAL_BUDGET)
