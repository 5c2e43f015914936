"""Penalised regression of one outcome on some inputs, with bootstrap draws of the fit."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxocba.economics.basis import MainEffects, interactions

_ITERATIONS, _TOLERANCE = 100, 0.01  # The tolerance is on each term's degrees of freedom.
_PENALTIES = 1e-10, 1e6  # A ridge penalty stays between these multiples of N.


class Fit(NamedTuple):
    """The fitted function, and its bootstrap draws.

    Attributes:
        main: [N, columns] the additive part's model matrix, which outcomes share.
        products: [N, interactions] this outcome's own columns.
        coefficients: [1 + draws, columns + interactions] the estimate, and then the draws.
    """

    main: np.ndarray
    products: np.ndarray
    coefficients: np.ndarray

    def predict(self, draws: slice, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """[draws, rows] the expected outcome."""
        main, products = np.split(self.coefficients[draws], [self.main.shape[1]], axis=1)
        values = main @ self.main[rows].T
        return values + products @ self.products[rows].T if products.size else values


class _Ridge(NamedTuple):
    coefficients: np.ndarray
    residuals: np.ndarray
    penalty: np.ndarray  # the diagonal of L
    inverse: np.ndarray  # (X'X + L)^-1
    variance: float  # of the residuals, corrected for the degrees of freedom


def fit(main: MainEffects, y: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Fit:
    """Regress `y` [N] on the main effects and on the interactions that it needs.

    A draw is one Newton step of the weighted Bayesian bootstrap (Newton, Polson and Xu, 2021):

        b* = b + (X'X + L)^-1 (X' ((w - 1) r) + s L^(1/2) z),

    with residuals r of deviation s, and z standard normal. If the noise is the same in every row,
    its covariance is the posterior's, s^2 (X'X + L)^-1. If not, it is the sandwich form of that.

    Args:
        weights: [1 + draws, N] the weights w. Those of the estimate are all 1.
    """
    centre, scale = y.mean(), y.std()
    design, products = main.design, np.empty((len(y), 0))
    if scale == 0:
        return Fit(design, products, np.outer(np.full(len(weights), centre), _constant(design)))
    y = (y - centre) / scale
    ridge = _ridge(design, main.term, y)
    products = interactions(main, ridge.residuals)
    if products.size:
        design = np.hstack([design, products])
        ridge = _ridge(design, np.pad(main.term, (0, products.shape[1]), constant_values=-1), y)
    residuals = ridge.residuals * np.sqrt(ridge.variance / max(np.mean(ridge.residuals**2), 1e-300))
    scores = design * residuals[:, None]
    prior = rng.standard_normal((len(weights), design.shape[1]))
    prior[0] = 0
    gradient = weights @ scores - scores.sum(axis=0)
    step = (gradient + prior * np.sqrt(ridge.variance * ridge.penalty)) @ ridge.inverse
    coefficients = scale * (ridge.coefficients + step) + centre * _constant(design)
    return Fit(main.design, products, coefficients)


def _constant(design: np.ndarray) -> np.ndarray:
    """The coefficients of the function 1."""
    return np.eye(1, design.shape[1])[0]


def _ridge(design: np.ndarray, term: np.ndarray, y: np.ndarray) -> _Ridge:
    """Ridge regression, with a penalty for each term that maximises the marginal likelihood.

    The iteration is MacKay's (1992), also known as Fellner and Schall's: a term's penalty becomes
    s^2 * (its effective degrees of freedom, or edf) / |its coefficients|^2.
    """
    rows, (least, most) = len(y), len(y) * np.array(_PENALTIES)
    gram, moment, identity = design.T @ design, design.T @ y, np.eye(len(term))
    is_smooth, index = term >= 0, term + 1
    penalty, before = np.where(is_smooth, 1.0, least), np.array(np.inf)
    for _ in range(_ITERATIONS):
        used = penalty
        inverse = linalg.cho_solve(linalg.cho_factor(gram + np.diag(used)), identity)
        coefficients = inverse @ moment
        residuals = y - design @ coefficients
        edf = np.bincount(index, 1 - used * np.diag(inverse))
        variance = residuals @ residuals / max(rows - edf.sum(), 1)
        if np.abs(edf - before).max() < _TOLERANCE:
            break
        squares = np.maximum(np.bincount(index, coefficients**2), 1e-100)
        proposed = np.clip(variance * edf / squares, least, most)
        penalty, before = np.where(is_smooth, proposed[index], least), edf
    return _Ridge(coefficients, residuals, used, inverse, variance)
