"""`drivers`: which inputs decide the verdict, and a rule for where it is "exceeds".

`decision_tree` has `decision_rule`, which says what to do in which scenario.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxocba.core.problem import Problem
from jaxocba.explaining import inputs, ranking, rules
from jaxocba.explaining.inputs import Input
from jaxocba.explaining.rules import Condition
from jaxocba.loop.result import Result


@dataclasses.dataclass(frozen=True, eq=False)
class Drivers:
    """What `drivers` returns. It describes the run's verdicts, of which the open ones may be wrong.

    Attributes:
        ranking: each input's share in deciding the verdicts, from the largest. It is 0 for one
            that adds nothing to the others, however it is correlated with them.
        rule: such as "load > 0.8 and beds <= 12", or None if no input is shown to matter.
        inside: [n] the scenarios that the rule holds for.
        precision: the probability that a scenario exceeds the threshold, if the rule holds for it.
        recall: the probability that the rule holds, if the scenario exceeds the threshold.
        precision_range, recall_range: the least and the most that those two can be, if the settled
            verdicts are right and the open ones may go either way.
    """

    ranking: dict[str, float]
    rule: str | None
    inside: np.ndarray = dataclasses.field(repr=False)
    precision: float
    recall: float
    precision_range: tuple[float, float]
    recall_range: tuple[float, float]
    _inputs: dict[str, Input] = dataclasses.field(repr=False)
    _conditions: list[Condition] = dataclasses.field(repr=False)


def drivers(problem: Problem, result: Result, features: Any = None) -> Drivers:
    """Which of the scenarios' inputs decide `result.exceeds`, and where. It draws no samples.

    Inputs are ranked by how much the out-of-bag Brier score of extremely randomised trees rises
    when each is left out, once those that add nothing have been eliminated. The rule is the branch
    of a shallow classification tree that agrees best with the verdicts, by Cohen's kappa.

    Args:
        problem: the one that was run.
        result: the result of one run, outside `jit` and `vmap`.
        features: the names of the columns to consider, or a table with a row for each scenario.
            The default is the names in `problem.features`, or else all the scenarios' columns.

    Returns:
        The `ranking` of the inputs, and a `rule` with its `precision` and `recall`.

    >>> import jax, numpy as np, jaxocba as jo
    >>> load, other = np.random.default_rng(0).integers(10, size=(2, 200))
    >>> runs = {"load": np.tile(load, 2), "other": np.tile(other, 2), "row": [*range(200)] * 2}
    >>> runs["wait"] = np.random.default_rng(1).normal(runs["load"], 0.05)
    >>> found = jo.analyse(
    ...     runs, scenarios=["row", "load", "other"], decisions=[], threshold=6.5, policy="ea"
    ... )
    >>> jo.drivers(found.problem, found.result).rule
    'load > 6'
    """
    weights = inputs.weights(problem, result)
    known, exceeds = inputs.of(problem, result, features), np.asarray(result.exceeds)
    shares = ranking.shares(known, exceeds, weights)
    conditions = rules.best([known[name] for name in shares if shares[name]], exceeds, weights)
    inside, scores = np.zeros(len(exceeds), bool), (np.nan, np.nan)
    ranges: tuple[tuple[float, float], ...] = scores, scores
    if conditions:
        inside, is_open = rules.holds(conditions, len(exceeds)), ~np.asarray(result.settled)
        scores = rules.scores(inside, exceeds, weights)
        ranges = rules.score_ranges(inside, exceeds & ~is_open, exceeds | is_open, weights)
    return Drivers(
        ranking=shares,
        rule=rules.words(conditions),
        inside=inside,
        precision=scores[0],
        recall=scores[1],
        precision_range=ranges[0],
        recall_range=ranges[1],
        _inputs=known,
        _conditions=conditions,
    )
