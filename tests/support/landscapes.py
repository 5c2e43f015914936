"""Problems that strain a model over features. All have one shape, and share their compilations."""

import numpy as np

import jaxocba as jo
from tests.support.awkward import K, N, tabled

D = 10
SHORTFALL = 0.4 * np.arange(K)


def landscape(x, means, noise="normal", scale=1.0, level=0.85, threshold=None, **more):
    """Unless it is given, the threshold is the best means' quantile at `level`."""
    means = np.broadcast_to(means, (N, K))
    if threshold is None:
        threshold = np.quantile(means.max(axis=1), level)
    features = np.pad(x, ((0, 0), (0, D - x.shape[1])))
    return tabled(means, noise, scale, threshold).replace(features=features, **more)


_CONSULTED = (
    "ten features, a product",
    "odd cells, moderate",
    "pile at a cap",
    "pile among others",
    "noise a hundredfold, smoothly",
)


def developed() -> dict[str, jo.Problem]:
    """Those that the surrogate was developed on."""
    return _on_a_square() | {name: _on_a_cloud()[name] for name in _CONSULTED}


def held_out() -> dict[str, jo.Problem]:
    """Those that had no part in its rules or constants."""
    return {name: x for name, x in _on_a_cloud().items() if name not in _CONSULTED} | _skewed()


def _skewed() -> dict[str, jo.Problem]:
    rng = np.random.default_rng(2028)
    x, cell = rng.gamma(4, 0.5, (N, D)) - 2, rng.normal(size=(N, K))
    a, b, c, d = (x[:, i : i + 1] for i in range(4))
    slope = a - 0.6 * b + 0.3 * c * np.arange(K) - SHORTFALL
    dead = np.sign(a + b) * np.maximum(np.abs(a + b) - 0.5, 0) - SHORTFALL
    return {
        "ten features, a ridge": landscape(x, 2 * np.exp(-((a - d) ** 2)) + c / 2 - SHORTFALL),
        "odd cells, both ways": landscape(x[:, :3], slope + 3 * np.sign(cell) * (abs(cell) > 2)),
        "pile in a dead zone": landscape(x[:, :2], dead, threshold=0.0),
        "pile at a ceiling": landscape(x[:, :3], np.minimum(slope, 0.8), threshold=0.8),
        "noise a hundredfold, by decision": landscape(
            x[:, :3], slope, scale=10 ** np.linspace(-1, 1, K)
        ),
    }


def _on_a_square() -> dict[str, jo.Problem]:
    rng = np.random.default_rng(12)
    x, row, cell = rng.uniform(-1, 1, (N, D)), rng.normal(size=(N, 1)), rng.normal(size=(N, K))
    a, b, c = x[:, :1], x[:, 1:2], x[:, 2:3]
    plane, smooth = x[:, :2], 2 * a + np.sin(2 * b) + 0.5 * b * np.arange(K) - SHORTFALL
    odd_rows, odd_cells = rng.random((N, 1)) < 0.05, rng.random((N, K)) < 0.015
    few = np.sin(3 * a) + 2 * b**2 + a * c - SHORTFALL
    groups = 0.3 * (rng.permutation(N)[:, None] // 20 - 6) - SHORTFALL
    plateau = 4 * (a - np.clip(a, 0.3, 0.7)) - SHORTFALL
    costs, barred = np.exp(row + 0.2 * cell), rng.random((N, K)) < 0.2
    return {
        "smooth": landscape(plane, smooth),
        "useless features": landscape(plane, row + 0.3 * cell - SHORTFALL),
        "useless features, loud": landscape(x, 0.2 * np.tanh(row) - SHORTFALL),
        "ten features, three matter": landscape(x, few),
        "cliff": landscape(plane, 3 * (a + b / 2 > 0.7) + 0.3 * b - SHORTFALL, threshold=1.5),
        "odd scenarios": landscape(plane, smooth + 5 * odd_rows, threshold=2.5),
        "odd cells": landscape(plane, smooth + 6 * odd_cells, threshold=2.5),
        "penalties": landscape(plane, np.where(barred, -1e9, smooth)),
        "pile, useless features": landscape(plane, groups, threshold=0.0),
        "pile on a plateau": landscape(a, plateau, threshold=0.0),
        "all on the threshold": landscape(plane, np.zeros(K), threshold=0.0),
        "rare events": landscape(plane, 0.01 * np.exp(1.5 * a - SHORTFALL / 2), "event"),
        "rare events, useless features": landscape(
            plane, 0.006 * np.exp(row + 0.3 * cell), "event", threshold=0.02
        ),
        "lognormal noise": landscape(plane, smooth / 2, "lognormal", np.exp(a)),
        "noise a hundredfold, by cell": landscape(
            plane, smooth, scale=10 ** rng.uniform(-1, 1, (N, K))
        ),
        "noise in proportion, useless features": landscape(plane, costs, "lognormal", costs),
    }


def _on_a_cloud() -> dict[str, jo.Problem]:
    rng = np.random.default_rng(2027)
    x, row, cell = rng.normal(size=(N, D)), rng.normal(size=(N, 1)), rng.normal(size=(N, K))
    a, b, c, d = (x[:, i : i + 1] for i in range(4))
    cube, order = x[:, :3], np.array([0.0, 0.5, 0.75, 1.0])
    # The decision is a stock level, and the best one changes from scenario to scenario.
    profit = a - 0.3 * b**2 - 3 * (order - 0.6 - 0.2 * c) ** 2
    stairs, island = np.floor(1.5 * a) - SHORTFALL, 4 * (np.hypot(a - 0.5, b) < 0.7) - SHORTFALL
    capped, tied = np.minimum(1.5 * a + b, 1.2) - SHORTFALL, rng.random((N, 1)) < 0.15
    sunk, lucky = rng.random((N, 1)) < 0.08, rng.random((N, K)) < 0.03
    return {
        "changing best decision": landscape(cube, profit),
        "useless features, even": landscape(x, rng.random((N, 1)) - SHORTFALL, level=0.7),
        "useless features, by cell": landscape(cube, 0.7 * cell, level=0.6),
        "ten features, two matter": landscape(x, 2 * np.tanh(d) + np.abs(x[:, 7:8]) - SHORTFALL),
        "ten features, a product": landscape(x, b * d + 0.3 * a - SHORTFALL),
        "cliffs, stairs": landscape(cube, stairs, threshold=0.6),
        "cliffs, an island": landscape(cube, island, threshold=1.0),
        "odd scenarios, downward": landscape(cube, profit - 4 * sunk, level=0.4),
        "odd scenarios, both ways": landscape(cube, profit + 0.2 * rng.standard_cauchy((N, 1))),
        "odd cells, moderate": landscape(cube, profit + 2.5 * lucky, threshold=1.2),
        "pile at a cap": landscape(cube, capped, threshold=1.2),
        "pile among others": landscape(
            cube, np.where(tied, 0.8 - SHORTFALL, profit), threshold=0.8
        ),
        "rare events, 2%": landscape(cube, 0.2 / (1 + np.exp(2.6 - 0.8 * a + SHORTFALL)), "event"),
        "rare jumps in normal noise": landscape(cube, profit / 2, "jump"),
        "noise a hundredfold, smoothly": landscape(cube, profit, scale=10 ** np.tanh(b)),
        "noise a hundredfold, by scenario": landscape(cube, profit, scale=10 ** np.tanh(row)),
    }
