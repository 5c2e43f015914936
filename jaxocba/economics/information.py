"""The value of learning some quantities before deciding, with its bootstrap interval.

With g_j(x) the expected net benefit of option j given the quantities x, the value is

    E max_j g_j(x) - max_j E g_j(x).

The g_j are fitted by regression, and E is the mean over the rows (Strong, Oakley and Brennan,
2014). If x is a study's summary, this is the EVSI (Strong, Oakley, Brennan and Breeze, 2015).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxocba.economics import basis, regression
from jaxocba.economics.regression import Fit

NO_EFFECT_LEVEL = 0.001  # It is strict, since a ranking tests dozens of inputs at once.
ROWS_PER_INPUT = 20  # at least
MOST_IN_GROUP = 50
MOST_NUMBERS = 2_000_000  # rows times the inputs of one group
_AT_ONCE = 2**16  # Draws are taken a few at a time, so that this many numbers stay in the cache.


class Estimate(NamedTuple):
    """Estimates `value`, and their confidence intervals `interval` [..., 2]."""

    value: np.ndarray
    interval: np.ndarray


def summarised(draws: np.ndarray, confidence: float) -> Estimate:
    """The estimate draws[0], with the symmetric bootstrap interval (Hall, 1988) from the rest."""
    half_width = np.quantile(np.abs(draws[1:] - draws[0]), confidence, axis=0)
    return Estimate(draws[0], np.stack([draws[0] - half_width, draws[0] + half_width], axis=-1))


class Value(NamedTuple):
    """A value of information, at each price.

    Attributes:
        draws: [1 + draws, prices] the estimate, and then its bootstrap draws.
        p_value: [prices] of the hypothesis that what is learned has no effect on the incremental
            net benefits.
    """

    draws: np.ndarray
    p_value: np.ndarray

    def estimate(self, confidence: float) -> Estimate:
        """The estimate and its interval, which reaches 0 unless "no effect" is rejected.

        Noise in a fit always adds value, so with no effect every draw can be well above 0.
        """
        value, interval = summarised(self.draws, confidence)
        interval[self.p_value > min(NO_EFFECT_LEVEL, (1 - confidence) / 2), 0] = 0
        return Estimate(value, np.maximum(interval, 0))


class Bootstrap:
    """The Bayesian bootstrap (Rubin, 1981) of a table's rows.

    Every quantity uses the same weights, so their draws can be compared.

    Attributes:
        outcomes: [m, k, N] the effects and the costs, or only the net benefits.
        loadings: [prices, m] the net benefit's coefficients on those.
        weights: [1 + draws, N] with a mean of 1 in each draw.
        best: [prices] the option with the highest expected net benefit.
    """

    def __init__(self, outcomes: np.ndarray, loadings: np.ndarray, draws: int, seed: int) -> None:
        self.outcomes, self.loadings, self._seed = outcomes, loadings, seed
        rng = np.random.default_rng([seed, 0])
        self.weights = rng.standard_exponential((1 + draws, outcomes.shape[-1]))
        self.weights[0] = 1
        self.weights /= self.weights.mean(axis=1, keepdims=True)
        self.best = (loadings @ outcomes.mean(axis=-1)).argmax(axis=1)

    def net_benefits(self, price: int) -> np.ndarray:
        """[k, N] at the price with this index."""
        return np.tensordot(self.loadings[price], self.outcomes, 1)

    def perfect(self) -> Value:
        """The EVPI, which is the least expected opportunity loss."""
        values = []
        for price in range(len(self.loadings)):
            benefits = self.net_benefits(price)
            losses = benefits.max(axis=0) - benefits
            values.append((self.weights @ losses.T).min(axis=1) / losses.shape[1])
        return Value(np.column_stack(values), p_value=np.zeros(len(values)))

    def partial(self, known: Sequence[np.ndarray]) -> Value:
        """The value of learning the quantities `known`, each [N]."""
        draws, p_value = np.zeros((len(self.weights), len(self.best))), np.ones(len(self.best))
        if known := [x for x in known if np.any(x != x[0])]:
            main = self._main_effects(known)
            for reference in np.unique(self.best):
                fits, prices = (
                    list(self._increments(main, reference).values()),
                    self.best == reference,
                )
                draws[:, prices] = self._values(fits, self.loadings[prices])
                p_value[prices] = _no_effect(fits, self.loadings[prices])
        return Value(draws, p_value)

    def _values(self, fits: list[list[Fit]], loadings: np.ndarray) -> np.ndarray:
        """[1 + draws, prices] from the fits [k - 1][m] of the increments over one option."""
        values, rows = np.empty((len(self.weights), len(loadings))), self.weights.shape[1]
        step = max(_AT_ONCE // rows, 4)
        for first in range(0, len(values), step):
            draws = slice(first, first + step)
            weights = self.weights[draws] / rows
            increments = np.array([[x.predict(draws) for x in option] for option in fits])
            means = np.vecdot(increments, weights)  # [k - 1, m, draws]
            for price, loading in enumerate(loadings):
                gain = np.zeros_like(weights)  # The reference gains nothing over itself.
                for option in increments:
                    np.maximum(gain, np.tensordot(loading, option, 1), out=gain)
                without = (loading @ means).max(axis=0, initial=0)
                values[draws, price] = np.vecdot(gain, weights) - without
        return np.maximum(values, 0)

    def conditional(self, x: np.ndarray, price: int, draws: slice, rows: np.ndarray) -> np.ndarray:
        """[draws, k, rows] the expected net benefit given `x`, over that of the best option."""
        fits = self._increments(self._main_effects([x]), self.best[price])
        values = np.zeros((len(self.weights[draws]), self.outcomes.shape[1], len(rows)))
        for option, parts in fits.items():
            outcomes = [part.predict(draws, rows) for part in parts]
            values[:, option] = np.tensordot(self.loadings[price], outcomes, 1)
        return values

    def _increments(self, main: basis.MainEffects, reference: int) -> dict[int, list[Fit]]:
        """For every other option, the fits of its outcomes less those of the reference.

        Differences are fitted because the noise that the options share cancels in them. Costs and
        effects are fitted apart, so that the fits serve at every price.
        """
        rng = np.random.default_rng([self._seed, 1])
        return {
            option: [
                regression.fit(main, y[option] - y[reference], self.weights, rng)
                for y in self.outcomes
            ]
            for option in range(self.outcomes.shape[1])
            if option != reference
        }

    def _main_effects(self, known: Sequence[np.ndarray]) -> basis.MainEffects:
        check_size(len(known), len(known[0]))
        return basis.main_effects(known)


def _no_effect(fits: list[list[Fit]], loadings: np.ndarray) -> np.ndarray:
    """[prices] the p-value of a bootstrap test that the incremental net benefits are constant.

    The statistic is the variance of the fit g over the rows. If the truth is constant, that is
    distributed as the variance of g* - g, where g* is a draw (Hall and Wilson, 1991).
    """
    p_values = []
    for option in fits:
        # The outcomes' fits side by side, so that a variance is a quadratic form in coefficients.
        design = np.hstack([block for x in option for block in (x.main, x.products)])
        covariance = np.cov(design, rowvar=False)
        owner = np.repeat(range(len(option)), [x.coefficients.shape[1] for x in option])
        errors = np.hstack([x.coefficients for x in option])
        errors[1:] -= errors[0]  # The first row is then g, and the rest are g* - g.
        parts = [errors * (owner == i) for i in range(len(option))]
        # [m, m, 1 + draws] the covariances over the rows of the outcomes' fits
        moments = np.array([[np.vecdot(a @ covariance, b) for b in parts] for a in parts])
        variances = np.einsum("pa,abd,pb->dp", loadings, moments, loadings)  # [1 + draws, prices]
        p_values.append(_upper_tail(variances[0], variances[1:]))
    return np.minimum(len(fits) * np.min(p_values, axis=0), 1)  # Bonferroni's, over the options


def _upper_tail(statistic: np.ndarray, null: np.ndarray) -> np.ndarray:
    """P(null >= statistic), by Satterthwaite's scaled chi-square with the moments of its draws."""
    mean, variance = null.mean(axis=0), null.var(axis=0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        tail = special.chdtrc(2 * mean**2 / variance, 2 * statistic * mean / variance)
    return np.where(np.isnan(tail), statistic <= mean, tail)  # An exact fit has no noise.


def check_size(inputs: int, rows: int) -> None:
    """Refuse a regression that has too few rows to be trusted, or is too large."""
    if inputs > MOST_IN_GROUP or inputs * rows > MOST_NUMBERS:
        raise ValueError(
            f"a group of {inputs} quantities in {rows:,} rows is too large: the limits are "
            f"{MOST_IN_GROUP} quantities, and {MOST_NUMBERS:,} numbers"
        )
    if rows < ROWS_PER_INPUT * inputs:
        raise ValueError(
            f"the value of information needs {ROWS_PER_INPUT} rows for each quantity that is "
            f"learned: that is {ROWS_PER_INPUT * inputs:,}, and there are {rows:,}"
        )
