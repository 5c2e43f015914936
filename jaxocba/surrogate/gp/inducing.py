"""Choosing the inducing cells and the knots, so that they cover where the samples are."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxocba._xla.threefry import KeyData
from jaxocba.surrogate import random
from jaxocba.surrogate.gp.kernel import (
    JITTER,
    CellIndex,
    Hyperparameters,
    Inputs,
    inducing_covariance,
)

_CANDIDATES_PER_POINT = 4
_UNSAMPLED_SHARE = 0.1  # Every cell counts as having this share of the mean count, besides its own.
_MOST_KNOTS = 24


class Candidates(NamedTuple):
    """A random subset of the cells, and the square roots of their counts."""

    cells: CellIndex
    weights: Array


def candidates(counts: Array, feasible: Array, inducing: int, key_data: KeyData) -> Candidates:
    """Cells drawn without replacement, in proportion to their `counts` [n, k].

    This is the method of Efraimidis and Spirakis (2006), with exponential keys.
    """
    weights = (counts + _UNSAMPLED_SHARE * counts.mean() * feasible).ravel()
    priority = weights / random.exponential(key_data, 0, weights.shape)
    _, chosen = lax.top_k(priority, min(_CANDIDATES_PER_POINT * inducing, len(weights)))
    return Candidates(CellIndex(*jnp.divmod(chosen, counts.shape[1])), jnp.sqrt(weights[chosen]))


def select(theta: Hyperparameters, inputs: Inputs, among: Candidates, count: int) -> CellIndex:
    """Greedy variance selection (Burt, Rasmussen and van der Wilk, 2020), with weights.

    Each step takes the candidate whose weight times its variance, given those already taken, is
    the largest. That is a pivoted Cholesky factorisation.
    """
    covariance = inducing_covariance(theta, inputs, among.cells)
    size = len(covariance)
    count = min(count, size)

    def step(turn: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factor, variance, pivots = state
        taken = jnp.isneginf(variance)
        pivot = lax.argmax(jnp.where(taken, -1, variance.clip(min=0) * among.weights), 0, jnp.int32)
        scale = jnp.sqrt(jnp.maximum(variance[pivot], JITTER * covariance[pivot, pivot]))
        row = (covariance[pivot] - factor[:, pivot] @ factor) / scale
        variance = (variance - row**2).at[pivot].set(-jnp.inf)
        return factor.at[turn].set(row), variance, pivots.at[turn].set(pivot)

    factor, pivots = jnp.zeros((count, size), covariance.dtype), jnp.zeros(count, jnp.int32)
    *_, pivots = lax.fori_loop(0, count, step, (factor, jnp.diag(covariance), pivots))
    return CellIndex(among.cells.scenario[pivots], among.cells.decision[pivots])


def knots(features: Array) -> Array:
    """All the decisions [e, k] if they are few. Otherwise some, by farthest-point traversal."""
    if features.shape[1] <= _MOST_KNOTS:
        return jnp.arange(features.shape[1], dtype=jnp.int32)

    def step(distance: Array, _: None) -> tuple[Array, Array]:
        farthest = lax.argmax(distance, 0, jnp.int32)
        to_it = ((features - features[:, farthest, None]) ** 2).sum(axis=0)
        return jnp.minimum(distance, to_it), farthest

    return lax.scan(step, jnp.full_like(features[0], jnp.inf), length=_MOST_KNOTS)[1]
