"""A run's inputs. Its scenarios and its measure are chosen here, once, and passed to the steps."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxocba import measures
from jaxocba._xla.threefry import Words
from jaxocba._xla.tracing import is_traced
from jaxocba.core.addresses import root_words
from jaxocba.core.checks import LARGEST_COUNT, fraction, one_of, whole_number
from jaxocba.core.problem import Problem
from jaxocba.core.sense import Sense
from jaxocba.core.statistics import VARIANCE_RULES, Prior
from jaxocba.measures.base import CHECKS, Measure
from jaxocba.measures.certainty import Question
from jaxocba.runs import schedule
from jaxocba.runs.schedule import Record
from jaxocba.scenarios import kind_of


class Run(NamedTuple):
    """A pytree that holds none of the user's code, nor the scenarios' and decisions' values."""

    question: Question
    root: Words
    initial: Any
    variance: Prior
    marks: Any  # the budgets at which the estimate is noted, rising to the whole budget
    # () for a run stored in format 1, which was steered by an interval that took all cells to be
    # alike. To meet its stored samples again, it goes on being steered by that one too.
    format_1: tuple[()] | None = None

    @property
    def staged(self) -> bool:
        """Whether the run takes stock at each mark. Otherwise one stage passes them all."""
        return _stage_ratio(self.question) < math.inf

    def initial_cost(self, k: int) -> int:
        """The samples that the initial stage takes, or 0 while the feasible mask is traced."""
        scenarios = self.question.scenarios
        return _initial_cost(scenarios.first, k, scenarios.feasible, int(self.initial))

    def stage_size(self, k: int) -> int:
        """The most samples that one stage draws."""
        steps = np.diff(self.marks, prepend=self.initial_cost(k))
        return int(steps.max() if self.staged else steps.sum())


def prepare(
    problem: Problem,
    *,
    key: Array,
    budget: int,
    initial: int,
    tolerance: float | None = None,
    confidence: float = 0.95,
    measure: Measure | None = None,
    variance: str | None = None,
    record: Record | None = None,
    records: int = 20,
) -> Run:
    """Check the arguments of `estimate`. A run of one stage has so many `records` by default."""
    kind, measure = kind_of(problem), measures.choose(measure, problem)
    budget, initial = whole_number("budget", budget, 1), whole_number("initial", initial, 2)
    scenarios = kind.prepare(problem, budget, initial)
    if tolerance is not None:
        tolerance = fraction("tolerance", tolerance, measure.widest)
    sense, confidence = Sense(problem.best), fraction("confidence", confidence)
    question = Question(measure, scenarios, sense, problem.deterministic, confidence, tolerance)
    least = _initial_cost(scenarios.first, problem.shape[1], scenarios.feasible, initial)
    if budget < least:
        raise ValueError(
            f"a budget of {budget:,} is below the initial stage: the minimum is {least:,} "
            f"({least // initial:,} cells x {initial} initial samples)"
        )
    if record is not None and min(measure.stage_ratio, scenarios.stage_ratio) < math.inf:
        raise ValueError("with a measure or sampled scenarios, a run records at its own stages")
    if record is None and (ratio := _stage_ratio(question)) < math.inf:
        base = scenarios.first * initial
        marks = schedule.geometric(base, max(least, base), budget, ratio)
    else:
        marks = schedule.recorded(least, budget, records if record is None else record)
    rule = one_of("variance", kind.variance if variance is None else variance, VARIANCE_RULES)
    return Run(question, root_words(key), np.int32(initial), VARIANCE_RULES[rule], marks)


def initial_cost(problem: Problem, initial: int) -> int:
    """`Run.initial_cost`, for listed scenarios."""
    return _initial_cost(*problem.shape, problem.feasible, whole_number("initial", initial, 2))


def _initial_cost(n: int, k: int, feasible: Any, initial: int) -> int:
    if n * k * initial > LARGEST_COUNT:
        raise ValueError(
            f"{n:,} scenarios x {k:,} decisions x {initial:,} initial samples would overflow a "
            f"counter: the most is {LARGEST_COUNT:,}"
        )
    if is_traced(feasible):
        return 0
    return initial * (n * k if feasible is None else int(np.sum(feasible)))


def _stage_ratio(question: Question) -> float:
    checks = math.inf if question.tolerance is None else CHECKS
    return min(question.measure.stage_ratio, question.scenarios.stage_ratio, checks)
