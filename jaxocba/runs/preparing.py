"""From a user's arguments to a `Run`. Its parts are chosen here, once, and passed to the steps."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxocba import measures
from jaxocba._xla.tracing import is_traced
from jaxocba.core.addresses import root_words
from jaxocba.core.arrays import T
from jaxocba.core.checks import fraction, one_of, whole_number
from jaxocba.core.problem import Problem
from jaxocba.core.sense import Sense
from jaxocba.core.statistics import VARIANCE_RULES
from jaxocba.measures.base import Measure
from jaxocba.measures.certainty import Question
from jaxocba.policies import SURROGATE
from jaxocba.runs.cellwise import Cellwise, first_samples
from jaxocba.runs.run import Method, Run
from jaxocba.runs.schedule import Record
from jaxocba.runs.surrogate import Surrogate
from jaxocba.scenarios import kind_of

_CAP = 10_000  # samples a cell, without a budget: a tolerance may be out of reach


def method_of(policy: Any) -> type[Method]:
    """For the user's `policy` argument."""
    return Surrogate if isinstance(policy, str) and policy == SURROGATE else Cellwise


def by_method(policies: Mapping[str, T]) -> list[dict[str, T]]:
    """Groups of policies that can share a `Run`. Those that need the larger budget come first."""
    groups = (
        {label: policy for label, policy in policies.items() if method_of(policy) is method}
        for method in (Cellwise, Surrogate)
    )
    return list(filter(None, groups))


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
    """Check the arguments of `estimate`. A run of one stage has so many `records` by default.

    One that has `start` samples before it chooses any uses them all, whatever its budget.
    """
    kind, measure, how = kind_of(problem), measures.choose(measure, problem), method_of(policy)
    k, initial = problem.shape[1], whole_number("initial", initial, 2)
    if tolerance is not None:
        tolerance = fraction("tolerance", tolerance, measure.widest)
    if budget is None:
        if tolerance is None or record is not None:
            raise ValueError("give a budget, or a tolerance to stop at (and then no `record`)")
        scenarios = how.scenarios(problem, _nominal(measure, tolerance, k, how.deals), initial)
        budget = int(np.clip(_CAP * scenarios.size * k, _CAP**1.5, 2**30))
    else:
        budget = whole_number("budget", budget, 1)
        scenarios = how.scenarios(problem, budget, initial)
    if start and record is not None and (isinstance(record, range) or np.ndim(record)):
        record = [max(mark, start) for mark in record]  # type: ignore[union-attr]
    sense, confidence = Sense(problem.best), fraction("confidence", confidence)
    question = Question(measure, scenarios, sense, problem.deterministic, confidence, tolerance)
    if record is not None and min(measure.stage_ratio, scenarios.stage_ratio) < math.inf:
        raise ValueError("with a measure or sampled scenarios, a run records at its own stages")
    method, marks = how.schedule(question, k, max(budget, start), initial, record, records, start)
    rule = one_of("variance", kind.variance if variance is None else variance, VARIANCE_RULES)
    return Run(question, method, root_words(key), np.int32(initial), VARIANCE_RULES[rule], marks)


def _nominal(measure: Measure, tolerance: Any, k: int, modelled: bool) -> int:
    """In place of a budget, to set how many scenarios may be drawn: some times what it needs."""
    width = tolerance if measure.counts and not is_traced(tolerance) else 0.02
    return int(min(400 * k / width**2, 2**22) / (25 if modelled else 1))


def initial_cost(problem: Problem, initial: int) -> int:
    """The samples that the initial stage takes, for listed scenarios."""
    return first_samples(*problem.shape, problem.feasible, whole_number("initial", initial, 2))
