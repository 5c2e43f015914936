"""Incremental cost-effectiveness ratios, with dominance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

EFFICIENT, DOMINATED, EXTENDED, TIED = "efficient", "dominated", "extendedly dominated", "tied"


class Icer(NamedTuple):
    """One option in an incremental analysis.

    Attributes:
        option: its name.
        cost: its expected cost.
        effect: its expected effect.
        status: "efficient" if it is on the frontier. It is "dominated" if another option costs no
            more and achieves no less, and "extendedly dominated" if a mixture of two does. It is
            "tied" if an earlier option has the same cost and effect.
        against: the next cheaper efficient option, or else the one that dominates it or ties.
        icer: the extra cost for each extra unit of effect, over the next cheaper efficient option.
            It is NaN for the cheapest option, and for those that are not efficient.
        extra_cost: the ICER's numerator, or NaN likewise.
        extra_effect: its denominator.
    """

    option: str
    cost: float
    effect: float
    status: str
    against: str | None
    icer: float = np.nan
    extra_cost: float = np.nan
    extra_effect: float = np.nan


def icers(options: Sequence[str], costs: np.ndarray, effects: np.ndarray) -> list[Icer]:
    """The incremental analysis of expected `costs` and `effects` [k], from the cheapest option."""

    def row(j: int, status: str, against: int | None = None) -> Icer:
        other = None if against is None else options[against]
        return Icer(options[j], float(costs[j]), float(effects[j]), status, other)

    def efficient(j: int, against: int) -> Icer:
        cost, effect = float(costs[j] - costs[against]), float(effects[j] - effects[against])
        found = row(j, EFFICIENT, against)
        return found._replace(icer=cost / effect, extra_cost=cost, extra_effect=effect)

    first, *rest = np.lexsort((-effects, costs)).tolist()
    rows, frontier = {first: row(first, EFFICIENT)}, [first]
    for j in rest:
        last = frontier[-1]
        if effects[j] <= effects[last]:
            is_tied = effects[j] == effects[last] and costs[j] == costs[last]
            rows[j] = row(j, TIED if is_tied else DOMINATED, last)
            continue
        # The ICERs must rise along the frontier.
        while len(frontier) > 1 and rows[frontier[-1]].icer > efficient(j, frontier[-1]).icer:
            passed = frontier.pop()
            rows[passed] = row(passed, EXTENDED)
        rows[j] = efficient(j, frontier[-1])
        frontier.append(j)
    return list(rows.values())
