"""A wrapper that lets any policy run on a growing set of scenarios."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxocba.core.arrays import smallest
from jaxocba.core.statistics import Cells
from jaxocba.policies.base import Context, Policy, describe


class Priming(NamedTuple):
    """Skip scenarios not drawn yet, which have weight 0, and give new ones `initial` samples."""

    policy: Policy
    initial: Array

    def describe(self, cell: Cells) -> tuple[Array, Any]:
        return cell.samples, describe(self.policy, cell)

    def choose(self, cells: tuple[Array, Any], context: Context) -> tuple[Array, Array]:
        fewest, neglected = smallest(cells[0])
        score, pick = self.policy.choose(cells[1], context._replace(weight=jnp.ones_like(fewest)))
        new = fewest < jnp.asarray(self.initial, fewest.dtype)
        urgency = jnp.where(context.weight > 0, jnp.inf, -jnp.inf)
        return jnp.where(new, urgency, score), jnp.where(new, neglected, pick)
