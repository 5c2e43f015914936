"""The insurer in NumPy, and its expected loss in closed form."""

from typing import Any

import numpy as np
from scipy import stats

_DRIFTS = np.array([0.08] + [0.05] * 9) - 0.15**2 / 2
_KEPT, _PAID = 0.98 ** np.arange(10), np.array([0.02] * 9 + [1])


def loss(rng: np.random.Generator, shock: float, decision: Any) -> float:
    changes = _DRIFTS + 0.15 * np.append(shock, rng.normal(size=9))
    prices = 100 * np.exp(np.cumsum(changes))
    reserves = 1000 * _KEPT * np.cumprod(1 + np.maximum(0.85 * changes, 0))
    return -166.2503227 - np.exp(-0.45) * (10 - np.sum(_PAID * reserves / prices)) * prices[-1]


def mean(shock: Any) -> Any:
    """The shares' value less the payments' discounted means, as the years are independent."""
    change, z = _DRIFTS[0] + 0.15 * np.asarray(shock), _DRIFTS[1] / 0.15
    growth = 1 + 0.85 * 0.15 * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
    owed = np.sum(_KEPT * _PAID * (growth * np.exp(-0.05)) ** np.arange(10))
    return -166.2503227 - 1000 * (np.exp(change) - owed * (1 + np.maximum(0.85 * change, 0)))


def of(measure: Any, means: np.ndarray) -> float:
    at_risk = np.quantile(means, measure.level, method="inverted_cdf")
    excess = np.maximum(means - at_risk, 0).mean() / (1 - measure.level)
    return float(at_risk + excess * (measure.name == "CVaR"))


def truth(measure: Any) -> float:
    return of(measure, mean(stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6)))
