"""PSC-OCBA: the scenario whose leader is likeliest to change sign, and OCBA inside it."""

from typing import NamedTuple

from jax import Array

from jaxocba.core.statistics import Cells
from jaxocba.policies.base import Context
from jaxocba.policies.ocba_2s import inverse_apsc
from jaxocba.policies.selection import Entrant, entrant, ocba_step, standing


class PscOcba(NamedTuple):
    """The score is the leader's APSC."""

    def describe(self, cell: Cells) -> tuple[Entrant, Array]:
        return entrant(cell), 1 / inverse_apsc(cell)

    def choose(self, terms: tuple[Entrant, Array], context: Context) -> tuple[Array, Array]:
        cells, apsc = terms
        field = standing(cells, context.feasible)
        return context.weight * apsc[field.leader], ocba_step(cells, field)
