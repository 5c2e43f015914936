"""How many samples a narrower interval needs."""

from typing import Any, NamedTuple

import numpy as np


class Forecast(NamedTuple):
    samples: float
    seconds: float | None


def samples(
    question: Any, counts: np.ndarray, width: float, tolerance: float, modelled: bool
) -> float:
    return float(np.ceil(counts.sum() * max(width / tolerance, 1) ** 2))
