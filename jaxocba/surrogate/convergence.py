"""Whether Markov chains agree, and how many independent draws they are worth.

Both statistics are those of Gelman et al. (2013, sections 11.4 and 11.5), on split chains.
"""

import jax.numpy as jnp
from jax import Array

from jaxocba.core.arrays import ratio


def r_hat(chains: Array) -> Array:
    """The potential scale reduction of draws [chains, draws]. It is 1 if they are all equal."""
    within, overall = _variances(_halves(chains))
    return jnp.where(overall > 0, jnp.sqrt(overall / within), 1)


def effective_sample_size(chains: Array) -> Array:
    """The number of draws over their autocorrelation time, by Geyer's initial positive sequence."""
    halves = _halves(chains)
    length, (_, overall) = halves.shape[1], _variances(halves)
    lags, times = jnp.arange(length)[:, None], jnp.arange(length)
    steps = halves[:, jnp.minimum(times + lags, length - 1)] - halves[:, None]
    # `jnp.mean(where=)` would sum a broadcast mask, which jaxlib 0.10.2 can get wrong on a CPU.
    squares = jnp.where(times + lags < length, steps**2, 0).sum(axis=(0, 2))
    variogram = squares / (len(halves) * (length - times)).astype(squares.dtype)
    pairs = (1 - ratio(variogram, 2 * overall)).reshape(-1, 2).sum(axis=1)
    time = 2 * jnp.sum(pairs, where=jnp.cumsum(pairs < 0) == 0) - 1
    return chains.size / jnp.where(overall > 0, jnp.maximum(time, 1), 1)


def _halves(chains: Array) -> Array:
    """[2 chains, draws / 2], scaled so that their squares neither overflow nor round."""
    centred = chains - chains[0, 0]
    return ratio(centred, jnp.abs(centred).max()).reshape(2 * len(chains), -1)


def _variances(chains: Array) -> tuple[Array, Array]:
    """The mean variance within a chain, and the estimate of the whole distribution's variance."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, chains.var(axis=1).mean() + chains.mean(axis=1).var(ddof=1)
