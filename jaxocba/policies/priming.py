"""A wrapper that lets any policy run on a growing set of sampled scenarios."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxocba.core.arrays import smallest
from jaxocba.core.problem import PyTree
from jaxocba.core.statistics import Cells
from jaxocba.policies.base import Policy, describe, uses_key
from jaxocba.policies.context import Context


class Priming(NamedTuple):
    """A policy that first gives each new scenario its initial samples.

    While a cell has fewer than `initial` samples, its scenario scores +inf and picks its least
    sampled cell. A scenario that has not been drawn yet has the weight 0, and scores -inf. In every
    other scenario `policy` decides, with a weight of 1.
    """

    policy: Policy
    initial: Array

    @property
    def uses_key(self) -> bool:
        return uses_key(self.policy)

    def describe(self, cell: Cells) -> tuple[Array, PyTree]:
        return cell.samples, describe(self.policy, cell)

    def choose(self, terms: tuple[Array, PyTree], context: Context) -> tuple[Array, Array]:
        samples, own_terms = terms
        fewest, least_sampled = smallest(samples)
        score, pick = self.policy.choose(own_terms, context._replace(weight=jnp.ones_like(fewest)))
        is_new = fewest < jnp.asarray(self.initial, fewest.dtype)
        score_if_new = jnp.where(context.weight > 0, jnp.inf, -jnp.inf)
        return jnp.where(is_new, score_if_new, score), jnp.where(is_new, least_sampled, pick)
