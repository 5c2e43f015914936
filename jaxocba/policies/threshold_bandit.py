"""An index policy that treats each scenario as a thresholding bandit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxocba.core.arrays import largest
from jaxocba.core.statistics import Cells
from jaxocba.policies.base import BuiltinPolicy, static_pytree
from jaxocba.policies.context import Context

_MOST_EVIDENCE = 1e30  # A cell without variance gets this, so that sums stay finite.


@static_pytree
class ThresholdBandit(BuiltinPolicy):
    """The policy "threshold-bandit": sample the scenario with the lowest index.

    A cell's *evidence* is E = m (Ȳ - τ)² / (2 s²), the normal log likelihood ratio between a mean
    of Ȳ and a mean of τ. If no decision is above the threshold, the scenario's index is the
    smallest E + ln m, and the pick has it. Otherwise the pick is the decision above with the most
    evidence, and the index is its ln m plus the sum of E over all those above. The score is
    ln w - index.

    The term ln m makes it give up on a mean that is too close to call, which OCBA-2S never does.
    It is our own heuristic, and the paper's proof of consistency does not cover it.
    """

    class Terms(NamedTuple):
        """What `describe` gives for a cell, in `ThresholdBandit` and `TailQuantile`.

        Attributes:
            sort_key: E if the cell is above the threshold, and -(E + count_term) otherwise. The
                pick has the largest.
            count_term: what the number of samples adds to the index: ln m, or in `TailQuantile`
                2 ln m.
        """

        sort_key: Array
        count_term: Array

    def describe(self, cell: Cells) -> Terms:
        """The terms of one cell."""
        return index_terms(cell, count_term=jnp.log(cell.samples))

    def choose(self, terms: Terms, context: Context) -> tuple[Array, Array]:
        """The score ln w - index, and the decision with the largest sort key."""
        sort_key = jnp.where(context.feasible, terms.sort_key, -jnp.inf)
        top, pick = largest(sort_key)
        some_above = top >= 0
        evidence_above = jnp.sum(jnp.where(sort_key > 0, sort_key, 0))
        index = jnp.where(some_above, evidence_above + terms.count_term[pick], -top)
        return jnp.log(context.weight) - index, pick


def index_terms(cell: Cells, count_term: Array) -> ThresholdBandit.Terms:
    """The terms of one cell, for the index E + `count_term`."""
    evidence = jnp.minimum(cell.samples * cell.distance / 2, _MOST_EVIDENCE)
    sort_key = jnp.where(cell.above, evidence, -evidence - count_term)
    return ThresholdBandit.Terms(sort_key, count_term)
