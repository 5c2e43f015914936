"""What the measures that average over all scenarios share. Only the surrogate estimates them."""

import dataclasses
import math
from typing import ClassVar

from jax import Array

from jaxocba.measures.totals import Totals
from jaxocba.policies import SURROGATE


@dataclasses.dataclass(frozen=True)
class Average:
    """The base of the measures that are functions of `Totals`.

    A subclass gives `name`, `is_regret`, `verdicts`, `of`, `words` and `sentence`. The surrogate
    applies `of` to its posterior draws, in `surrogate/averages.py`. The samples are steered by the
    measure's derivative by each cell's mean, in `surrogate/acquisition.py`. That knows only those
    of the best mean and of the regret, so a measure of another form needs its own.

    Attributes:
        is_regret: whether it is the best decision's gain over the best fixed one. Such a difference
            is never negative, and does not change with the outputs' sign or origin.
    """

    name: ClassVar[str]
    policy_name: ClassVar[str] = SURROGATE
    stage_ratio: ClassVar[float] = math.inf
    max_width: ClassVar[float] = math.inf
    is_probability: ClassVar[bool] = False
    is_expectation: ClassVar[bool] = True
    is_average: ClassVar[bool] = True
    level: ClassVar[None] = None
    tail_probability: ClassVar[None] = None
    threshold: ClassVar[float] = 0.0
    is_regret: ClassVar[bool]

    def of(self, totals: Totals, fixed: Array) -> Array:
        """The measure of the oriented means.

        Args:
            totals: their averages over the scenarios.
            fixed: [k] the decisions that are feasible in every scenario.
        """
        raise NotImplementedError
