"""The functions of the inputs on which an outcome is regressed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

COSINES = 20  # in each input's smooth term
FACTORS = 4  # of those cosines may also enter an interaction
MOST_INTERACTIONS = 100
_EXACT = 1e-6  # The search ends when this share of the variance is left.


class MainEffects(NamedTuple):
    """The additive part of the model: a constant, and a line and a smooth term for each input.

    Attributes:
        design: [N, columns] the model matrix.
        term: [columns] the smooth term that a column belongs to, or -1 if it is not penalised.
        factors: [N, f] the standardised columns whose products can be interactions.
        owner: [f] the input that each of those is a function of.
    """

    design: np.ndarray
    term: np.ndarray
    factors: np.ndarray
    owner: np.ndarray


def main_effects(inputs: Sequence[np.ndarray]) -> MainEffects:
    """The additive model for some inputs [N], none of which is constant."""
    blocks, term = [np.ones((len(inputs[0]), 1))], [-1]
    factors, owner = [], []
    for number, x in enumerate(inputs):
        line, smooth = _of_numbers(x) if x.dtype.kind == "f" else _of_categories(x)
        blocks += [line, smooth]
        term += [-1] * line.shape[1] + [number] * smooth.shape[1]
        factors.append(_standardised(np.hstack([line, smooth[:, :FACTORS]])))
        owner += [number] * factors[-1].shape[1]
    return MainEffects(np.hstack(blocks), np.array(term), np.hstack(factors), np.array(owner))


def _of_numbers(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The input itself, and cos(pi j t) / j^2, where t is its normal score scaled to [0, 1].

    A ridge penalty on the cosines' coefficients is the integral of their sum's f''(t)^2. Normal
    scores keep the resolution in the tails, where decisions often change, whatever the skewness.
    """
    from scipy.stats import rankdata  # slow to import

    ranks = rankdata(x)
    score = special.ndtri((ranks - 1 / 2) / len(x))
    t = (score - score.min()) / np.ptp(score)
    j = np.arange(1, min(COSINES, len(np.unique(ranks)) - 1) + 1)
    smooth = np.cos(np.pi * j * t[:, None]) / j**2
    return _standardised(x[:, None]), smooth - smooth.mean(axis=0)


def _of_categories(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An indicator for each category but the first, and no smooth term."""
    return _standardised(x[:, None] == np.unique(x)[1:]), np.empty((len(x), 0))


def _standardised(columns: np.ndarray) -> np.ndarray:
    centred = columns - columns.mean(axis=0)
    largest = np.abs(centred).max(axis=0)
    centred = centred[:, largest > 0] / largest[largest > 0]  # Its squares cannot underflow.
    return centred / centred.std(axis=0)


def interactions(main: MainEffects, residuals: np.ndarray) -> np.ndarray:
    """[N, at most `MOST_INTERACTIONS`] products of factors, by forward selection.

    As in Friedman's MARS (1991), a candidate c is a factor times another input's factor, or times
    an earlier product that lacks its input. The one with the largest robust score statistic,
    (sum c r)^2 / sum (c r)^2, enters if that exceeds the extended BIC's log N + 2 log(candidates).

    Args:
        residuals: [N] those of the additive model, for the standardised outcome.
    """
    rows, factors = len(residuals), main.factors.astype(np.float32)
    parents = list(factors.T)
    allowed = list(main.owner[:, None] != main.owner)  # the factors that each parent may take
    linear = np.linalg.qr(main.design[:, main.term < 0])[0]
    chosen = np.empty((0, rows))  # the products, made orthonormal
    while len(chosen) < MOST_INTERACTIONS and np.any(allowed) and residuals.var() > _EXACT:
        weighted = np.array(parents) * residuals.astype(np.float32)
        variance = np.maximum(weighted**2 @ factors**2, np.finfo(np.float32).tiny)
        score = np.where(allowed, (weighted @ factors) ** 2 / variance, 0)
        parent, factor = np.unravel_index(score.argmax(), score.shape)
        if score[parent, factor] <= np.log(rows) + 2 * np.log(np.count_nonzero(allowed)):
            break
        product = parents[parent] * factors[:, factor]
        parents.append(product / np.sqrt(np.mean(product**2)))
        allowed.append(allowed[parent] & (main.owner != main.owner[factor]))
        allowed[parent][factor] = False
        new = product - linear @ (product @ linear) - (chosen @ product) @ chosen
        chosen = np.vstack([chosen, new / np.linalg.norm(new)])
        residuals = residuals - chosen[-1] * (chosen[-1] @ residuals)
    return np.sqrt(rows) * chosen.T
