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


def developed() -> dict[str, jo.Problem]:
    """Those that the surrogate was developed on."""
    rng = np.random.default_rng(12)
    x, row, cell = rng.uniform(-1, 1, (N, D)), rng.normal(size=(N, 1)), rng.normal(size=(N, K))
    a, b, c = x[:, :1], x[:, 1:2], x[:, 2:3]
    plane, smooth = x[:, :2], 2 * a + np.sin(2 * b) + 0.5 * b * np.arange(K) - SHORTFALL
    odd_rows, odd_cells = rng.random((N, 1)) < 0.05, rng.random((N, K)) < 0.015
    few = np.sin(3 * a) + 2 * b**2 + a * c - SHORTFALL
    groups = 0.3 * (rng.permutation(N)[:, None] // 20 - 6) - SHORTFALL
    plateau = 4 * (a - np.clip(a, 0.3, 0.7)) - SHORTFALL
    return {
        "smooth": landscape(plane, smooth),
        "smooth, slightly rough": landscape(plane, smooth + 0.15 * row + 0.1 * cell),
        "useless features": landscape(plane, row + 0.3 * cell - SHORTFALL),
        "useless features, loud": landscape(x, 0.2 * np.tanh(row) - SHORTFALL),
        "useless features, skewed": landscape(plane, np.exp(row) / 3 - SHORTFALL),
        "useless features, two clusters": landscape(
            plane, (row > 0.7) + 0.15 * cell - SHORTFALL, threshold=0.6
        ),
        "ten features, three matter": landscape(x, few),
        "cliff": landscape(plane, 3 * (a + b / 2 > 0.7) + 0.3 * b - SHORTFALL, threshold=1.5),
        "odd scenarios": landscape(plane, smooth + 5 * odd_rows, threshold=2.5),
        "odd cells": landscape(plane, smooth + 6 * odd_cells, threshold=2.5),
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
        "noise a hundredfold, smoothly": landscape(x[:, :3], smooth, scale=10**c),
    }
