"""Families of problems that played no part in training or tuning `learned`."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxocba as jo

N = 300


def _tabled(
    draw: Callable[[Array, Array], Array],
    means: np.ndarray,
    quantile: float,
    best: Literal["max", "min"] = "max",
) -> jo.Problem:
    """`draw(key, mean)` on a table of means, with the threshold at a quantile of the best ones."""
    truth = means.max(axis=1) if best == "max" else means.min(axis=1)

    def simulate(key: Array, row: Array, decision: Array) -> Array:
        return draw(key, row[decision])

    return jo.Problem(
        simulate, means, np.arange(means.shape[1]), np.quantile(truth, quantile), best, truth=truth
    )


def failure_rates() -> jo.Problem:
    """0/1 outputs with rates near 10%; the lowest of four is best."""
    rates = np.random.default_rng(1).beta(4, 26, (N, 4))
    return _tabled(lambda key, rate: jax.random.uniform(key) < rate, rates, 0.8, "min")


def heavy_tails() -> jo.Problem:
    """Student's t noise with 4 degrees of freedom, on six independent means."""

    def draw(key: Array, mean: Array) -> Array:
        u, z = (
            jax.random.uniform(key, (2,), minval=1e-7),
            jax.random.normal(jax.random.fold_in(key, 9)),
        )
        return mean + z / jnp.sqrt(-jnp.log(u).sum() / 2)

    return _tabled(draw, np.random.default_rng(2).normal(0, 0.5, (N, 6)), 0.5)


def lognormal_costs() -> jo.Problem:
    """Costs whose noise grows with their mean; the best of eight settings is in the middle."""
    rng = np.random.default_rng(3)
    means = rng.lognormal(0, 0.3, (N, 1)) * (
        1 + 0.05 * (np.arange(8) - rng.uniform(2, 5, (N, 1))) ** 2
    )
    return _tabled(
        lambda key, mean: mean * jnp.exp(0.8 * jax.random.normal(key) - 0.32), means, 0.9, "min"
    )


def one_decision() -> jo.Problem:
    """Nested simulation: Broadie, Du and Moallemi's Gaussian example."""
    means = np.random.default_rng(4).normal(0, 1, (N, 1))
    return _tabled(lambda key, mean: mean + 5 * jax.random.normal(key), means, 0.9)


def near_ties() -> jo.Problem:
    """Thirty decisions that differ far less than the scenarios do, with exponential noise."""
    rng = np.random.default_rng(5)
    means = rng.uniform(-1, 1, (N, 1)) + rng.normal(0, 0.05, (N, 30))
    return _tabled(lambda key, mean: mean + jax.random.exponential(key) - 1, means, 0.7)


def newsvendor() -> jo.Problem:
    """Daily profit under uniform demand, for weighted scenarios with their own feasible orders."""
    rng, orders = np.random.default_rng(6), np.arange(4.0, 24, 2)
    demand = rng.uniform(11, 20, N)
    feasible = orders <= rng.uniform(8, 24, (N, 1))
    truth = np.where(feasible, orders - orders**2 / (2 * demand[:, None]), -np.inf).max(axis=1)

    def simulate(key: Array, mean: Array, order: Array) -> Array:
        return 2 * jnp.minimum(2 * mean * jax.random.uniform(key), order) - order

    return jo.Problem(
        simulate,
        demand,
        orders,
        np.quantile(truth, 0.3),
        feasible=feasible,
        weights=rng.gamma(2, size=N),
        truth=truth,
    )


FAMILIES = (failure_rates, heavy_tails, lognormal_costs, one_decision, near_ties, newsvendor)
