"""Step 4 of the interval: a lower bound for the weight of the scenarios above the threshold.

Scenario i has a weight w_i, and a likelihood L_i for its best margin x_i. The x_i are independent
draws from a mixing distribution G of any shape, which is a histogram here. The quantity of interest
is W = sum_i w_i [x_i > x0], where [...] is an indicator and x0 is just above 0. G is a nuisance
that is maximised out. For a *tilt* t >= 0, the parameter of an exponential tilting by W, let

    M(t) = max over G of  sum_i log integral L_i(x) exp(-t w_i [x > x0]) dG(x).

The *indifference zone* is (0, x0], and x0 is `_INDIFFERENCE_ZONE` times one typical standard error
for all scenarios (`_bin_edges`). A scenario inside it does not count, however small its own error.

M(0) is the log-likelihood of the nonparametric maximum-likelihood estimate of G (Kiefer and
Wolfowitz, 1956). Since [W <= W0] <= exp(t (W0 - W)), as in Chernoff's bound, the joint probability
of the samples and of W <= W0 is at most exp(M(t) + t W0) under every G. That is less than δ times
the maximum exp(M(0)) whenever

    W0 < (M(0) - M(t) + log δ) / t.

The bound is the largest such W0 over a grid of tilts. The argument has two gaps:

- M(0) is maximised on the same samples, so Markov's inequality does not make δ a bound on the error
  probability. It is a calibration: for one normal mean, δ = 0.025 rejects at 2.7 standard errors,
  not 1.96. That leaves room for the approximations of steps 1 to 3, and for repeated checks.
- EM takes a fixed number of steps, and falls short of each maximum. A shortfall in M(t) beyond that
  in M(0) raises the bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxocba.cellwise.best_mean import BestMeanLikelihood
from jaxocba.core.arrays import segment_sum

# A margin must be this many typical standard errors above the threshold to count. Otherwise many
# scenarios together would resolve a finer difference than the normal approximation deserves.
_INDIFFERENCE_ZONE = 0.3
_BINS_A_SIDE = 18
_BINS_NOT_ABOVE = _BINS_A_SIDE + 1  # The first positive bin is the indifference zone.
# The bins reach this many bandwidths past every component, and at least this many typical errors.
_BIN_RANGE = 4
# The tilts are spaced geometrically. The smallest is in units of 1 / sqrt(1 + sum w²), which is of
# the order of one over the standard deviation of W.
_TILTS, _SMALLEST_TILT, _LARGEST_TILT = 11, 0.3, 10.0
_EM_ITERATIONS = 200
# A scenario is counted outright if its likelihood ratio is below δ / (this * n). Nominally, such
# scenarios together add only δ / this to the probability of an error.
_CERTAIN_DIVISOR = 50
# For speed, G is fitted to classes of scenarios once there are twice as many scenarios as classes.
# A class spans a quarter of a unit of z, and half a unit of the log standard error.
_Z_CLASSES, _CLASSES_PER_Z = 48, 4
_ERROR_CLASSES, _CLASSES_PER_LOG_ERROR = 12, 2
# These floors keep every logarithm and quotient finite.
_LEAST_LIKELIHOOD, _LEAST_MASS, _TINY, _LEAST_LOG = 1e-14, 1e-15, 1e-30, -1e30


class LowerBound(NamedTuple):
    """What the samples establish about one side of the threshold.

    Attributes:
        weight: [] the scenarios on that side weigh at least this much in all.
        settled: [n] the scenarios whose likelihood in their best bin is over 1 / δ times that in
            every bin that does not count. All scenarios together determine the bins.
    """

    weight: Array
    settled: Array


class _Rows(NamedTuple):
    """The data to which G is fitted. Each row stands for `size` scenarios."""

    likelihood: Array  # [rows, bins]
    weights: Array
    size: Array


def lower_bound(
    best: BestMeanLikelihood, present: Array, weights: Array, delta: Array
) -> LowerBound:
    """A lower confidence bound for the total weight of the scenarios with a positive best margin.

    Args:
        best: the likelihoods from step 3.
        present: [n] the scenarios to use.
        weights: [n] of the order of 1, and 0 for the scenarios that are not present.
        delta: δ, the likelihood ratio at which to reject, and the nominal error probability.
    """
    likelihood = _binned_likelihood(best, present)
    not_above, above = _split(likelihood)
    likelihood_ratio = jnp.where(present, not_above.max(axis=1), 1)
    # If every scenario were surely above, M(0) - M(t) would be t W, and the bound would still be
    # only W + log(δ) / t. So those that are nearly sure are counted in full, and get no tilt.
    certain = likelihood_ratio < delta / (_CERTAIN_DIVISOR * present.sum())
    open_weights = jnp.where(certain, 0, weights)

    smallest_tilt = _SMALLEST_TILT / jnp.sqrt(open_weights @ open_weights + 1)
    tilts = jnp.concatenate([jnp.zeros(1), jnp.geomspace(smallest_tilt, _LARGEST_TILT, _TILTS)])
    rows = _Rows(likelihood, open_weights, size=present.astype(open_weights.dtype))
    if len(weights) > 2 * _Z_CLASSES * _ERROR_CLASSES:
        rows = _merge_similar(rows, best)
    histograms = _fit_histograms(rows, tilts)

    marginals = not_above @ histograms[:_BINS_NOT_ABOVE]
    marginals += above @ histograms[_BINS_NOT_ABOVE:] * jnp.exp(-open_weights[:, None] * tilts)
    log_ratios = jnp.where(present[:, None], jnp.log(marginals[:, :1] / marginals[:, 1:]), 0)
    drop = log_ratios.sum(axis=0)  # M(0) - M(t)
    bound = jnp.maximum((drop + jnp.log(delta)) / tilts[1:], 0).max()
    return LowerBound(
        weight=bound + jnp.where(certain, weights, 0).sum(), settled=likelihood_ratio < delta
    )


def _split(likelihood: Array) -> tuple[Array, Array]:
    """The columns for the bins that do not count as above the threshold, and for those that do."""
    return likelihood[:, :_BINS_NOT_ABOVE], likelihood[:, _BINS_NOT_ABOVE:]


def _bin_edges(best: BestMeanLikelihood, present: Array) -> tuple[Array, Array]:
    """A typical standard error near the threshold, and the bins' edges in units of that.

    The typical error is the geometric mean of the scenarios' standard errors, weighted by their
    likelihoods at the threshold. On each side the edges are 0, the indifference zone, and
    (the last edge)^((x + x²) / 2) for x evenly spaced in [0, 1].
    """
    exponents = -((best.centres / best.bandwidth) ** 2) / 2
    log_at_threshold = jax.nn.logsumexp(exponents, axis=0) - jnp.log(best.bandwidth)
    nearness = jax.nn.softmax(jnp.maximum(log_at_threshold, _LEAST_LOG), where=present)
    typical_error = jnp.exp(nearness @ jnp.log(best.standard_error))

    extents = jnp.abs(best.centres).max(axis=0) + _BIN_RANGE * best.bandwidth
    last_edge = jnp.maximum(jnp.where(present, extents, 0).max() / typical_error, _BIN_RANGE)
    steps = jnp.linspace(0, 1, _BINS_A_SIDE - 1)
    outer_edges = last_edge ** ((steps + steps**2) / 2)
    positive = jnp.concatenate([jnp.full(1, _INDIFFERENCE_ZONE), outer_edges])
    return typical_error, jnp.concatenate([-positive[::-1], jnp.zeros(1), positive])


def _binned_likelihood(best: BestMeanLikelihood, present: Array) -> Array:
    """[n, bins] each scenario's mean likelihood in each bin, scaled to a maximum of 1."""
    typical_error, edges = _bin_edges(best, present)

    def add_component(total: Array, centre: Array) -> tuple[Array, None]:
        z = (typical_error * edges - centre[:, None]) / best.bandwidth[:, None]
        return total + ndtr(z), None

    cumulative, _ = lax.scan(add_component, jnp.zeros((len(present), len(edges))), best.centres)
    density = jnp.maximum(jnp.diff(cumulative / len(best.centres)) / jnp.diff(edges), 0)
    return density / (density.max(axis=1, keepdims=True) + _TINY) + _LEAST_LIKELIHOOD


