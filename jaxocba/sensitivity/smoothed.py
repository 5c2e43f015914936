"""The measures of the best means θ, after normal noise of the scale h is added to each.

    probability   sum of p_i Φ((θ_i - τ) / h)
    VaR           the q at which that sum, with q for τ, is 1 - level
    CVaR          q + sum of p_i E max(θ_i + h Z - q, 0) / (1 - level), for a standard normal Z
    mean          sum of p_i θ_i

Their derivatives are the kernel estimators of Hong and Liu (2010) for a probability, and of Liu and
Hong (2009) for a quantile. As h falls, the CVaR's becomes the mean slope in the tail.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm

from jaxocba.core.sense import Sense
from jaxocba.measures.cvar import CVaR
from jaxocba.measures.mean import Mean
from jaxocba.measures.probability import Probability
from jaxocba.measures.var import VaR

SUPPORTED = Probability, VaR, CVaR, Mean
_KERNEL_RADIUS = 6  # bandwidths
_NORMAL_IQR = 1.349  # a normal distribution's interquartile range, in standard deviations
_LARGEST_EXPONENT = 50  # exp of this, times a slope, is still finite in float32


class Point(NamedTuple):
    """All that a measure depends on, or the slope of each by one parameter.

    Attributes:
        means: [n, k] of the cells, oriented.
        weights: [n] proportional to the scenarios' probabilities.
        threshold: [] in the user's sign, or 0 if the measure has none.
    """

    means: Array
    weights: Array
    threshold: Array


class Smoothed(NamedTuple):
    """A measure, with the `bandwidth` h. `feasible` is [n, k]."""

    measure: Any
    sense: Sense
    feasible: Array
    bandwidth: Array

    def best(self, means: Array) -> Array:
        """[n] the best means, in the user's sign."""
        return self.sense.orient(jnp.max(means, axis=1, where=self.feasible, initial=-jnp.inf))

    def centre(self, point: Point) -> Array:
        """[] where the kernel lies: at the threshold, or at the VaR."""
        if self.measure.level is None:
            return point.threshold
        weights = point.weights / point.weights.sum()
        return _quantile(self.best(point.means), weights, self.measure.level, self.bandwidth)

    def value(self, point: Point) -> Array:
        """[] the smoothed measure."""
        best, weights = self.best(point.means), point.weights / point.weights.sum()
        if isinstance(self.measure, Mean):
            return weights @ best
        centre = self.centre(point)
        z = (best - centre) / self.bandwidth
        if isinstance(self.measure, Probability):
            return weights @ norm.cdf(z)
        if isinstance(self.measure, VaR):
            return centre
        excess = self.bandwidth * (z * norm.cdf(z) + norm.pdf(z))
        return centre + weights @ excess / (1 - self.measure.level)

    def derivative(self, point: Point, slope: Point, step: Array | None) -> Array:
        """[] along `slope`: exactly, or by a central difference over `step` on either side."""
        if step is None:
            return jax.jvp(self.value, (point,), (slope,))[1]
        up = jax.tree.map(lambda x, dx: x + step * dx, point, slope)
        down = jax.tree.map(lambda x, dx: x - step * dx, point, slope)
        return (self.value(up) - self.value(down)) / (2 * step)


def default_bandwidth(best: Array, weights: Array) -> Array:
    """min(s, IQR / 1.349) n^(-1/3) of the best means, for the effective sample size n = 1 / Σp².

    The scale is Silverman's (1986), which a penalty or an outlier does not inflate. The rate is
    Hall and Sheather's (1988). It smooths less than the best estimate of a density would, so that
    the bias is small beside the standard error.
    """
    weights = weights / weights.sum()
    deviation = jnp.sqrt(weights @ (best - weights @ best) ** 2)
    lower, upper = (VaR(level).evaluate(best, weights)[0] for level in (0.25, 0.75))
    scale = jnp.where(
        upper > lower, jnp.minimum(deviation, (upper - lower) / _NORMAL_IQR), deviation
    )
    return jnp.where(scale > 0, scale, 1) * (weights @ weights) ** (1 / 3)


@jax.custom_jvp
def _quantile(best: Array, weights: Array, level: Array, bandwidth: Array) -> Array:
    def is_wide(bracket: tuple[Array, Array]) -> Array:
        low, high = bracket
        return high - low > 2 * jnp.finfo(best.dtype).eps * (abs(low) + abs(high) + bandwidth)

    def bisect(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        is_low = weights @ norm.cdf((best - middle) / bandwidth) > 1 - level
        return jnp.where(is_low, middle, low), jnp.where(is_low, high, middle)

    radius = _KERNEL_RADIUS * bandwidth
    low, high = lax.while_loop(is_wide, bisect, (best.min() - radius, best.max() + radius))
    return (low + high) / 2


@_quantile.defjvp
def _quantile_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By the implicit function theorem. The level and the bandwidth are held fixed."""
    best, weights, _, bandwidth = primals
    quantile = _quantile(*primals)
    z = (best - quantile) / bandwidth
    # Scaled by its largest term, the kernel cannot underflow in a gap between the best means.
    log_kernel = jnp.where(weights > 0, norm.logpdf(z), -jnp.inf)
    top = lax.stop_gradient(log_kernel.max())
    kernel = weights * jnp.exp(log_kernel - top)
    by_weights = (
        bandwidth * (tangents[1] @ norm.cdf(z)) * jnp.exp(jnp.minimum(-top, _LARGEST_EXPONENT))
    )
    return quantile, (kernel @ tangents[0] + by_weights) / kernel.sum()
