"""From the scenarios that were simulated to those that the question is about.

Listed scenarios are all that there are. Sampled ones stand for their distribution, and each
posterior draw weights them by the Bayesian bootstrap (Rubin, 1981). A run may also have drawn many
*extra* scenarios that it never simulates. They cut the sampling error wherever the surface explains
the means:

- For a measure of the best means, the extra scenarios are sorted by their predicted best mean, and
  cut into strata. A stratum's middle scenario represents it. In each draw it gets that draw's
  surface, and the random effects of a simulated scenario chosen at random. This is Duan's (1983)
  smearing, which does not need the effects to be normal.
- For an average, the predicted means are a control variate: their average over the extra scenarios
  is added, and that over the simulated ones is subtracted (Angelopoulos et al., 2023).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxocba._xla.threefry import KeyData
from jaxocba.core.arrays import real
from jaxocba.interfaces.question import Question
from jaxocba.measures.totals import Totals, totals
from jaxocba.surrogate import random
from jaxocba.surrogate.gp.draws import Means
from jaxocba.surrogate.gp.kernel import SurfaceKernel
from jaxocba.surrogate.model import Fit

_LEAST_STRATA = 2048
_BLOCKS = 64  # The bootstrap of an average weights the extra scenarios in this many blocks.
_WEIGHTS, _BLOCK_WEIGHTS, _DONORS = range(3)  # the streams of a draw's key


class Extra(NamedTuple):
    """What the posterior mean surface says of the extra scenarios.

    Attributes:
        representatives: [d, strata] the features of each stratum's middle scenario.
        blocks: [blocks] the totals of the surface in each block.
        simulated: [n, k] the surface in the simulated scenarios.
    """

    representatives: Array
    blocks: Totals
    simulated: Array


def predict_extra(question: Question, fit: Fit, features: Array) -> Extra | None:
    """Predict the extra scenarios [d, extra], if there are any."""
    if not question.scenarios.extra:
        return None
    d, count = features.shape
    blocks = min(_BLOCKS, count)
    size = count // blocks

    def predict(block: Array) -> tuple[Array, Totals]:
        means = fit.mode.surface(block).T
        even = jnp.full(size, 1 / size, real())
        return means.max(axis=0), totals(means, jnp.ones(means.shape, bool), even)

    used = features[:, : blocks * size]
    best, by_block = lax.map(predict, used.reshape(d, blocks, size).swapaxes(0, 1))
    edges = _edges(question)
    middles = jnp.argsort(best.ravel())[(edges[:-1] + edges[1:]) // 2]
    return Extra(used[:, middles], by_block, fit.mode.surface(fit.regression.inputs.scenarios))


def probabilities(question: Question, key_data: KeyData | None = None) -> Array:
    """[n] of the simulated scenarios. If they are sampled, a draw's key gives its bootstrap."""
    scenarios = question.scenarios
    weights = jnp.ones(scenarios.size, real())
    if scenarios.weights is not None:
        weights *= scenarios.weights / jnp.max(scenarios.weights)
    elif scenarios.grows and key_data is not None:
        weights = random.exponential(key_data, _WEIGHTS, (scenarios.size,))
    return weights / weights.sum()


def stratum_weights(question: Question, key_data: KeyData) -> Array:
    """[strata] bootstrap weights. A stratum of c scenarios gets the mean c and the variance c."""
    sizes = np.diff(_edges(question)).astype(real())
    return sizes + np.sqrt(sizes) * (random.exponential(key_data, _WEIGHTS, sizes.shape) - 1)


def best_of_strata(
    question: Question, extra: Extra, kernel: SurfaceKernel, draws: Means, keys: KeyData
) -> Array:
    """[draws, strata] the representatives' best means. Each draw has one of the `keys`."""

    def borrowed(effects: Array, key_data: KeyData) -> Array:
        cumulative = jnp.cumsum(probabilities(question, random.fold_in(key_data, _DONORS)))
        points = random.uniform(key_data, _DONORS, extra.representatives.shape[1:])
        return effects[jnp.searchsorted(cumulative[:-1], points)]

    surface = kernel.table(extra.representatives, draws.coefficients)
    return (surface + jax.vmap(borrowed)(draws.effects, keys)).max(axis=2)


def averaged(
    question: Question, extra: Extra | None, means: Array, feasible: Array, key_data: KeyData
) -> Totals:
    """One draw's totals, from its `means` [n, k] in the simulated scenarios."""
    weights = probabilities(question, key_data)
    found = totals(means.T, feasible.T, weights)
    if extra is None:
        return found
    predicted = totals(extra.simulated.T, feasible.T, weights)
    by_block = random.exponential(key_data, _BLOCK_WEIGHTS, extra.blocks.best.shape)
    by_block /= by_block.sum()
    return jax.tree.map(lambda x, y, many: x - y + by_block @ many, found, predicted, extra.blocks)


def _edges(question: Question) -> np.ndarray:
    """The ranks at which the strata meet. They are closest in the tails, where measures look."""
    count = question.scenarios.extra
    count -= count % min(_BLOCKS, count)
    strata = max(_LEAST_STRATA, 2 * question.scenarios.size)
    edges = count * np.sin(np.linspace(0, np.pi / 2, strata + 1)) ** 2
    return np.unique(np.round(edges).astype(np.int32))
