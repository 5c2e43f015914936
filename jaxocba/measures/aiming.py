"""Where the surrogate's next samples go."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba.core.arrays import real
from jaxocba.inference.surrogate import witness
from jaxocba.inference.surrogate.data import ratio
from jaxocba.inference.surrogate.leeway import scatter
from jaxocba.inference.surrogate.model import Draws, Fit, Inputs
from jaxocba.measures.certainty import Question

_EVEN = 0.05  # the least share for the cells with the fewest samples
_AFFORDABLE = 5  # samples a cell, from which that share grows until every cell has `_ENOUGH`
_ENOUGH = 8
_WITNESS = 0.5  # of the rest, for each side of the threshold that the outputs do not yet show
_TAIL = 0.7  # of the rest, for the tail itself if the measure averages it


def even(inputs: Inputs) -> Array:
    """[n, k] the first stage's shares."""
    return (inputs.feasible / inputs.feasible.sum().astype(real())).T


def shares(question: Question, inputs: Inputs, fit: Fit, draws: Draws, threshold: Array) -> Array:
    """[n, k] a cell's is the chance that it wins, times the chance that its scenario does not."""
    size, weights = fit.moments.size.T.astype(real()), question.scenarios.weights
    useful = inputs.feasible & ~fit.exact
    useful = jnp.where(useful.any(), useful, inputs.feasible)
    worth = useful * (1 if weights is None else weights / jnp.max(weights))

    aim = fit.frame.inward(question.sense.orient(threshold))
    margins = draws.best - aim
    wins = jax.nn.sigmoid(margins / (0.3 * scatter(draws.best) + 1e-30))  # since draws are few
    leads = draws.leader == jnp.arange(len(size))[:, None, None]
    doubt = (leads * wins).mean(axis=1) * (1 - wins.mean(axis=0))
    wanted = _scaled(worth * jnp.where(doubt > 1e-4, doubt, 0))
    if question.measure.averages:
        tail = (leads * (0.5 + question.sense.orient(wins - 0.5))).mean(axis=1)
        wanted += _TAIL * (_scaled(worth * tail * jnp.sqrt(fit.noise.variance)) - wanted)
    if question.measure.counts:
        telling = useful * witness.claims(fit.mean - aim, fit.noise.variance, inputs.feasible) ** 2
        parts = _WITNESS * jnp.clip(1 - fit.witness.z / (2 * witness.SHOWN), 0, 1)
        wanted += sum(part * (_scaled(x) - wanted) for part, x in zip(parts, telling, strict=True))

    needy = jnp.mean(jnp.maximum(1 - size / _ENOUGH, 0), where=useful)
    spare = (size.sum() / useful.sum() - _AFFORDABLE) / 10
    aimed = 1 - jnp.maximum(jnp.minimum(spare, needy / 2), _EVEN)
    if question.measure.averages:  # one unseen cell can move an average far, but a count by one
        aimed = jnp.minimum(aimed, 1 - 0.6 * jnp.sqrt(jnp.mean(size == 0, where=useful)))
    # A stage adds about half, and at most triples a cell's samples, lest one stray draw take all.
    most, given = (2 * size + 4) / (size.sum() / 2), jnp.zeros_like(size)
    for _ in range(3):
        given = jnp.minimum(given + (aimed - given.sum()) * _scaled(wanted * (given < most)), most)
    fewest = jnp.min(size, where=useful, initial=jnp.inf)
    given += (1 - given.sum()) * _scaled(useful * ((fewest + 2) / (size + 2)) ** 4)
    return jnp.where(jnp.isfinite(given).all(), _scaled(given).T, even(inputs))


def _scaled(x: Array) -> Array:
    return ratio(x, x.sum())
