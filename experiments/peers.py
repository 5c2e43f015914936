"""What an analyst might do without jaxocba: spread the budget evenly, and fit the outputs.

Each gives the best means at some features, oriented, as [draws, scenarios].
"""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

_TUNED_ON = 200  # scenarios
_NEIGHBOURS = 25  # whose spreads are pooled
_DRAWS = 200


class Samples(NamedTuple):
    features: np.ndarray  # [n, d] standardised
    scenario: np.ndarray
    decision: np.ndarray
    output: np.ndarray


def regression(samples: Samples, at: np.ndarray) -> np.ndarray:
    """Least squares for each decision: cubic in up to four features, and quadratic in more."""
    d = at.shape[1]
    degrees = range(4 if d < 5 else 3)
    terms = [t for p in degrees for t in itertools.combinations_with_replacement(range(d), p)]
    known, wanted = (
        np.column_stack([x[:, list(t)].prod(axis=1) for t in terms]) for x in (samples.features, at)
    )
    fitted = []
    for size, mean, _ in zip(*_cells(samples), strict=True):
        root = np.sqrt(size)
        fitted.append(wanted @ np.linalg.lstsq(known * root[:, None], mean * root, rcond=None)[0])
    return np.max(fitted, axis=0)[None]


def gaussian_process(samples: Samples, at: np.ndarray) -> np.ndarray:
    """Stochastic kriging in scikit-learn: a process for each decision, with one tuned kernel.

    It gives posterior draws at the sampled features, and only the posterior mean at others.
    """
    x, (size, mean, squares) = samples.features, _cells(samples)
    near = np.argsort(((x[:, None] - x) ** 2).sum(axis=2), axis=1)[:, :_NEIGHBOURS]
    freedom = np.maximum(size - 1, 0).sum(axis=0)
    noise = squares.sum(axis=0)[near].sum(axis=1) / freedom[near].sum(axis=1)
    levels, unit = (size * mean).sum(axis=1) / size.sum(axis=1), samples.output.std()
    centred, rng = (mean - levels[:, None]) / unit, np.random.default_rng(0)

    rows, total = rng.permutation(len(x))[:_TUNED_ON], size.sum(axis=0)
    rows, total = rows[total[rows] > 0], np.maximum(total, 1)
    kernel = ConstantKernel(0.3) * Matern(np.full(x.shape[1], 2.0), (0.1, 100), nu=2.5)
    tuned = GaussianProcessRegressor(kernel, alpha=(noise / total / unit**2)[rows])
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        tuned.fit(x[rows], ((size * centred).sum(axis=0) / total)[rows])

    fitted = []
    for count, y, level in zip(size, centred, levels, strict=True):
        seen = count > 0
        errors = noise[seen] / count[seen] / unit**2
        process = GaussianProcessRegressor(tuned.kernel_, alpha=errors, optimizer=None)
        process.fit(x[seen], y[seen])
        if at is x:
            middle, covariance = process.predict(x, return_cov=True)
            root = np.linalg.cholesky(covariance + 1e-8 * np.eye(len(x)))
            draws = middle + rng.normal(size=(_DRAWS, len(x))) @ root.T
        else:
            draws = np.concatenate([process.predict(part) for part in np.array_split(at, 64)])[None]
        fitted.append(level + unit * draws)
    return np.max(fitted, axis=0)


def _cells(samples: Samples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """[k, n] the counts, the means and the sums of squared deviations."""
    n, k = len(samples.features), samples.decision.max() + 1
    cell = samples.decision * n + samples.scenario
    size = np.bincount(cell, minlength=n * k)
    mean = np.bincount(cell, samples.output, n * k) / np.maximum(size, 1)
    squares = np.bincount(cell, (samples.output - mean[cell]) ** 2, n * k)
    return size.reshape(k, n), mean.reshape(k, n), squares.reshape(k, n)
