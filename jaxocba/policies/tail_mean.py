"""The allocation for CVaR, which needs the means in the tail and not only their side."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba.core.arrays import largest, smallest
from jaxocba.core.statistics import Cells
from jaxocba.policies.base import Context


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class TailMean:
    """Sample the tail's leaders in proportion to weight times standard deviation (Neyman).

    Any other cell gets that share divided by (1 + z² / 4)², where it is z standard errors away from
    being such a leader. The threshold is the current value at risk.
    """

    upper: bool  # whether the tail is that of the oriented means

    def choose(self, cells: Cells, context: Context) -> tuple[Array, Array]:
        top, _ = largest(jnp.where(context.feasible, cells.margin, -jnp.inf))
        behind = top - cells.margin
        if self.upper:
            gap = behind + jnp.maximum(-top, 0)
        else:  # the tail is below the threshold, and one decision above it keeps a scenario out
            gap = jnp.where(top < 0, behind, jnp.where(behind > 0, jnp.inf, top))
        doubt = 1 + cells.samples * gap**2 / (4 * cells.variance)
        index = cells.samples * doubt**2 / jnp.sqrt(cells.variance)
        index = jnp.where(cells.variance > 0, jnp.minimum(index, 1e37), 1e37)
        lowest, pick = smallest(jnp.where(context.feasible, index, jnp.inf))
        return -lowest / context.weight, pick