def _merge_similar(rows: _Rows, best: BestMeanLikelihood) -> _Rows:
    """One average row for each class of scenarios with nearly the same z and standard error."""
    z = best.centres.mean(axis=0) / best.standard_error
    smallest_error = jnp.where(rows.size > 0, best.standard_error, jnp.inf).min()
    log_error = jnp.log(best.standard_error / smallest_error)
    z_class = jnp.clip(_CLASSES_PER_Z * z + _Z_CLASSES / 2, 0, _Z_CLASSES - 1)
    error_class = jnp.clip(_CLASSES_PER_LOG_ERROR * log_error, 0, _ERROR_CLASSES - 1)
    classes = z_class.astype(jnp.int32) * _ERROR_CLASSES + error_class.astype(jnp.int32)

    columns = jnp.column_stack([rows.likelihood, rows.weights, jnp.ones_like(rows.size)])
    sums = segment_sum(columns * rows.size[:, None], classes, _Z_CLASSES * _ERROR_CLASSES)
    means = sums / jnp.maximum(sums[:, -1:], 1)
    return _Rows(means[:, :-2] + _LEAST_LIKELIHOOD, weights=means[:, -2], size=sums[:, -1])


def _fit_histograms(rows: _Rows, tilts: Array) -> Array:
    """[bins, tilts] the G that nearly attains each M(t), by the EM algorithm (Laird, 1978).

    Each step replaces a bin's mass by the mean, over the scenarios, of its posterior probability.
    """
    not_above, above = _split(rows.likelihood)
    discount = jnp.exp(-rows.weights[:, None] * tilts)
    frequency = (rows.size / rows.size.sum())[:, None]

    def step(_: Array, masses: tuple[Array, Array]) -> tuple[Array, Array]:
        lower, upper = masses
        ratio = frequency / (not_above @ lower + above @ upper * discount)
        return (
            lower * (not_above.T @ ratio) + _LEAST_MASS,
            upper * (above.T @ (ratio * discount)) + _LEAST_MASS,
        )

    uniform = jnp.ones((not_above.shape[1], len(tilts))), jnp.ones((above.shape[1], len(tilts)))
    return jnp.concatenate(lax.fori_loop(0, _EM_ITERATIONS, step, uniform))
