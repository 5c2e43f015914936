"""A short rule for the scenarios that exceed, as in scenario discovery (Bryant and Lempert, 2010).

The candidates are the branches of two shallow classification trees. The best few have their cuts
refitted and their needless conditions dropped, and the one with the highest penalised kappa wins.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxocba.explaining.inputs import Input

_DEPTH = 4  # A rule has at most this many conditions.
_CONDITION_COST = 0.01  # Each condition must add this much to kappa.
_MAX_ROWS = 20_000  # The trees see at most this many scenarios, evenly spaced.
_FINALISTS = 6  # This many of the best branches are refitted.


class Condition(NamedTuple):
    """`input > cut`, or for text `input == levels[cut]`. If `yes` is False, it is the opposite."""

    input: Input
    cut: float
    yes: bool

    def holds(self) -> np.ndarray:
        values = self.input.values
        if self.input.ordered:
            return values > self.cut if self.yes else values <= self.cut
        return (values == self.cut) == self.yes

    def words(self) -> str:
        name, _, levels, ordered = self.input
        cut = f"{self.cut:.15g}" if levels is None else levels[int(self.cut)]
        if ordered:
            return f"{name} {'>' if self.yes else '<='} {cut}"
        return f"{name} {'is' if self.yes else 'is not'} {cut}"


def words(rule: list[Condition]) -> str | None:
    """The rule as text, such as "load > 3 and site is north", or None if it has no condition."""
    return " and ".join(condition.words() for condition in rule) or None


def holds(rule: list[Condition], n: int) -> np.ndarray:
    """[n] the scenarios that meet all of a rule's conditions."""
    return np.all([np.ones(n, bool), *(condition.holds() for condition in rule)], axis=0)


def scores(inside: np.ndarray, exceeds: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The precision, P(exceeds | inside), and the recall, P(inside | exceeds)."""
    both = weights @ (inside & exceeds)
    return float(both / (weights @ inside or 1)), float(both / (weights @ exceeds or 1))


def score_ranges(
    inside: np.ndarray, surely: np.ndarray, possibly: np.ndarray, weights: np.ndarray
) -> tuple[tuple[float, float], ...]:
    """The least and the most of each of the `scores`, if the open verdicts may go either way.

    Args:
        surely, possibly: [n] the scenarios that are settled to exceed, and all those that may.
    """
    least = scores(inside, np.where(inside, surely, possibly), weights)
    most = scores(inside, np.where(inside, possibly, surely), weights)
    return tuple(zip(least, most, strict=True))


def best(inputs: list[Input], exceeds: np.ndarray, weights: np.ndarray) -> list[Condition]:
    """The rule with the highest kappa, less a cost for each condition, in the inputs' order."""
    if not inputs:
        return []
    weights = weights / weights.sum()

    def penalised_kappa(rule: list[Condition]) -> float:
        inside = holds(rule, len(exceeds))
        masses = (weights @ x for x in (inside & exceeds, inside, exceeds))
        return _kappa(*masses) - _CONDITION_COST * len(rule)

    def improved(rule: list[Condition]) -> list[Condition]:
        """Refit each cut given the others, and drop conditions that are not worth their cost.

        A tree is greedy: it makes its first cuts without regard to its later ones.
        """
        for _, place in itertools.product(range(2), range(len(rule))):
            others = holds(rule[:place] + rule[place + 1 :], len(exceeds))
            rule[place] = _with_best_cut(rule[place], others, exceeds, weights)
        shorter = [rule[:i] + rule[i + 1 :] for i in range(len(rule)) if len(rule) > 1]
        other = max(shorter, key=penalised_kappa, default=rule)
        if shorter and penalised_kappa(other) >= penalised_kappa(rule):
            return improved(other)
        return rule

    branches = sorted(_branches(inputs, exceeds, weights), key=penalised_kappa, reverse=True)
    found = max(map(improved, branches[:_FINALISTS]), key=penalised_kappa, default=[])
    names = [x.name for x in inputs]
    return sorted(found, key=lambda x: (names.index(x.input.name), not x.yes))


def _kappa(both: Any, inside: Any, exceeds: float) -> Any:
    """Cohen's kappa, from P(inside and exceeds), P(inside) and P(exceeds).

    It is close to the F1 score if few scenarios exceed, and is 0 for a rule that takes them all.
    """
    return 2 * (both - inside * exceeds) / (inside + exceeds - 2 * inside * exceeds)


def _branches(
    inputs: list[Input], exceeds: np.ndarray, weights: np.ndarray
) -> Iterator[list[Condition]]:
    """The path to each node of two trees, one of which gives both verdicts equal total weight."""
    from sklearn.tree import DecisionTreeClassifier  # slow to import

    blocks, rows = [x.block() for x in inputs], slice(None, None, 1 + len(exceeds) // _MAX_ROWS)
    columns = [
        (x, i) for x, block in zip(inputs, blocks, strict=True) for i in range(block.shape[1])
    ]

    def branches_from(
        tree: Any, node: int, rule: dict[Any, Condition]
    ) -> Iterator[list[Condition]]:
        if rule:
            yield list(rule.values())
        if tree.feature[node] >= 0:
            x, cut = columns[tree.feature[node]]
            cut = np.unique(x.values)[int(tree.threshold[node])] if x.ordered else cut
            for yes, child in ((False, tree.children_left), (True, tree.children_right)):
                side = x.name, yes, None if x.ordered else cut  # a tighter cut replaces a looser
                yield from branches_from(tree, child[node], rule | {side: Condition(x, cut, yes)})

    for balance in (None, "balanced"):
        model = DecisionTreeClassifier(max_depth=_DEPTH, class_weight=balance, random_state=0)
        yield from branches_from(
            model.fit(np.hstack(blocks)[rows], exceeds[rows], weights[rows]).tree_, 0, {}
        )


def _with_best_cut(
    condition: Condition, others: np.ndarray, exceeds: np.ndarray, weights: np.ndarray
) -> Condition:
    """The condition with the cut that maximises kappa, given where the `others` [n] hold.

    Of the cuts that split the scenarios in that way, one with few digits is chosen.
    """
    x, _, yes = condition
    rows = others & ~np.isnan(x.values)
    values, place = np.unique(x.values[rows], return_inverse=True)
    if not x.ordered or len(values) < 2:
        return condition
    sums = np.cumsum([np.bincount(place, w[rows]) for w in (weights * exceeds, weights)], axis=1)
    hits, mass = (sums[:, -1:] - sums if yes else sums)[:, :-1]
    low, high = values[np.argmax(_kappa(hits, mass, weights @ exceeds)) + np.arange(2)]
    return condition._replace(cut=short_cut(low, high))


def short_cut(low: float, high: float) -> float:
    """A number with few digits that is at least `low` and less than `high`."""
    cuts = (
        float(f"{near:.{digits}g}") for digits in range(1, 16) for near in (low, (low + high) / 2)
    )
    return next((cut for cut in cuts if low <= cut < high), low)
