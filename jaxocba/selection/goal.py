"""Which design is the right one, given every design's measure."""

import dataclasses
import numbers
from typing import Any, NamedTuple, Self

import numpy as np

from jaxocba.core import columns
from jaxocba.core.features import length
from jaxocba.core.problem import Problem
from jaxocba.core.sense import Sense
from jaxocba.measures.base import Measure

_ROUNDING = 1e-6  # A measure may miss its limit by this share, so that 10 of 200 meet 0.05.
_LEAST_SHARE = 1e-3  # It is added for every design, so that a settled choice is sampled evenly.


class Choice(NamedTuple):
    """What the draws say of the right design. None stands for no design's meeting the limit.

    Attributes:
        design: the likeliest to be right.
        probability: that it is.
        probabilities: [designs] that each is. Designs that tie are all right.
        contenders: a credible set, built greedily from `design`, that holds a right one.
    """

    design: int | None
    probability: float
    probabilities: np.ndarray
    contenders: tuple[int | None, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Goal:
    """The cheapest design that meets a limit on its measure, or without one the best net of cost.

    The methods take `values` [draws, designs]: each design's measure in each posterior draw.
    """

    cost: np.ndarray
    at_most: float | None
    at_least: float | None
    sense: Sense

    @classmethod
    def of(cls, problem: Problem, measure: Measure, cost: Any, at_most: Any, at_least: Any) -> Self:
        """The goal for the arguments of `select`, which are checked."""
        if at_most is not None and at_least is not None:
            raise ValueError("give at_most or at_least, and not both")
        if cost is None and (at_most is not None or at_least is not None):
            raise ValueError("the cheapest design that meets a limit needs each design's cost")
        goal = cls(
            _costs(problem, cost),
            _limit("at_most", at_most, measure),
            _limit("at_least", at_least, measure),
            Sense(problem.best),
        )
        if measure.is_probability and goal.limit is None and np.ptp(goal.cost) > 1:
            raise ValueError(
                "without at_most or at_least, the costs are added to a probability, and these "
                "differ by more than 1: give a limit, or divide them by what the event is worth"
            )
        return goal

    @property
    def limit(self) -> float | None:
        """`at_most` or `at_least`, whichever there is."""
        return self.at_least if self.at_most is None else self.at_most

    def loss(self, values: np.ndarray) -> np.ndarray:
        """How far each design is beyond the limit, or without one, its cost less its gain."""
        if self.at_most is not None:
            return values - self.at_most - _ROUNDING * abs(self.at_most)
        if self.at_least is not None:
            return self.at_least - values - _ROUNDING * abs(self.at_least)
        return self.cost - self.sense.orient(values)

    def right(self, values: np.ndarray) -> np.ndarray:
        """[draws, designs + 1] which designs are right, and lastly whether none is."""
        loss = self.loss(values)
        if self.limit is not None:
            loss = np.where(loss <= 0, self.cost, np.inf)
        is_right = (loss == loss.min(axis=1, keepdims=True)) & (loss < np.inf)
        return np.column_stack([is_right, ~is_right.any(axis=1)])

    def choose(self, values: np.ndarray, confidence: float) -> Choice:
        """The Bayes choice under 0-1 loss. Of equally likely designs, it has the least `loss`."""
        right = self.right(values)
        typical = np.append(np.sort(self.loss(values), axis=0)[len(values) // 2], np.inf)
        order: list[int] = []
        is_covered = np.zeros(len(right), bool)
        while is_covered.mean() < confidence:
            order.append(int(np.lexsort((typical, -right[~is_covered].sum(axis=0)))[0]))
            is_covered |= right[:, order[-1]]
        contenders = tuple(x if x < len(self.cost) else None for x in order)
        chances = right.mean(axis=0)
        return Choice(contenders[0], float(chances[order[0]]), chances[:-1], contenders)

    def shares(self, values: np.ndarray) -> np.ndarray:
        """[designs] each design's share of the next samples, up to a factor.

        With a limit it is sd(the design meets the limit) * P(no cheaper design does). Without one
        it is sd(the design is right).
        """
        if self.limit is None:
            return self.right(values)[:, :-1].std(axis=0) + _LEAST_SHARE
        meets = self.loss(values) <= 0
        cheapest = np.where(meets, self.cost, np.inf).min(axis=1, keepdims=True)
        return meets.std(axis=0) * (self.cost <= cheapest).mean(axis=0) + _LEAST_SHARE


def _costs(problem: Problem, given: Any) -> np.ndarray:
    count = length(problem.designs)
    if given is None:
        return np.zeros(count)
    if isinstance(given, str):
        table = columns.columns(problem.designs)
        if given not in table:
            raise ValueError(f"the designs have no column {given!r}, only {', '.join(table)}")
        given = table[given]
    cost = np.asarray(given)
    if cost.dtype.kind not in "iuf":
        raise TypeError(f"cost must be numbers, not {given!r:.80}")
    if cost.shape != (count,):
        raise ValueError(f"cost needs a number for each of {count:,} designs, not {cost.shape}")
    if not np.isfinite(cost).all():
        raise ValueError(f"the cost of design {np.argmin(np.isfinite(cost))} is not finite")
    return cost.astype(float)


def _limit(name: str, given: Any, measure: Measure) -> float | None:
    if given is None:
        return None
    value = np.asarray(given)[()]
    if not isinstance(value, numbers.Real) or not np.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {given!r:.80}")
    if measure.is_probability and not 0 <= float(value) <= 1:
        raise ValueError(f"{name} is a probability, such as 0.05, and cannot be {float(value):g}")
    return float(value)
