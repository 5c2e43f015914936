"""Each cell's share of the next stage: its design's share, times its share within that design.

Within a design the formulas are those of `surrogate.acquisition`, with the draws' own frequencies
in place of normal approximations, so that they allow for the limits.
"""

import numpy as np

from jaxocba.interfaces.question import Question
from jaxocba.selection.alternatives import Alternatives
from jaxocba.selection.posterior import OutputFit
from jaxocba.surrogate.acquisition import TAIL_SHARE


def even(alternatives: Alternatives, useful: np.ndarray) -> np.ndarray:
    """[n, alternatives] equal shares for the designs, and within each for its `useful` cells."""
    cells = np.bincount(alternatives.design, useful.sum(axis=0))
    return _normalised(useful / np.maximum(cells, 1)[alternatives.design])


def shares(
    question: Question,
    alternatives: Alternatives,
    fit: OutputFit,
    thresholds: np.ndarray,
    by_design: np.ndarray,
    exploration: float,
) -> np.ndarray:
    """[n, alternatives] from the `thresholds` and the shares `by_design`, both [designs]."""
    data = fit.posterior.data
    useful = np.asarray(data.feasible & ~data.exact)
    useful = useful if useful.any() else np.asarray(data.feasible)
    wanted = np.zeros(useful.shape)
    for design, threshold in enumerate(thresholds):
        own = alternatives.columns(design)
        line = fit.standardise(question.sense.orient(threshold))
        within = _within_design(question, fit, own, line, useful[:, own].T)
        wanted[:, own] = by_design[design] * within.T
    spread = even(alternatives, useful)
    if not wanted.any():
        return spread
    return (1 - exploration) * _normalised(wanted) + exploration * spread


def _within_design(
    question: Question, fit: OutputFit, own: slice, line: np.ndarray, useful: np.ndarray
) -> np.ndarray:
    """[decisions, n] shares that sum to 1, or are all 0 if no sample could change the measure."""
    means, weights = fit.means[:, own], useful * fit.weights.mean(axis=0)
    best = means.max(axis=1)

    def neyman(counted: np.ndarray) -> np.ndarray:
        """For the mean of the best means that are `counted` [draws, n]."""
        leads = (means == best[:, None]) & (counted & np.isfinite(best))[:, None]
        return _normalised(weights * np.sqrt(leads.mean(axis=0) * fit.posterior.noise[:, own].T))

    if question.measure.is_average:
        return neyman(np.ones(best.shape, bool))
    wins, cell_wins = best > line, (means > line).mean(axis=0)
    near = _normalised(weights * wins.std(axis=0) * _normalised(cell_wins, axis=0))
    if not question.measure.is_expectation:
        return near
    return (1 - TAIL_SHARE) * near + TAIL_SHARE * neyman(question.sense.exceeds(wins))


def _normalised(x: np.ndarray, axis: int | None = None) -> np.ndarray:
    total = x.sum(axis=axis)
    return x / np.where(total > 0, total, 1)
