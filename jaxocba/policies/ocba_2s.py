"""OCBA-2S: sample the cell with the largest revised probability of sign change (RPSC)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxocba.core.arrays import largest
from jaxocba.core.statistics import Cells
from jaxocba.policies import smooth
from jaxocba.policies.base import BuiltinPolicy, static_pytree
from jaxocba.policies.context import Context
from jaxocba.policies.smooth import Contributions


def inverse_apsc(cells: Cells) -> Array:
    """1 / APSC = 1 + m² (Ȳ - τ)² / s² (equation 7).

    APSC, the approximate probability of sign change, is the one-sided Chebyshev bound on the chance
    that one more sample moves a cell's mean across the threshold.
    """
    return 1 + cells.samples**2 * cells.distance


@static_pytree
class Ocba2S(BuiltinPolicy):
    """OCBA-2S, the policy "ocba-2s" of Wang, Xu, Hu and Chen (2022), and the default.

    It samples the cell that is likeliest to change its scenario's verdict. A cell has
    APSC = 1 / (1 + m² (Ȳ - τ)² / s²) (equation 7). If no decision is above the threshold, each
    cell's RPSC is its APSC (equation 12). Otherwise, with A the set of those above,

        RPSC_j = APSC_j / sum(APSC_l for l in A) * product(APSC_l for l in A)

    for j in A, and 0 for the rest (equations 13 and 14). The pick has the largest RPSC, and the
    score is log(w RPSC), because the product underflows.

    `describe` and `choose` are the rule's hard form, and `priorities` is its smooth form. A
    subclass that overrides only the hard form is refused by `learning.rollout`. One that overrides
    only `priorities` runs as a `SmoothPolicy` everywhere.
    """

    class Terms(NamedTuple):
        """What `Ocba2S.describe` gives for a cell.

        Attributes:
            sort_key: APSC if the cell is above the threshold, and -1 / APSC otherwise. Both grow
                with APSC, and every cell above has a larger one than every cell below. So the pick
                has the largest under equations 12, 13 and 14 alike.
            log_apsc_above: log APSC if the cell is above the threshold, and 0 otherwise.
        """

        sort_key: Array
        log_apsc_above: Array

    def describe(self, cell: Cells) -> Terms:
        """The terms of one cell."""
        inverse = inverse_apsc(cell)
        finite = jnp.minimum(inverse, _huge(inverse))  # -inf is kept for infeasible cells.
        return Ocba2S.Terms(
            sort_key=jnp.where(cell.above, 1 / finite, -finite),
            log_apsc_above=jnp.where(cell.above, -jnp.log(inverse), 0),
        )

    def choose(self, terms: Terms, context: Context) -> tuple[Array, Array]:
        """The scenario's largest log(w RPSC), and the decision that has it."""
        sort_key = jnp.where(context.feasible, terms.sort_key, -jnp.inf)
        top, pick = largest(sort_key)
        # This is the pick's share of the APSC of those above, or its own APSC if none is above.
        sum_above = jnp.sum(jnp.where(sort_key > 0, sort_key, 0))
        factor = jnp.where(top > 0, top / sum_above, -1 / top)
        factor = jnp.where(top == -_huge(top), 0, factor)
        log_product = jnp.sum(jnp.where(context.feasible, terms.log_apsc_above, 0))
        return jnp.log(context.weight * factor) + log_product, pick

    def priorities(self, cells: Cells, context: Context) -> Array:
        """[k] log(w RPSC) of every cell, where `cells.above` may lie between 0 and 1."""
        log_apsc = -jnp.log(inverse_apsc(cells))
        return smooth.priorities(
            above=cells.above,
            if_above=Contributions(own=log_apsc, shared=log_apsc),
            if_below=Contributions(own=log_apsc, shared=jnp.zeros_like(log_apsc)),
            log_apsc=log_apsc,
            power=1.0,
            context=context,
        )


def _huge(like: Array) -> float:
    """A power of two near the largest float, whose reciprocal is still a normal number."""
    return 2.0 ** (jnp.finfo(like.dtype).maxexp - 4)
