"""cOCBA (Gao, Du and Chen, 2019): select the best decision in every scenario."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxocba.core.arrays import settle, smallest
from jaxocba.core.statistics import Cells
from jaxocba.policies.base import Context
from jaxocba.policies.selection import Entrant, entrant, standing


class Cocba(NamedTuple):
    """Sample where the leader is least clearly ahead. The threshold plays no part."""

    def describe(self, cell: Cells) -> tuple[Entrant, Array]:
        return entrant(cell), cell.samples**2 / cell.variance

    def choose(self, terms: tuple[Entrant, Array], context: Context) -> tuple[Array, Array]:
        cells, effort = terms
        leader, rivals, gap2 = standing(cells, context.feasible)
        noise = cells.error2[leader] + cells.error2
        lead, rival = smallest(jnp.where(rivals & (noise > 0), gap2 / noise, jnp.inf))
        behind = settle(effort[leader]) < settle(jnp.sum(jnp.where(rivals, effort, 0)))
        return -lead / context.weight, jnp.where(behind | (lead == jnp.inf), leader, rival)
