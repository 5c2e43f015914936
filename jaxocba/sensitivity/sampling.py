"""Sample the cells in stages where the gradient's error falls most, and bootstrap that error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm

from jaxocba._xla.compiling import compiled, numpy_semantics
from jaxocba._xla.cpu import many_kernels
from jaxocba.core.arrays import add_at, ratio, real
from jaxocba.core.statistics import SHRINKAGE
from jaxocba.engines import systematic
from jaxocba.interfaces.question import Question
from jaxocba.sensitivity.outputs import Perturbed
from jaxocba.sensitivity.smoothed import Point, Smoothed, default_bandwidth

_CHUNK = 4096  # samples drawn at once
_PLANNING_DRAWS, _BOOTSTRAP_DRAWS = 16, 256
# Planning takes the means to be this many times less certain than they are. So few draws would
# otherwise overlook a scenario whose first samples were far from its mean.
_PLANNING_INFLATION = 2
_EXPLORATION = 0.02  # the share of each stage that is spread evenly


class Sums(NamedTuple):
    """Sums over each cell's samples of the pair (output, slope), for each of p parameters.

    Attributes:
        counts: [n, k]
        shift: [n, k, p, 2] the first sample, which is subtracted lest the sums cancel.
        first, second: [n, k, p, 2] and [n, k, p, 2, 2] of the pairs and of their outer products.
    """

    counts: Array
    shift: Array
    first: Array
    second: Array

    def means(self) -> Array:
        """[n, k, p, 2]"""
        return self.shift + ratio(self.first, self.counts[..., None, None])

    def scatter(self) -> Array:
        """[n, k, p, 2, 2] the sums of squares and of products about the means."""
        outer = self.first[..., :, None] * self.first[..., None, :]
        return self.second - ratio(outer, self.counts[..., None, None, None])


class Outcome(NamedTuple):
    """The first four are as in `gradient.Gradient`, with the parameters as a vector.

    Attributes:
        noise: [] the root mean square standard error of the best means under the kernel.
        non_finite: [n, k] the cells that had an output which is not finite.
    """

    value: Array
    standard_error: Array
    bandwidth: Array
    counts: Array
    noise: Array
    non_finite: Array


@compiled(options=many_kernels)
@numpy_semantics
def run(
    perturbed: Perturbed,
    question: Question,
    bandwidth: Any,
    initial: Any,
    stages: Array,
    key: Array,
) -> Outcome:
    """Give each cell `initial` samples, and then sample on until the total is each of `stages`."""
    scenarios, k = question.scenarios, question.pairing.k
    given = scenarios.feasible
    feasible = jnp.ones((scenarios.size, k), bool) if given is None else jnp.asarray(given)
    fixed, fixed_slopes = perturbed.with_slopes(lambda x: perturbed.setting(x)[1:])

    def points(means: Array) -> tuple[Point, Point]:
        """[p, ...] from the cells' means [n, k, p, 2]."""
        outputs, slopes = means.transpose(3, 2, 0, 1)
        return Point(outputs, *fixed), Point(slopes, *fixed_slopes)

    def smoothed(sums: Sums) -> Smoothed:
        found = Smoothed(question.measure, question.sense, feasible, bandwidth)
        if bandwidth is not None:
            return found
        best = found.best(sums.means()[:, :, 0, 0])
        return found._replace(bandwidth=default_bandwidth(best, fixed[0][0]))

    def gradient(measure: Smoothed, means: Array, weights: Any = 1) -> Array:
        """[p], with the scenarios' probabilities multiplied by `weights` [n]."""
        point, slope = (x._replace(weights=x.weights * weights) for x in points(means))
        return jax.vmap(measure.derivative)(point, slope, perturbed.steps)

    def stage(sums: Sums, plan: tuple[Array, Array]) -> tuple[Sums, None]:
        total, key = plan
        measure = smoothed(sums)
        influence = jax.grad(lambda means: gradient(measure, means).sum())
        shares = _neyman(sums, influence, key)
        wanted = jnp.maximum(total * shares - sums.counts, 0)
        even = feasible / feasible.sum()
        wanted = (1 - _EXPLORATION) * ratio(wanted, wanted.sum()) + _EXPLORATION * even
        wanted = jnp.where(feasible & jnp.isfinite(wanted).all(), wanted / wanted.sum(), even)
        return _sampled(perturbed, sums, _rounded(wanted, total - sums.counts.sum())), None

    shape = (*feasible.shape, len(perturbed.at), 2)
    zeros = jnp.zeros(shape, real())
    empty = Sums(jnp.zeros(feasible.shape, jnp.int32), zeros, zeros, jnp.zeros((*shape, 2), real()))
    first = _sampled(perturbed, empty, feasible.astype(jnp.int32))
    first = empty._replace(counts=first.counts, shift=first.first)
    pilot = _sampled(perturbed, first, (feasible * (initial - 1)).astype(jnp.int32))
    planning_key, bootstrap_key = jax.random.split(key)
    sums, _ = lax.scan(stage, pilot, (stages, jax.random.split(planning_key, len(stages))))

    measure, means = smoothed(sums), sums.means()
    covariance = ratio(sums.scatter(), (sums.counts * (sums.counts - 1.0))[..., None, None, None])

    def perturbed_means(key: Array) -> Array:
        return gradient(measure, means + _normal(key, covariance))

    def reweighted(key: Array) -> Array:
        return gradient(measure, means, jax.random.exponential(key, (scenarios.size,), real()))

    value, keys = gradient(measure, means), jax.random.split(bootstrap_key, _BOOTSTRAP_DRAWS)
    replicates = lax.map(perturbed_means, keys)
    bias = replicates.mean(axis=0) - value
    if scenarios.grows:  # The scenarios' own variation includes the simulator's noise.
        replicates = lax.map(reweighted, keys)
    centre = jax.tree.map(lambda x: x[0], points(means)[0])
    return Outcome(
        value=value,
        standard_error=jnp.sqrt(replicates.var(axis=0, ddof=1) + bias**2),
        bandwidth=jnp.asarray(measure.bandwidth, real()),
        counts=sums.counts,
        noise=_noise_under_kernel(measure, centre, covariance[:, :, 0, 0, 0]),
        non_finite=~jnp.isfinite(means[..., 0]).all(axis=-1),
    )


