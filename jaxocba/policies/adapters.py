"""The wrappers with which `resolve` turns whatever a user passes into a pytree with `choose`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba.core.arrays import largest
from jaxocba.core.problem import PyTree
from jaxocba.core.statistics import Cells
from jaxocba.policies.base import Policy, SmoothPolicy, describe
from jaxocba.policies.context import Context


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """A function, or a policy object that is no pytree, as a pytree without leaves."""

    policy: Any

    def describe(self, cell: Cells) -> PyTree:
        return describe(self.policy, cell)

    def choose(self, terms: PyTree, context: Context) -> tuple[Array, Array]:
        return getattr(self.policy, "choose", self.policy)(terms, context)

    @property
    def priorities(self) -> Callable[[Cells, Context], Array]:
        """The policy's own method. As a property, it exists only if the policy has one."""
        return self.policy.priorities


class Called(NamedTuple):
    """A callable pytree, such as a neural network, whose call is its `choose`."""

    function: Any

    def describe(self, cell: Cells) -> PyTree:
        return describe(self.function, cell)

    def choose(self, terms: PyTree, context: Context) -> tuple[Array, Array]:
        return self.function(terms, context)


class Greedy(NamedTuple):
    """A `SmoothPolicy` as a `Policy`: the score is the highest priority, and the pick has it."""

    smooth: SmoothPolicy

    def priorities(self, cells: Cells, context: Context) -> Array:
        priorities = self.smooth.priorities(cells, context)
        if (shape := getattr(priorities, "shape", None)) != context.feasible.shape:
            raise TypeError(f"priorities must give one value per decision, not the shape {shape}")
        return priorities

    def choose(self, cells: Cells, context: Context) -> tuple[Array, Array]:
        cells = cells._replace(above=cells.above.astype(cells.margin.dtype))
        return largest(jnp.where(context.feasible, self.priorities(cells, context), -jnp.inf))


class HardOnly(NamedTuple):
    """A policy without its inherited `priorities`, which no longer match its `choose`."""

    policy: Policy

    def describe(self, cell: Cells) -> PyTree:
        return describe(self.policy, cell)

    def choose(self, terms: PyTree, context: Context) -> tuple[Array, Array]:
        return self.policy.choose(terms, context)
