"""Many runs of one question, and how well their estimates and 95% intervals did."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxocba as jo
from experiments.common import SEED, Arrays, in_parts
from jaxocba.tables import Row

ALPHA = 0.05
_ROUNDING = 1e-6


def repeated(name: str, count: int, one: Callable[[int], Any]) -> np.ndarray:
    """[count, ...] resumably."""

    def compute(numbers: range) -> Arrays:
        return {"found": np.array(list(map(one, numbers)), float)}

    return in_parts(name, count, 20, compute)["found"]


def runs(name: str, problem: jo.Problem, count: int, **options: Any) -> np.ndarray:
    """[count, 4] the value, the interval's ends, and whether the run gave a caution."""

    def one(number: int) -> list[Any]:
        with warnings.catch_warnings(action="ignore"):
            result = jo.estimate(problem, key=jax.random.key(SEED), replication=number, **options)
        return [result.value, *result.interval, bool(result.cautions)]

    return repeated(f"{name} {options}", count, one)


def interval_score(low: np.ndarray, high: np.ndarray, truth: Any) -> np.ndarray:
    """The width, plus 2 / alpha times the miss (Gneiting and Raftery, 2007). Less is better."""
    miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return high - low + 2 / ALPHA * miss


def scored(found: np.ndarray, truth: Any) -> Row:
    """Of runs with the columns of `runs`, or with the first one or three of those."""
    errors, absent = found[:, 0] - truth, np.full((len(found), 4 - found.shape[1]), np.nan)
    _, low, high, warned = np.hstack([found, absent]).T
    held = np.where(np.isnan(low), np.nan, (low <= truth + _ROUNDING) & (truth - _ROUNDING <= high))
    rmse = float(np.sqrt(np.mean(errors**2)))
    row = {
        "replications": len(found),
        "bias": float(errors.mean()),
        "rmse": rmse,
        "rmse_se": float(np.std(errors**2) / len(found) ** 0.5 / (2 * rmse or 1)),
        "coverage": float(held.mean()),
        "width": float(np.mean(high - low)),
        "median_width": float(np.median(high - low)),
        "interval_score": float(interval_score(low, high, truth).mean()),
    }
    return row if absent.size else row | {"warned": float(warned.mean())}
