"""A policy's trainable parameters, apart from its other leaves."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba._xla.leaves import Leaf, leaves_of, merged


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Frozen:
    """All of a policy but its parameters, as a pytree that `jit` takes.

    Attributes:
        arrays: the other arrays, such as keys and counters, by their position among the leaves.
        static: the leaves that are no arrays, each with its position.
        structure: of the whole policy.
    """

    arrays: dict[int, Any]
    static: tuple[tuple[int, Any], ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    def policy(self, parameters: Any) -> Any:
        """The policy with these `parameters`, which are as `split` gives them."""
        return merged(self.structure, self.arrays | dict(self.static), jax.tree.leaves(parameters))


def split(policy: Any) -> tuple[Any, Frozen]:
    """The policy with its parameters as float arrays and None for its other leaves, and those."""
    structure: Any = jax.tree.structure(policy)
    leaves = leaves_of(policy)
    parameters = [jnp.asarray(x.value, float) if _is_parameter(x) else None for x in leaves]
    others = [(i, x) for i, x in enumerate(leaves) if not _is_parameter(x)]
    frozen = Frozen(
        arrays={i: x.value for i, x in others if x.is_array},
        static=tuple((i, x.value) for i, x in others if not x.is_array),
        structure=structure,
    )
    return structure.unflatten(parameters), frozen


def jit_over_parameters(
    function: Callable[[Any, Frozen, Array], Any],
) -> Callable[[Any, Array], Any]:
    """Jit `function(parameters, frozen, key)`, and make it a function of a policy and a key."""
    jitted = jax.jit(function)
    return lambda policy, key: jitted(*split(policy), key)


def _is_parameter(leaf: Leaf) -> bool:
    """Every traced float is. So is a whole number, as in `Mine(doubt=0)`, unless it is Equinox's.

    Keys are not, and nor are unsigned integers, in which Flax counts the keys that it has made.
    """
    if not leaf.is_dynamic:
        return False
    dtype = jax.typeof(leaf.value).dtype
    if jnp.issubdtype(dtype, jnp.floating):
        return True
    is_whole = jnp.issubdtype(dtype, jnp.signedinteger) or jnp.issubdtype(dtype, jnp.bool)
    return is_whole and not leaf.in_equinox
