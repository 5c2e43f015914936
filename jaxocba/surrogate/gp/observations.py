"""The observed cells, and a loop over them in blocks of whole scenarios."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxocba.core.arrays import T, differentiable_rows
from jaxocba.surrogate.gp.kernel import ResidualKernel

_LEAST_WIDTH = 64
MOST_PER_SCENARIO = 256  # A block's factorisation is cubic in its cells.
_LEAST_VARIANCE = 1e-9  # of a standardised observation, so that exact ones have a likelihood


class Noise(NamedTuple):
    """In scenario i, the noise has the covariance axes diag(variance[i]) axesᵀ.

    Attributes:
        variance: [n, k]
        axes: [k, k] orthonormal columns, or None for the identity: the cells are then independent.
    """

    variance: Array
    axes: Array | None

    def marginal(self) -> Array:
        """[n, k] the variance in each cell."""
        return self.variance if self.axes is None else self.variance @ self.axes.T**2


class Observations(NamedTuple):
    """The data of a regression.

    Attributes:
        values: [n, k] 0 where a cell is not observed.
        noise: of the values.
        observed: [n, k] which cells count.
        order: the flat indices of the observed cells in ascending order, and then n * k repeatedly.
        starts: [n + 1] where each scenario begins in `order`. The last is the number observed.
    """

    values: Array
    noise: Noise
    observed: Array
    order: Array
    starts: Array


class Block(NamedTuple):
    """The observed cells of some consecutive scenarios. The places that are not `filled` pad it."""

    scenario: Array
    decision: Array
    filled: Array

    def read(self, table: Array) -> Array:
        """Its entries of a table [n, k, ...], and 0 in the padding."""
        filled = self.filled.reshape(-1, *[1] * (table.ndim - 2))
        return jnp.where(filled, table[self.scenario, self.decision], 0)

    def write(self, table: Array, values: Array) -> Array:
        """The table [n, k, ...] with its entries replaced."""
        rows = jnp.where(self.filled, self.scenario, len(table))
        return table.at[rows, self.decision].set(values, mode="drop")


def observe(values: Array, noise: Noise, counts: Array) -> Observations:
    """The cells whose `counts` are positive: in each scenario, at most the 256 largest."""
    n, k = counts.shape
    observed = counts > 0
    if k > MOST_PER_SCENARIO:
        scattered = np.random.default_rng(0).random(k)  # so that ties favour no end of a grid
        order = jnp.argsort(-counts - scattered, axis=1)
        observed &= jnp.argsort(order, axis=1) < MOST_PER_SCENARIO
    (order,) = jnp.nonzero(observed.ravel(), size=n * k + _width(k) + 1, fill_value=n * k)
    starts = jnp.pad(jnp.cumsum(observed.sum(axis=1), dtype=jnp.int32), (1, 0))
    return Observations(
        jnp.where(observed, values, 0), noise, observed, order.astype(jnp.int32), starts
    )


def fold(step: Callable[[T, Block], T], start: T, data: Observations) -> T:
    """Apply `step` to each block in turn. The work follows the observed cells, not the table."""
    k = data.values.shape[1]
    width = _width(k)

    def next_block(state: tuple[Array, T]) -> tuple[Array, T]:
        position, carry = state
        cells = lax.dynamic_slice_in_dim(data.order, position, width + 1)
        end = data.starts[cells[-1] // k]  # The scenario of the first cell left out goes with it.
        filled = position + jnp.arange(width, dtype=jnp.int32) < end
        return end, step(carry, Block(*jnp.divmod(jnp.where(filled, cells[:-1], 0), k), filled))

    return lax.while_loop(lambda x: x[0] < data.starts[-1], next_block, (jnp.int32(0), start))[1]


def residual_covariance(kernel: ResidualKernel, noise: Noise, block: Block) -> Array:
    """The block's part of V: random effects plus noise. The padding has the identity."""
    loadings = differentiable_rows(kernel.loadings, block.decision)
    shared, own = loadings @ loadings.T, kernel.nugget
    if noise.axes is None:
        own += kernel.noise_factor * block.read(noise.variance)
    else:
        axes = noise.axes[block.decision]
        shared += kernel.noise_factor * (axes * noise.variance[block.scenario]) @ axes.T
    together = (block.scenario[:, None] == block.scenario) & block.filled[:, None] & block.filled
    variance = shared.at[jnp.diag_indices_from(shared)].get(unique_indices=True)
    jitter = max(32 * jnp.finfo(shared.dtype).eps.item(), 1e-10) * variance
    diagonal = jnp.where(block.filled, own + jitter + _LEAST_VARIANCE, 1)
    return jnp.where(together, shared, 0) + jnp.diag(diagonal)


def _width(k: int) -> int:
    return min(max(k, _LEAST_WIDTH), MOST_PER_SCENARIO)
