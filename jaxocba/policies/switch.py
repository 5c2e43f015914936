"""Several policies as one, so that a single compiled engine serves them all."""

import collections
import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocba.core.problem import PyTree
from jaxocba.core.statistics import Cells
from jaxocba.policies.base import Policy, checked_choice, describe, uses_key
from jaxocba.policies.context import Context

_Slot = tuple[str, int]  # a dtype, and a position among a policy's terms of that dtype


class _Packing(NamedTuple):
    """The pytree structure of one policy's terms, and the slot of each leaf."""

    structure: Any
    slots: tuple[_Slot, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Union:
    """The terms of any one of the policies. They share their storage, as in a C union."""

    values: dict[_Slot, Array]
    packings: tuple[_Packing, ...] = dataclasses.field(metadata={"static": True})


class Switch(NamedTuple):
    """A policy that acts as `policies[which]`, for a traced `which`.

    Under `vmap`, keep `which` unbatched, or every policy runs at every step.
    """

    policies: tuple[Policy, ...]
    which: Array

    @property
    def uses_key(self) -> bool:
        return any(map(uses_key, self.policies))

    def describe(self, cell: Cells) -> _Union:
        packings = tuple(_packing(jax.eval_shape(describe, x, cell)) for x in self.policies)
        # The branches of a switch must return the same structure, so each fills every slot.
        zeros = {slot: jnp.zeros((), dtype=slot[0]) for x in packings for slot in x.slots}

        def branch(policy: Policy, packing: _Packing) -> dict[_Slot, Array]:
            leaves = jax.tree.leaves(describe(policy, cell))
            return zeros | dict(zip(packing.slots, leaves, strict=True))

        branches = [partial(branch, *pair) for pair in zip(self.policies, packings, strict=True)]
        return _Union(lax.switch(self.which, branches), packings)

    def choose(self, terms: _Union, context: Context) -> tuple[Array, Array]:
        def branch(policy: Policy, packing: _Packing) -> tuple[Array, Array]:
            own_terms = packing.structure.unflatten([terms.values[x] for x in packing.slots])
            return checked_choice(policy, own_terms, context)

        pairs = zip(self.policies, terms.packings, strict=True)
        return lax.switch(self.which, [partial(branch, *pair) for pair in pairs])


def _packing(terms: PyTree) -> _Packing:
    leaves, structure = jax.tree.flatten(terms)
    taken = collections.Counter[str]()
    slots = []
    for leaf in leaves:
        slots.append((leaf.dtype.name, taken[leaf.dtype.name]))
        taken[leaf.dtype.name] += 1
    return _Packing(structure, tuple(slots))
