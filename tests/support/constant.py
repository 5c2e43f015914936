"""Outputs that mislead about their noise: fixed seeds, unseen losses, a few loud cells."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

import jaxocba as jo

N, K = 60, 3


class Cell(NamedTuple):
    """The output is `base + sd * normal + loss * event`, cut below at `floor`."""

    base: Any
    sd: Any = 0.0
    loss: Any = 0.0
    rate: Any = 0.0
    floor: Any = -np.inf
    whole: Any = False  # whether it is rounded
    seed: Any = -1  # a fixed seed in place of the key, if it is not negative


def simulate(key: Array, row: Cell, decision: Array) -> Array:
    cell = jax.tree.map(lambda x: x[decision], row)
    fixed = jax.random.uniform(jax.random.key(cell.seed), (2,), minval=1e-7)
    u = jnp.where(cell.seed < 0, jax.random.uniform(key, (2,), minval=1e-7), fixed)
    output = jnp.maximum(
        cell.base + cell.sd * ndtri(u[0]) + cell.loss * (u[1] < cell.rate), cell.floor
    )
    return jnp.where(cell.whole, jnp.round(output), output)


def tabled(cell: Cell, threshold: float) -> jo.Problem:
    """With the true means by quadrature."""
    kinds = *[float] * 5, bool, np.int32
    cell = Cell(*(np.broadcast_to(x, (N, K)).astype(t) for x, t in zip(cell, kinds, strict=True)))
    normal = np.asarray(ndtri((np.arange(4000) + 0.5) / 4000), float)[:, None, None]

    def mean(loss: Any) -> np.ndarray:
        outputs = np.maximum(cell.base + cell.sd * normal + loss, cell.floor)
        return np.where(cell.whole, outputs.round(), outputs).mean(axis=0)

    means = (1 - cell.rate) * mean(0) + cell.rate * mean(cell.loss)
    return jo.Problem(simulate, cell, np.arange(K), threshold, truth=means.max(axis=1))


def lake_model(key: Array, scenario: Array, release: Array) -> Array:
    """A lake's highest phosphorus level in 100 years (Carpenter, Ludwig and Brock, 1999)."""
    decay, recycling, mean, sd = scenario
    spread = jnp.sqrt(jnp.log1p((sd / mean) ** 2))

    def year(level: Array, shock: Array) -> tuple[Array, Array]:
        inflow = release + mean * jnp.exp(spread * shock - spread**2 / 2)
        level = (1 - decay) * level + level**recycling / (1 + level**recycling) + inflow
        return level, level

    return jax.lax.scan(year, jnp.zeros(()), jax.random.normal(key, (100,)))[1].max()


def lake() -> tuple[jo.Problem, np.ndarray]:
    """The problem, and [n, k] its standard deviations. Both truths are from 4000 runs a cell."""
    ends = (0.1, 2, 0.01, 0.001), (0.45, 4.5, 0.05, 0.005)
    scenarios, releases = np.random.default_rng(0).uniform(*ends, (N, 4)), np.arange(K) / 50
    cell = jax.vmap(lake_model, (0, None, None))
    every: Any = jax.vmap(jax.vmap(cell, (None, None, 0)), (None, 0, None))
    outputs = np.asarray(
        every(jax.random.split(jax.random.key(0), 4000), scenarios, releases), float
    )
    truth = outputs.mean(axis=2).max(axis=1)
    return jo.Problem(lake_model, scenarios, releases, 0.8, truth=truth), outputs.std(axis=2)


def unseen_loss() -> jo.Problem:
    """So small that its initial stage sees no loss in a quarter of the runs."""

    def cost(key: Array, rate: Array, fixed: Array) -> Array:
        return fixed + 1000 * (jax.random.uniform(key) < rate)

    rates = np.array([1, 2, 3, 4, 8, 12, 16, 20]) / 1000
    return jo.Problem(cost, rates, [0.0, 5.0], 11, truth=5 + 1000 * rates)


def problems() -> dict[str, jo.Problem]:
    rng, row, column = np.random.default_rng(10), np.arange(N)[:, None], np.arange(K)
    level = row / N * 8 + column / 4
    own, some = rng.integers(1000, size=(N, K)), rng.random((N, 1)) < 0.25
    rates, costs = np.geomspace(0.0002, 0.02, N)[:, None], 2.5 * column
    few = rng.permutation(N * K).reshape(N, K) < 3
    quiet = rng.uniform(0.002, 0.012, (N, K))
    return {
        "a fixed seed in all cells": tabled(Cell(level, 5, seed=42), 5),
        "a fixed seed in a quarter of the scenarios": tabled(
            Cell(level, np.where(some, 5, 0.5), seed=np.where(some, own, -1)), 5
        ),
        "a fixed seed in one decision": tabled(
            Cell(level + 2 * (column == 0), 3, seed=np.where(column == 0, 1, -1)), 7
        ),
        "a fixed seed in a quarter, small whole outputs": tabled(
            Cell(level / 2, 1.5, floor=0, whole=True, seed=np.where(some, own, -1)), 2.6
        ),
        "a fixed seed in a quarter, outputs often 0": tabled(
            Cell(level - 6, 3, floor=0, seed=np.where(some, own, -1)), 1
        ),
        "a rare loss on a fixed cost": tabled(Cell(costs, 0, 1000, rates), 11),
        "a rare loss on each cell's own cost": tabled(
            Cell(rng.uniform(0, 5, (N, K)), 0, 1000, rates), 11
        ),
        "a rare loss in half the scenarios, noise in the rest": tabled(
            Cell(np.where(row % 2, costs, level), row % 2 == 0, 300 * (row % 2), rates), 6
        ),
        "three loud cells": tabled(Cell(level / 8, np.where(few, 3, quiet)), 0.61),
        "three cells that tip": tabled(Cell(level / 8, quiet, 2 * few, 0.3), 0.61),
        "quiet cells that all may tip": tabled(Cell(level / 8, quiet, 20, 0.005), 0.71),
    }
