"""Top-two Thompson sampling, for the best decision in every scenario. It is a `Rule`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from jaxocba.policies.rule import Table

_LARGEST_Z = 1e3  # It keeps the log probability finite where no variance is left.


class TopTwo(NamedTuple):
    """The policy "top-two": top-two Thompson sampling (Russo, 2020), across scenarios.

    It aims at each scenario's best decision, and ignores the threshold. A cell's mean has the
    posterior N(Ȳ, s² / m), and here a scenario's *leader* is its best in one draw from that. The
    *challenger* is one other cell (i, j) of the table, drawn in proportion to
    w_i P(μ_ij > μ_i,leader). The sample goes to that scenario's leader with the probability `beta`,
    and otherwise to the challenger.

    Russo finds the challenger by drawing again until another decision wins, which takes
    exponentially long as the posterior narrows. The pairwise probabilities need no loop. The two
    agree for one scenario with two decisions.

    Attributes:
        beta: the probability of sampling the leader. Russo shows that 1/2 attains at least half
            the best exponential rate.
    """

    beta: float = 0.5

    def init(self, key: Array, table: Table) -> None:
        """It keeps no state."""

    def allocate(self, key: Array, state: None, table: Table) -> tuple[Array, Array, None]:
        """The scenario and the decision of the next sample."""
        draw_key, challenger_key, coin_key = jax.random.split(key, 3)
        variances = table.variances / jnp.maximum(table.counts, 1)
        draw = table.means + jnp.sqrt(variances) * jax.random.normal(draw_key, variances.shape)
        leaders = jnp.argmax(jnp.where(table.feasible, draw, -jnp.inf), axis=1, keepdims=True)

        gaps = table.means - jnp.take_along_axis(table.means, leaders, axis=1)
        errors = jnp.sqrt(variances + jnp.take_along_axis(variances, leaders, axis=1))
        z = jnp.clip(jnp.nan_to_num(gaps / errors), -_LARGEST_Z, _LARGEST_Z)
        logits = jnp.log(table.weights)[:, None] + log_ndtr(z)
        is_rival = table.feasible & (jnp.arange(gaps.shape[1]) != leaders)
        # If no scenario has a second decision, any feasible cell will do.
        candidates = jnp.where(is_rival.any(), is_rival, table.feasible)
        cell = jax.random.categorical(
            challenger_key, jnp.where(candidates, logits, -jnp.inf).ravel()
        )
        scenario, challenger = jnp.unravel_index(cell, gaps.shape)

        takes_leader = jax.random.bernoulli(coin_key, self.beta)
        return scenario, jnp.where(takes_leader, leaders[scenario, 0], challenger), None
