"""What a run keeps of its initial stage. Later samples leave only their `Moments`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxocba.core import statistics
from jaxocba.core.statistics import Moments, Prior


class Extreme(NamedTuple):
    """The lowest or the highest output of a cell."""

    value: Array
    ties: Array  # how many outputs had that value


class Pilot(NamedTuple):
    """The initial stage of some cells."""

    moments: Moments
    lean: Array  # see `statistics.add_with_lean`
    low: Extreme
    high: Extreme

    def prior(self, rule: Prior, threshold: Array) -> Prior:
        """One of `VARIANCE_RULES`, filled in from these cells [n, k]."""
        slope = None if rule.slope is None else statistics.pooled_slope(self.moments, self.lean)
        variance = statistics.pooled_variance(self.moments, threshold)
        return Prior(jnp.asarray(rule.weight, variance.dtype), variance, slope)


def empty(shape: tuple[int, ...]) -> Pilot:
    """Of cells that have no samples."""
    moments = statistics.empty(shape)
    extreme = Extreme(moments.anchor, moments.size)
    return Pilot(moments, moments.spread, extreme, extreme)


def add(pilot: Pilot, sample: Array) -> Pilot:
    """Take one more sample into each cell."""

    def extend(extreme: Extreme, beyond: Array) -> Extreme:
        new = beyond | (pilot.moments.size == 0)
        ties = extreme.ties + (sample == extreme.value).astype(jnp.int32)
        return Extreme(jnp.where(new, sample, extreme.value), jnp.where(new, 1, ties))

    return Pilot(
        *statistics.add_with_lean(pilot.moments, pilot.lean, sample),
        extend(pilot.low, sample < pilot.low.value),
        extend(pilot.high, sample > pilot.high.value),
    )
