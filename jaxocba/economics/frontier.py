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
    """

    option: str
    cost: float
    effect: float
    status: str
    against: str | None
    icer: float


def icers(options: Sequence[str], costs: np.ndarray, effects: np.ndarray) -> list[Icer]:
    """The incremental analysis of expected `costs` and `effects` [k], from the cheapest option."""

    def ratio(cheaper: int, dearer: int) -> float:
        return float((costs[dearer] - costs[cheaper]) / (effects[dearer] - effects[cheaper]))

    order = np.lexsort((-effects, costs)).tolist()
    verdicts: dict[int, tuple[str, str | None, float]] = {order[0]: (EFFICIENT, None, np.nan)}
    frontier = order[:1]
    for j in order[1:]:
        last = frontier[-1]
        if effects[j] <= effects[last]:
            is_tied = effects[j] == effects[last] and costs[j] == costs[last]
            verdicts[j] = TIED if is_tied else DOMINATED, options[last], np.nan
            continue
        # The ICERs must rise along the frontier.
        while len(frontier) > 1 and ratio(*frontier[-2:]) > ratio(frontier[-1], j):
            verdicts[frontier.pop()] = EXTENDED, None, np.nan
        verdicts[j] = EFFICIENT, options[frontier[-1]], ratio(frontier[-1], j)
        frontier.append(j)
    return [Icer(options[j], float(costs[j]), float(effects[j]), *verdicts[j]) for j in order]
