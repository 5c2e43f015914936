"""How many samples a narrower interval needs."""

import math
from typing import NamedTuple

# The width falls as the samples to these powers: cell by cell, and under the surrogate. They are
# typical of the paper's problems, and `experiments.forecast` tries them on others.
_CELLWISE, _MODELLED = 0.6, 0.5


class Forecast(NamedTuple):
    """What `Result.forecast` returns."""

    samples: float  # in all
    seconds: float | None  # more


def samples(used: int, width: float, tolerance: float, modelled: bool) -> float:
    """In all, given the width after so many."""
    times = min(max(width / tolerance, 1), 1e100) ** (1 / (_MODELLED if modelled else _CELLWISE))
    return math.ceil(used * times) if width < math.inf else math.inf
