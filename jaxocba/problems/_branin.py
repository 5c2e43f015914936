"""Contextual selection on Branin's function (Cakmak, Wang, Gao and Zhou, 2023)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxocba.core.problem import Problem

CONTEXTS = np.array([0.9701, 0.7078, 0.4594, 0.9207, 0.645, 0.7911, 0.1786, 0.3511, 0.5813, 0.2882])
WEIGHTS = np.array([0.03, 0.07, 0.2, 0.1, 0.15, 0.2, 0.02, 0.08, 0.1, 0.05])
_SCALE, _NOISE = 0.3699, 3.0


def _mean(arrays: Any, context: Any, decision: Any) -> Any:
    u, v = 15 * decision - 5, 15 * context
    valley = v - 5.1 * u**2 / (4 * np.pi**2) + 5 * u / np.pi - 6
    return -_SCALE * (valley**2 + 10 * (1 - 1 / (8 * np.pi)) * arrays.cos(u) + 10)


def _simulate(key: Array, context: Array, decision: Array) -> Array:
    return _mean(jnp, context, decision) + _NOISE * jax.random.normal(key)


def branin(threshold: float | None = None) -> Problem:
    """Find the best of ten decisions in each of ten weighted scenarios, on Branin's function b.

    In the scenario c, the decision a = 0, 1/9, ..., 1 has the mean -0.3699 b(15a - 5, 15c), and
    normal noise with a standard deviation of 3. The problem is from Cakmak, Wang, Gao and Zhou
    (2023), whose runs begin with two samples a cell. Its `truth` has the mean of every cell.

    Args:
        threshold: it has none of its own, and `CorrectSelection` needs none. Policies such as
            "top-two" need one, but any will do.
    """
    decisions = np.linspace(0, 1, 10)
    truth = _mean(np, CONTEXTS[:, None], decisions)
    return Problem(_simulate, CONTEXTS, decisions, threshold, weights=WEIGHTS, truth=truth)
