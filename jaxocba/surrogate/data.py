"""A run's samples as the model sees them: oriented, centred and scaled."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxocba.core import penalties, statistics
from jaxocba.core.arrays import ratio, real
from jaxocba.core.statistics import Moments
from jaxocba.interfaces.question import Question

# A decision has suspiciously constant outputs once this many of its cells would have varied, were
# it like the others.
_EXPECTED_TO_VARY = 8


class Standardiser(NamedTuple):
    """The origin and the unit of the model's numbers, in oriented outputs."""

    origin: Array
    unit: Array

    def standardise(self, x: Array) -> Array:
        return (x - self.origin) / self.unit

    def restore(self, x: Array) -> Array:
        return self.origin + self.unit * x


class CellData(NamedTuple):
    """The cells' statistics [n, k], standardised. They are 0 where a cell has no samples.

    Attributes:
        scale: what they are standardised by.
        size: the number of samples.
        mean: the sample mean.
        unscaled: the same in oriented outputs, where it is `exact`.
        squares: the sum of squared deviations from the sample mean.
        differences: [n, pairs] that sum for the difference of each pair of paired outputs.
        feasible: which decisions each scenario allows.
        exact: where `mean` is the true mean: a penalty, or constant and declared deterministic.
        penalty: which of those are penalties. The regression leaves them out.
        floor: [] a mean below all ordinary ones, which stands for a penalty that was not sampled.
        unknown: where the outputs never vary and nothing explains it, so that they show nothing.
    """

    scale: Standardiser
    size: Array
    mean: Array
    unscaled: Array
    squares: Array
    differences: Array
    feasible: Array
    exact: Array
    penalty: Array
    floor: Array
    unknown: Array

    @property
    def dof(self) -> Array:
        """The degrees of freedom of `squares`. Exact cells say nothing of the noise."""
        return _dof(self.size, self.exact)

    def penalty_share(self) -> Array:
        """[k] of each decision's sampled cells. It is the probability of a penalty in the rest."""
        return ratio(self.penalty.sum(axis=0), (self.size > 0).sum(axis=0)).astype(real())


def feasible_cells(question: Question) -> Array:
    """[n, k]"""
    given, shape = question.scenarios.feasible, (question.scenarios.size, question.pairing.k)
    return jnp.broadcast_to(True if given is None else given, shape)


def summarise(
    question: Question, moments: Moments, threshold: Array, detect_penalties: bool
) -> CellData:
    """The model's view of `moments`. The `threshold` is oriented, or NaN while there is none."""
    k, feasible = question.pairing.k, feasible_cells(question)
    cells, pairs = Moments(*(x[:, :k] for x in moments)), Moments(*(x[:, k:] for x in moments))
    found = penalties.below_gap(cells, threshold, question.measure.is_average)
    penalty = found.cells & detect_penalties
    scale = _standardiser(cells, (cells.size > 0) & ~penalty)

    def squares_of(part: Moments) -> Array:
        variance = jnp.where(statistics.is_constant(part), 0, part.variance)
        return part.size * (variance / scale.unit / scale.unit)

    size = cells.size.astype(real())
    mean = jnp.where(size > 0, statistics.margin(cells, scale.origin) / scale.unit, 0)
    squares, differences = jnp.where(penalty, 0, squares_of(cells)), squares_of(pairs)
    exact = jnp.logical_and(question.deterministic, (size > 0) & (squares == 0))
    if question.pairing.kind:
        first, second = np.triu_indices(k, 1)
        with_penalty = penalty[:, first] | penalty[:, second]
        differences = jnp.where(with_penalty, squares[:, first] + squares[:, second], differences)
    exact |= penalty
    return CellData(
        scale=scale,
        size=size,
        mean=mean,
        unscaled=cells.anchor + ratio(cells.residual, size),
        squares=squares,
        differences=differences,
        feasible=feasible,
        exact=exact,
        penalty=penalty,
        floor=jnp.where(penalty.any(), scale.standardise(found.floor), 0),
        unknown=_never_varied(question, size, squares, exact) & feasible & ~exact,
    )


def _dof(size: Array, exact: Array) -> Array:
    return jnp.where(exact, 0, jnp.maximum(size - 1, 0))


def _standardiser(cells: Moments, ordinary: Array) -> Standardiser:
    """The mean and the standard deviation of the sample means, with their own standard errors."""
    origin = jnp.mean(cells.anchor + ratio(cells.residual, cells.size), where=ordinary)
    errors = jnp.sqrt(ratio(cells.variance, cells.size))
    distances = jnp.where(ordinary, jnp.hypot(statistics.margin(cells, origin), errors), 0)
    largest = distances.max()  # Dividing by it first keeps the squares from overflowing.
    unit = largest * jnp.sqrt(jnp.mean(ratio(distances, largest) ** 2, where=ordinary))
    return Standardiser(origin, jnp.where(unit > 0, unit, jnp.where(origin == 0, 1, abs(origin))))


def _never_varied(question: Question, size: Array, squares: Array, exact: Array) -> Array:
    """[k] the decisions in which a fixed seed, or an event yet to occur, may hide the noise."""
    if question.scenarios.once:  # The noise is then judged by the residuals.
        return jnp.zeros(size.shape[1], bool)
    dof = _dof(size, exact).sum(axis=0)
    varied = (squares > 0).sum(axis=0)
    rate = ratio(varied.sum(), jnp.where(varied > 0, dof, 0).sum())
    constant = (varied == 0) & (dof > 0) & ((rate == 0) | (rate * dof > _EXPECTED_TO_VARY))
    if question.pairing.kind:  # The decisions share a seed, so it is not fixed if any varies.
        constant &= ~varied.any()
    never_repeated = ((size > 0) & ~exact).any() & ~dof.any()
    return constant | never_repeated
