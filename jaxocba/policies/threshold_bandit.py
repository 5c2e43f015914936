"""A thresholding-bandit rule. Unlike OCBA-2S, it gives up on a mean too close to call."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxocba.core.arrays import largest
from jaxocba.core.statistics import Cells
from jaxocba.policies.base import Context


class Terms(NamedTuple):
    """What the bandit keeps of a cell."""

    rank: Array  # the evidence above the threshold, and minus the index below it
    log_samples: Array

    @classmethod
    def of(cls, cell: Cells, log_samples: Array) -> Self:
        evidence = jnp.minimum(cell.samples * cell.distance / 2, 1e30)
        return cls(jnp.where(cell.above, evidence, -evidence - log_samples), log_samples)


class ThresholdBandit(NamedTuple):
    """Sample the lowest index: evidence + ln m, where the evidence is m * distance / 2.

    Where decisions are above the threshold their evidence adds up, and the strongest is sampled.
    """

    def describe(self, cell: Cells) -> Terms:
        return Terms.of(cell, jnp.log(cell.samples))

    def choose(self, cells: Terms, context: Context) -> tuple[Array, Array]:
        rank = jnp.where(context.feasible, cells.rank, -jnp.inf)
        top, pick = largest(rank)
        index = jnp.where(
            top >= 0, jnp.sum(jnp.where(rank > 0, rank, 0)) + cells.log_samples[pick], -top
        )
        return jnp.log(context.weight) - index, pick
