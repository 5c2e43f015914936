"""The allocation for VaR, which needs one mean exactly and only the side of all others."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxocba.core.statistics import Cells
from jaxocba.policies.base import Context
from jaxocba.policies.threshold_bandit import Terms, ThresholdBandit


class TailQuantile(NamedTuple):
    """The bandit's index with 2 ln m. The threshold is the current value at risk.

    The scenario on the threshold adds its variance over m to the squared error, so a sample of it
    gains in proportion to 1 / m². A sample of any other gains about exp(-evidence) / m².
    """

    def describe(self, cell: Cells) -> Terms:
        # With rare events the VaR starts at 0, and can leave it only if the cells at 0 are sampled.
        distance = jnp.where(cell.margin == 0, 0, cell.distance)
        return Terms.of(cell._replace(distance=distance), 2 * jnp.log(cell.samples))

    def choose(self, cells: Terms, context: Context) -> tuple[Array, Array]:
        return ThresholdBandit().choose(cells, context)
