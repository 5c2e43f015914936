"""`decision_rule`: which decision to take in which scenario, as a small policy tree."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxocba import wording
from jaxocba.core import columns
from jaxocba.core.checks import whole_number
from jaxocba.core.problem import Problem
from jaxocba.explaining import inputs, rules
from jaxocba.explaining.inputs import Input
from jaxocba.explaining.rules import Condition
from jaxocba.loop.result import Result, leading, usable

_LEAST_GAIN = 0.02  # A split must save this share of what the best single decision loses.
_LEAST_VIOLATION = 0.0005  # A smaller probability would be written as 0.0%.
_MOST_VALUES = 2**22  # The search sees evenly spaced scenarios with at most this many cells.


@dataclasses.dataclass(frozen=True, eq=False)
class DecisionRule:
    """What `decision_rule` returns. Its figures rest on the run's estimated means.

    Attributes:
        lines: the rule in words, such as "If load > 3: beds = 2". Exactly one line applies.
        decision: [n] the decision that it takes in each scenario.
        regret: what it loses on average against each scenario's leading decision, in the output's
            units. Scenarios in which it is not allowed are left out.
        risk: the probability that its decision's mean exceeds the threshold, or None if the run
            estimated another measure. A decision that is not allowed counts as a failure.
        violation: the probability that its decision is not feasible or breaks a limit.
    """

    lines: tuple[str, ...]
    decision: np.ndarray = dataclasses.field(repr=False)
    regret: float
    risk: float | None
    violation: float


def decision_rule(
    problem: Problem, result: Result, features: Any = None, *, leaves: int = 4
) -> DecisionRule:
    """A short rule for which decision to take in which scenario. It draws no samples.

    It is a policy tree (Athey and Wager, 2021), grown greedily to minimise the expected regret
    sum_i p_i |m_i,b(i) - m_i,r(i)|, where m has the estimated means, b(i) is scenario i's leading
    decision and r(i) is the rule's. A decision loses the whole range of m if it is not allowed. If
    the run estimated a probability, a mean on the worse side of the threshold loses that range too.
    With sample means from few runs, the leader looks better than it is, so `regret` is too high.

    Args:
        problem: the one that was run.
        result: the result of one run, or the `result` of a `Selection`.
        features: the inputs that the rule may use, as for `drivers`. Give those that are known in
            time to decide. Numbers with missing values are not used.
        leaves: the most lines that the rule may have.

    >>> import numpy as np, jaxocba as jo
    >>> load, beds = np.repeat([1, 2, 3, 4], 40), np.tile([1, 2], 80)
    >>> runs = {"load": load, "beds": beds}
    >>> runs["cost"] = np.random.default_rng(0).normal(load / beds + 1.25 * beds, 0.1)
    >>> found = jo.analyse(runs, scenarios="load", decisions="beds", threshold=4.2, best="min")
    >>> jo.decision_rule(found.problem, found.result).lines
    ('If load <= 2: beds = 1', 'If load > 2: beds = 2')
    """
    weights = inputs.weights(problem, result)
    weights = weights / weights.sum()
    given = inputs.of(problem, result, features).values()
    known = [x for x in given if not (x.ordered and np.isnan(x.values).any())]
    means, allowed = np.asarray(result.means, float), usable(result)
    shortfall = result._question.sense.orient(leading(problem, result)[0][:, None] - means)
    regret = np.nan_to_num(shortfall).clip(min=0)
    whole_range = np.nanmax(means) - np.nanmin(means) or 1
    wins = _wins(result) if result.measure is None else np.ones(means.shape)
    loss = allowed * regret + whole_range * ((1 - allowed) + (1 - wins))
    loss = weights[:, None] * (loss - loss.min(axis=1, keepdims=True))  # what a rule can avoid

    names, lines = columns.labels(problem.decisions), []
    decision = np.zeros(len(loss), int)
    for conditions in _leaves(known, loss, whole_number("leaves", leaves, 1)):
        inside = rules.holds(conditions, len(loss))
        decision[inside] = taken = loss[inside].sum(axis=0).argmin()
        where = f"If {rules.words(conditions)}" if conditions else "Always"
        lines.append(f"{where}: {names[taken]}")
    cells = np.arange(len(loss)), decision
    served = weights * allowed[cells]
    success = float(weights @ wins[cells])
    risk = success if problem.best == "max" else max(1 - success, 0)
    return DecisionRule(
        lines=tuple(lines),
        decision=decision,
        regret=float(served @ regret[cells] / (served.sum() or 1)),
        risk=risk if result.measure is None else None,
        violation=float(weights @ (1 - allowed[cells])),
    )


def cost_in_words(rule: DecisionRule, result: Result, output: wording.Output) -> str:
    """What following the rule loses."""
    regret = output.amount(wording.rounded(rule.regret, wording.places(rule.regret)))
    text = f"On average this rule loses about {regret} against each scenario's leading decision."
    if not rule.regret:
        text = "This rule loses nothing against each scenario's leading decision."
    if rule.risk is not None:
        width = float(np.diff(result.interval)[0])
        risk, best = (wording.rough_percent(float(x), width) for x in (rule.risk, result.value))
        text += (
            f" Under it, the chance that the expected {output.label} exceeds "
            f"{wording.threshold(result, output)} is about {risk}, against {best}."
        )
    if rule.violation >= _LEAST_VIOLATION:
        text += f" In about {rule.violation:.1%} of scenarios its decision is not allowed"
        has_none = (usable(result) <= 1 / 2).all(axis=1).any()
        text += ", counting those in which no decision is." if has_none else "."
    return text


def _wins(result: Result) -> np.ndarray:
    """[n, k] the probability that a cell is allowed, and on the better side of the threshold."""
    sense = result._question.sense
    margins = np.nan_to_num(sense.orient(np.asarray(result.means) - np.asarray(result.threshold)))
    wins = np.asarray(sense.wins(margins), float)
    if result._estimator.pools_scenarios:  # The means and their errors are then a posterior's.
        errors = np.asarray(result.standard_errors)
        is_known = (errors > 0) & np.isfinite(errors)
        wins = np.where(is_known, ndtr(margins / np.where(is_known, errors, 1)), wins)
    return wins * usable(result)


class _Split(NamedTuple):
    gain: float
    condition: Condition


def _leaves(known: list[Input], loss: np.ndarray, most: int) -> list[list[Condition]]:
    """Each leaf's conditions. The best split of any leaf is made, until none is worth making."""
    n = len(loss)
    is_seen = np.arange(n) % (1 + loss.size // _MOST_VALUES) == 0
    least_gain = _LEAST_GAIN * loss[is_seen].sum(axis=0).min()
    leaves: list[list[Condition]] = [[]]
    while len(leaves) < most:
        splits = [
            (split, place)
            for place, leaf in enumerate(leaves)
            for x in known
            for split in _splits(x, loss, is_seen & rules.holds(leaf, n), most - len(leaves))
        ]
        if not splits or max(split.gain for split, _ in splits) <= least_gain:
            break
        (_, condition), place = max(splits, key=lambda x: x[0].gain)
        sides = condition._replace(yes=False), condition
        leaves[place : place + 1] = [_with(leaves[place], side) for side in sides]
    return leaves


def _splits(x: Input, loss: np.ndarray, rows: np.ndarray, room: int) -> Iterator[_Split]:
    """The best split of some `rows` [n] by one input, if it varies among them.

    A decision may pay only in a band of values, so that neither of its two cuts gains alone. With
    `room` for two more leaves, the best band's first cut is offered too, at half the band's gain.
    """
    values, place = np.unique(x.values[rows], return_inverse=True)
    if len(values) < 2:
        return
    by_value = np.zeros((len(values), loss.shape[1]))
    np.add.at(by_value, place, loss[rows])
    total = by_value.sum(axis=0)
    one_side = by_value.cumsum(axis=0)[:-1] if x.ordered else by_value[~np.isnan(values)]
    after = one_side.min(axis=1) + (total - one_side).min(axis=1)
    best = int(after.argmin())
    cut = rules.short_cut(*values[best : best + 2]) if x.ordered else values[best]
    yield _Split(total.min() - after[best], Condition(x, cut, yes=True))
    if x.ordered and room > 1:
        # [values, k] what each decision saves over the leaf's own, up to each value
        saved = (by_value[:, [total.argmin()]] - by_value).cumsum(axis=0)
        gains = saved - np.minimum.accumulate(saved, axis=0)
        last, decision = np.unravel_index(gains.argmax(), gains.shape)
        before = int(saved[: last + 1, decision].argmin())
        cut = rules.short_cut(*values[before : before + 2])
        yield _Split(gains.max() / 2, Condition(x, cut, yes=True))


def _with(leaf: list[Condition], new: Condition) -> list[Condition]:
    """A leaf's conditions and a `new` one, without those that it implies."""
    kept = [old for old in leaf if old.input is not new.input or (new.holds() & ~old.holds()).any()]
    return [*kept, new]
