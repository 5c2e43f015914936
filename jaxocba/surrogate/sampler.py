"""A Markov chain on the hyperparameters, with the surface and the effects integrated out.

A transition has two steps, and neither has a step size to tune:

1. Elliptical slice sampling (Murray, Adams and MacKay, 2010) around the Laplace approximation, as
   in Nishihara, Murray and Adams (2014). A poor approximation makes it slower, and does not change
   its stationary distribution.
2. A Metropolis step that proposes one standard deviation afresh from its prior. The log of one that
   may be 0 has a long left tail, which the Laplace approximation lacks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxocba._xla.threefry import KeyData
from jaxocba.core import linalg
from jaxocba.core.arrays import where_tree, zeros_like_result
from jaxocba.surrogate import random
from jaxocba.surrogate.gp.kernel import cholesky
from jaxocba.surrogate.gp.regression import Conditioned, condition
from jaxocba.surrogate.model import Fit

_MOST_PROPOSALS = 12  # in one transition. After these the chain stays where it is.
_DIRECTION, _ANGLES, _PROPOSAL, _CHOICES = range(4)  # the streams of a transition's key


class ChainState(NamedTuple):
    """A point of the chain.

    Attributes:
        position: [p] in coordinates in which the Laplace approximation is standard normal.
        log_ratio: [] the log of the posterior's density over that approximation's.
        theta: [p] the flattened hyperparameters.
        conditioned: the posterior of the surface there.
    """

    position: Array
    log_ratio: Array
    theta: Array
    conditioned: Conditioned


@jax.jit
def state_at(fit: Fit, position: Array) -> ChainState:
    lower = cholesky(fit.mode.curvature)
    theta = fit.mode.theta + linalg.solve_triangular(lower, position, lower=True, trans="T")
    conditioned = condition(ravel_pytree(fit.prior.mean)[1](theta), fit.regression)
    log_density = conditioned.log_likelihood + fit.prior.log_density(theta)
    return ChainState(position, log_density + position @ position / 2, theta, conditioned)


def no_state(fit: Fit) -> ChainState:
    """A placeholder, from which `transition` can only `restart`."""
    return zeros_like_result(state_at, fit, fit.mode.theta)


def transition(
    fit: Fit, state: ChainState, key_data: KeyData, *, restart: Array, stay_at_mode: Array
) -> ChainState:
    """The chain's next state.

    Args:
        restart: [] whether to begin a new chain, at a draw from the Laplace approximation.
        stay_at_mode: [] whether to begin at the mode instead, and never to move.
    """
    state = _slice(fit, state, key_data, restart, stay_at_mode)
    return lax.cond(stay_at_mode, lambda: state, lambda: _redraw_a_scale(fit, state, key_data))


def _slice(
    fit: Fit, state: ChainState, key_data: KeyData, restart: Array, stay_at_mode: Array
) -> ChainState:
    position = jnp.where(restart, 0, state.position)
    direction = jnp.where(stay_at_mode, 0, random.normal(key_data, _DIRECTION, position.shape))
    uniforms = random.uniform(key_data, _ANGLES, (_MOST_PROPOSALS + 2,))
    level = jnp.where(restart, -jnp.inf, state.log_ratio + jnp.log(uniforms[-1]))
    first = jnp.where(restart, jnp.pi / 2, 2 * jnp.pi * uniforms[0])

    class Search(NamedTuple):
        tries: Array
        angle: Array
        low: Array
        high: Array
        proposal: ChainState

    def rejected(search: Search) -> Array:
        accepted = (search.tries > 0) & (search.proposal.log_ratio > level)
        return ~accepted & (search.tries <= _MOST_PROPOSALS) & (restart | ~stay_at_mode)

    def propose(search: Search) -> Search:
        """Try the angle, and shrink the bracket toward the present state, which is at 0."""
        angle = jnp.where(search.tries < _MOST_PROPOSALS, search.angle, 0)
        proposal = state_at(fit, position * jnp.cos(angle) + direction * jnp.sin(angle))
        low, high = (
            jnp.where(angle < 0, angle, search.low),
            jnp.where(angle < 0, search.high, angle),
        )
        tries = search.tries + 1
        return Search(tries, low + (high - low) * uniforms[tries], low, high, proposal)

    search = Search(jnp.int32(0), first, first - 2 * jnp.pi, first, state)
    return lax.while_loop(rejected, propose, search).proposal


def _redraw_a_scale(fit: Fit, state: ChainState, key_data: KeyData) -> ChainState:
    """The proposal is the prior, so it is accepted with the likelihood ratio."""
    (mean, sd), (_, unflatten) = fit.prior.flat(), ravel_pytree(fit.prior.mean)
    places = unflatten(jnp.arange(len(mean), dtype=mean.dtype))
    scales = jnp.append(places.amplitudes, places.effects).astype(jnp.int32)
    which, acceptance = random.uniform(key_data, _CHOICES, (2,))
    chosen = scales[(which * len(scales)).astype(jnp.int32)]
    redrawn = mean[chosen] + sd[chosen] * random.normal(key_data, _PROPOSAL, ())
    theta = state.theta.at[chosen].set(redrawn)
    proposal = state_at(fit, (theta - fit.mode.theta) @ cholesky(fit.mode.curvature))
    gain = proposal.conditioned.log_likelihood - state.conditioned.log_likelihood
    return where_tree(jnp.log(acceptance) < gain, proposal, state)
