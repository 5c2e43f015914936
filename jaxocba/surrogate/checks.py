"""A test of the model against the samples, and a bound on the means that needs no model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri, xlogy

from jaxocba.core.arrays import ratio, real
from jaxocba.surrogate.data import CellData
from jaxocba.surrogate.posterior import Posterior

_OUTLIER = 3.5  # standard deviations


class PredictiveCheck(NamedTuple):
    """The check's `p_value`, and the root mean square of the outliers' standardised errors."""

    p_value: Array
    size: Array


def leave_one_out(posterior: Posterior, line: Array) -> PredictiveCheck:
    """Count the cells that the others predict grossly wrongly, and on the wrong side of `line`.

    A cell's error is standardised by the model's variance. If the cell's own sample variance is
    larger than the model's, it takes its place, so that one extreme output makes no outlier. Under
    the model the count is at most about Poisson, and the p-value is Chernoff's bound on its tail.

    Args:
        line: [] or [n, k] standardised. An error that does not cross it changes no verdict.
    """
    data, error = posterior.data, posterior.left_out_error
    tested = ((data.size > 1) | data.exact) & ~data.penalty
    excess = jnp.maximum(ratio(data.squares, data.dof) - posterior.noise, 0)
    standardised = error / jnp.sqrt(posterior.left_out_variance + ratio(excess, data.size))
    crosses = (data.mean > line) != (data.mean - error > line)
    outliers = tested & crosses & (jnp.abs(standardised) > _OUTLIER)
    count = outliers.sum(dtype=real())
    # One tail, since only errors toward the line can cross it.
    expected = tested.sum(dtype=real()) * ndtr(jnp.asarray(-_OUTLIER, real()))
    log_tail = count - expected - xlogy(count, ratio(count, expected))
    size = jnp.sqrt(ratio(jnp.sum(standardised**2, where=outliers), count))
    return PredictiveCheck(jnp.where(count > expected, jnp.exp(log_tail), 1), size)


def student_bounds(data: CellData, tail: Array) -> tuple[Array, Array]:
    """[n, k] a lower and an upper bound on every mean, from each cell's own samples alone.

    Each side holds for all cells at once with the probability 1 - tail, by Bonferroni's
    inequality, if the sample means are normal. Student's quantile is replaced by Wallace's (1959)
    upper bound on it. A cell that has not varied has no bound, unless it is exact.
    """
    varied = (data.squares > 0) & (data.dof > 0)
    z = ndtri(tail / jnp.maximum(varied.sum(), 1))
    quantile = jnp.sqrt(data.dof * jnp.expm1(z**2 / (data.dof - 0.5)))
    radius = jnp.where(varied, quantile * jnp.sqrt(data.squares / data.dof / data.size), jnp.inf)
    radius = jnp.where(data.exact, 0, radius)
    lower, upper = (jnp.where(data.feasible, data.mean + x, -jnp.inf) for x in (-radius, radius))
    return lower, upper
