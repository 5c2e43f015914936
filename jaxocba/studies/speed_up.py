"""How many fewer samples one policy needs than another, for the same error."""

import numpy as np

from jaxocba.studies.study import MeanWithError, Study, pseudo_values

_RESAMPLES = 400
_ONE_SIGMA = 0.1587, 0.8413  # the normal distribution's quantiles at -1 and 1


def speed_up(study: Study, rival: Study, metric: str = "mae") -> float:
    """The samples that `rival` spent, divided by those `study` needs to match `rival`'s last error.

    Samples count from the first recorded budget, and `study`'s error is interpolated linearly. The
    answer is NaN if `study` ends with the larger error, and infinite if its error was never larger
    than `rival`'s last.
    """
    mine, theirs = (_errors(pseudo_values(x, metric).mean(axis=0), metric) for x in (study, rival))
    return _ratio(mine, theirs, _spent(study), _spent(rival))


def paired_speed_up(study: Study, rival: Study, metric: str) -> MeanWithError:
    """`speed_up`, or if `study` is the worse, the reciprocal of `rival`'s over it.

    The standard error is half the central 68% of a bootstrap over the replications, in which both
    studies get the same ones. It is infinite if that range is.
    """
    mine, theirs = pseudo_values(study, metric), pseudo_values(rival, metric)
    count, spent = len(mine), (_spent(study), _spent(rival))

    def factor(weights: np.ndarray) -> float:
        first, second = _errors(weights @ mine, metric), _errors(weights @ theirs, metric)
        if first[-1] == second[-1]:  # Both may have reached that error before the end.
            own, rivals = _needed(first, spent[0], first[-1]), _needed(second, spent[1], first[-1])
            if own == 0:
                return np.inf if rivals else 1.0
            return rivals / own
        if first[-1] < second[-1]:
            return _ratio(first, second, *spent)
        return 1 / _ratio(second, first, *spent[::-1])

    even = np.full(count, 1 / count)
    resampled = np.random.default_rng(0).multinomial(count, even, _RESAMPLES) / count
    low, high = np.quantile(list(map(factor, resampled)), _ONE_SIGMA, method="nearest")
    error = np.inf if high == np.inf else (high - low) / 2
    return MeanWithError(np.asarray(factor(even)), np.asarray(error if count > 1 else np.nan))


def _errors(values: np.ndarray, metric: str) -> np.ndarray:
    """A metric along the budget, turned so that 0 is best."""
    return 1 - values if metric.endswith("pcs") else np.abs(values)


def _spent(study: Study) -> np.ndarray:
    return np.asarray(study.budgets - study.budgets[0], float)


def _ratio(curve: np.ndarray, rival: np.ndarray, spent: np.ndarray, by_rival: np.ndarray) -> float:
    goal = rival[-1]
    if not curve[-1] <= goal or len(curve) == 1:
        return np.nan
    needed = _needed(curve, spent, goal)
    return float(by_rival[-1] / needed) if needed else np.inf


def _needed(curve: np.ndarray, spent: np.ndarray, goal: float) -> float:
    """The samples after which the error stays within a `goal` that it ends within."""
    if curve.max() <= goal:
        return 0.0
    last = np.flatnonzero(curve > goal)[-1]
    return float(np.interp(goal, curve[[last + 1, last]], spent[[last + 1, last]]))