def _neyman(sums: Sums, influence: Any, key: Array) -> Array:
    """[n, k] shares in proportion to the standard deviation that one sample adds to the gradient.

    That depends on the unknown means, so its square is averaged over draws of them. Each
    parameter's shares are scaled so that all count equally.

    A cell's own slopes never decide its share: their mean and variance are pooled over the cells.
    A slope that is mostly 0, as with discrete events, would otherwise look noiseless in the cells
    that had seen only zeros. Those would get no more samples, and bias the gradient toward 0.

    Args:
        influence: from the means [n, k, p, 2] to the gradient's derivatives by them.
    """
    counts = sums.counts[..., None].astype(real())
    outputs, slopes = jnp.unstack(sums.means(), axis=-1)
    scatter = sums.scatter()
    output_scatter, slope_scatter = scatter[..., 0, 0], scatter[..., 1, 1]
    cells = jnp.count_nonzero(counts)

    pooled = ratio(output_scatter, counts - 1).sum(axis=(0, 1)) / cells
    output_variance = (output_scatter + SHRINKAGE * pooled) / (counts - 1 + SHRINKAGE)
    slope_variance = slope_scatter.sum(axis=(0, 1)) / (counts.sum() - cells)
    slope_mean = (counts * slopes).sum(axis=(0, 1)) / counts.sum()
    between_cells = (counts * (slopes - slope_mean) ** 2).sum(axis=(0, 1)) / counts.sum()

    def pairs(output: Array, slope: Array) -> Array:
        return jnp.stack(jnp.broadcast_arrays(output, slope), axis=-1) * (counts > 0)[..., None]

    centre, variance = pairs(outputs, slope_mean), pairs(output_variance, slope_variance)
    inflated = _PLANNING_INFLATION**2 * ratio(output_variance, counts)
    standard_errors = jnp.sqrt(pairs(inflated, between_cells))

    def add(total: Array, key: Array) -> tuple[Array, None]:
        means = centre + standard_errors * jax.random.normal(key, centre.shape, real())
        return total + (influence(means) ** 2 * variance).sum(axis=-1), None

    start = jnp.zeros_like(outputs)
    variances, _ = lax.scan(add, start, jax.random.split(key, _PLANNING_DRAWS))
    deviations = jnp.sqrt(variances)
    shares = jnp.linalg.norm(ratio(deviations, deviations.sum(axis=(0, 1))), axis=-1)
    return ratio(shares, shares.sum())


