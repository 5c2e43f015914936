"""OCBA-2S: sample the cell with the largest revised probability of sign change (RPSC)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxocba.core.arrays import largest
from jaxocba.core.statistics import Cells
from jaxocba.policies import smooth
from jaxocba.policies.base import Context
from jaxocba.policies.smooth import Heads


def inverse_apsc(cells: Cells) -> Array:
    """One over the approximate probability of a sign change (equation 7)."""
    return 1 + cells.samples**2 * cells.distance


class _Terms(NamedTuple):
    # APSC above the threshold and -1 / APSC below. Both grow with APSC, and every cell above
    # outranks every cell below, so one argmax finds the pick for equations 12, 13 and 14 alike.
    rank: Array
    log_above: Array  # log APSC above the threshold, 0 below


class Ocba2S(NamedTuple):
    """The score is log RPSC, because the product in equation 14 underflows."""

    def describe(self, cell: Cells) -> _Terms:
        inverse = inverse_apsc(cell)
        finite = jnp.minimum(inverse, _huge(inverse))  # keeps -inf for infeasible cells
        return _Terms(
            rank=jnp.where(cell.above, 1 / finite, -finite),
            log_above=jnp.where(cell.above, -jnp.log(inverse), 0),
        )

    def choose(self, cells: _Terms, context: Context) -> tuple[Array, Array]:
        rank = jnp.where(context.feasible, cells.rank, -jnp.inf)
        top, pick = largest(rank)
        # Equation 14, which is 13 when one decision is above and 12 when none is.
        share = jnp.where(top > 0, top / jnp.sum(jnp.where(rank > 0, rank, 0)), -1 / top)
        share = jnp.where(top == -_huge(top), 0, share)
        log_product = jnp.sum(jnp.where(context.feasible, cells.log_above, 0))
        return jnp.log(context.weight * share) + log_product, pick

    def priorities(self, cells: Cells, context: Context) -> Array:
        """Log RPSC with soft indicators."""
        log_apsc = -jnp.log(inverse_apsc(cells))
        up, down = Heads(log_apsc, log_apsc), Heads(log_apsc, jnp.zeros_like(log_apsc))
        return smooth.priorities(cells.above, up, down, log_apsc, 1.0, context)


def _huge(like: Array) -> float:
    """A power of two near the largest float, whose reciprocal is still a normal number."""
    return 2.0 ** (jnp.finfo(like.dtype).maxexp - 4)
