"""The default policy for conditional value at risk (CVaR)."""

import jax.numpy as jnp
from jax import Array

from jaxocba.core.arrays import largest, smallest
from jaxocba.core.statistics import Cells
from jaxocba.policies.base import BuiltinPolicy, static_pytree
from jaxocba.policies.context import Context

_LARGEST_INDEX = 1e37  # It is finite, so that any feasible cell comes before an infeasible one.


@static_pytree
class TailMean(BuiltinPolicy):
    """The policy "tail-mean": Neyman allocation among the best decisions of the tail's scenarios.

    Under `CVaR`, the threshold is the current estimate of the value at risk, and the means beyond
    it matter, not only their side. A cell that is z standard errors away from being the best
    decision of a scenario in the tail has the index

        m (1 + z² / 4)² / s.

    The pick has the lowest index, and the score is -index / w. So cells with z = 0 get samples in
    proportion to w s. The discount for the others is a heuristic, and was set by hand. A cell's
    terms are its `Cells`.

    Attributes:
        upper: True if the problem has `best="max"`, and False if it has `best="min"`. A policy sees
            the outputs of the latter negated, so their tail lies below the threshold. A subclass
            that is a dataclass must declare this field too.
    """

    def __init__(self, upper: bool) -> None:
        self.upper = upper

    def choose(self, terms: Cells, context: Context) -> tuple[Array, Array]:
        """The score -index / w of the decision with the lowest index, and that decision."""
        best, _ = largest(jnp.where(context.feasible, terms.margin, -jnp.inf))
        behind_best = best - terms.margin
        if self.upper:
            gap = behind_best + jnp.maximum(-best, 0)
        else:
            # One decision above the threshold keeps a scenario out, so only the best one matters.
            gap = jnp.where(best < 0, behind_best, jnp.where(behind_best > 0, jnp.inf, best))
        discount = 1 + terms.samples * gap**2 / (4 * terms.variance)
        index = terms.samples * discount**2 / jnp.sqrt(terms.variance)
        index = jnp.where(terms.variance > 0, jnp.minimum(index, _LARGEST_INDEX), _LARGEST_INDEX)
        lowest, pick = smallest(jnp.where(context.feasible, index, jnp.inf))
        return -lowest / context.weight, pick