def _normal(key: Array, covariance: Array) -> Array:
    """[..., 2] normal pairs with the covariances [..., 2, 2], which may be singular."""
    first, second = jax.random.normal(key, (2, *covariance.shape[:-2]), real())
    scale = jnp.sqrt(jnp.maximum(covariance[..., 0, 0], 0))
    loading = ratio(covariance[..., 0, 1], scale)
    rest = jnp.sqrt(jnp.maximum(covariance[..., 1, 1] - loading**2, 0))
    return jnp.stack([scale * first, loading * first + rest * second], axis=-1)


def _rounded(shares: Array, total: Array) -> Array:
    """[n, k] whole numbers that sum to `total`. A cell whose share is 0 gets 0."""
    ends = systematic.from_shares(shares, start=jnp.uint32(0)).ends
    rounded = jnp.minimum(jnp.round(ends / ends[-1] * total).astype(jnp.int32), total)
    rounded = jnp.where(ends == ends[-1], total, rounded)
    return jnp.diff(rounded, prepend=0).reshape(shares.shape).astype(jnp.int32)


def _sampled(perturbed: Perturbed, sums: Sums, more: Array) -> Sums:
    """Draw `more` [n, k] samples in the cells."""
    k, ends = more.shape[1], jnp.cumsum(more.ravel(), dtype=jnp.int32)

    def add_chunk(number: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        places = number * _CHUNK + jnp.arange(_CHUNK, dtype=jnp.int32)
        # The places past the last repeat it, since the simulator must see only feasible cells.
        place = jnp.minimum(places, ends[-1] - 1)
        cell = jnp.searchsorted(ends, place, side="right").astype(jnp.int32)
        i, j = cell // k, cell % k
        pairs = perturbed.draw(i, j, sums.counts[i, j] + place - (ends[cell] - more[i, j]))
        pairs = jnp.where((places == place)[:, None, None], pairs - sums.shift[i, j], 0)
        terms = pairs, pairs[..., :, None] * pairs[..., None, :]
        return jax.tree.map(lambda total, x: add_at(total, cell, x), totals, terms)

    zeros = tuple(lax.collapse(jnp.zeros_like(x), 0, 2) for x in (sums.first, sums.second))
    totals = lax.fori_loop(jnp.int32(0), -(-ends[-1] // _CHUNK), add_chunk, zeros)
    first, second = (x.reshape(*more.shape, *x.shape[1:]) for x in totals)
    return Sums(sums.counts + more, sums.shift, sums.first + first, sums.second + second)


def _noise_under_kernel(measure: Smoothed, point: Point, variances: Array) -> Array:
    """See `Outcome.noise`. `variances` [n, k] are those of the cells' means."""
    leader = jnp.where(measure.feasible, point.means, -jnp.inf).argmax(axis=1, keepdims=True)
    z = (measure.best(point.means) - measure.centre(point)) / measure.bandwidth
    kernel = point.weights * norm.pdf(z)
    return jnp.sqrt(ratio(kernel @ jnp.take_along_axis(variances, leader, 1)[:, 0], kernel.sum()))
