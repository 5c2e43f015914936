"""OCBA-2S with corrections that can be learnt."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxocba.core.arrays import largest
from jaxocba.core.statistics import Cells
from jaxocba.policies import smooth
from jaxocba.policies.base import Context
from jaxocba.policies.smooth import Heads

_ZEROS = np.zeros(7, np.float32)
_ZEROS.flags.writeable = False


class _Terms(NamedTuple):
    above: Array  # the cell's own head if it is above the threshold, or else -inf
    below: Array
    shared: Array
    apsc: Array  # 0 below the threshold


class Parametric(NamedTuple):
    """Each field weighs the features of `_features`. With all of them 0 this is OCBA-2S.

    The features depend on a cell's count and standardised margin only, so shifting or scaling the
    outputs and the threshold together changes no choice.
    """

    own_above: Any = _ZEROS
    shared_above: Any = _ZEROS
    own_below: Any = _ZEROS
    # A decision far below must not affect its scenario, so this weighs the fading features only.
    shared_below: Any = _ZEROS[:2]
    dilution: Any = _ZEROS[:1]  # added to the power of equation 14's denominator

    def describe(self, cell: Cells) -> _Terms:
        up, down, log_apsc = self._heads(cell)
        return _Terms(
            above=jnp.where(cell.above, up.own, -jnp.inf),
            below=down.own,
            shared=jnp.where(cell.above, up.shared, down.shared),
            apsc=jnp.where(cell.above, jnp.exp(log_apsc), 0),
        )

    def choose(self, cells: _Terms, context: Context) -> tuple[Array, Array]:
        total = jnp.sum(jnp.where(context.feasible, cells.apsc, 0))
        own = jnp.where(total > 0, cells.above, cells.below)
        top, pick = largest(jnp.where(context.feasible, own, -jnp.inf))
        denominator = (1 + self.dilution[0]) * jnp.log(jnp.where(total > 0, total, 1))
        shared = jnp.sum(jnp.where(context.feasible, cells.shared, 0))
        return top - denominator + shared + jnp.log(context.weight), pick

    def priorities(self, cells: Cells, context: Context) -> Array:
        return smooth.priorities(cells.above, *self._heads(cells), 1 + self.dilution[0], context)

    def _heads(self, cells: Cells) -> tuple[Heads, Heads, Array]:
        log_apsc, features = _features(cells)

        def weigh(weights: Any) -> Array:
            return jnp.asarray(sum(weights[i] * features[i] for i in range(len(weights))))

        up = Heads(log_apsc + weigh(self.own_above), log_apsc + weigh(self.shared_above))
        return up, Heads(log_apsc + weigh(self.own_below), weigh(self.shared_below)), log_apsc


def _features(cells: Cells) -> tuple[Array, list[Array]]:
    """Log APSC, and seven features scaled to about 1. Saved weights depend on this list."""
    m, distance = cells.samples, jnp.minimum(cells.distance, 1e12)
    log_apsc = -jnp.log1p(m * m * distance)
    evidence = m / 2 * jnp.log1p(distance)  # the log likelihood ratio of a t test
    doubt, early = jnp.exp(-evidence), 3 / jnp.sqrt(m)
    return log_apsc, [
        doubt,
        doubt * early,
        jnp.ones_like(m),
        early,
        log_apsc / 2,
        jnp.log(m / 100) / 2,
        -evidence,
    ]
