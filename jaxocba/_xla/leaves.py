"""Which leaves of a user's pytree are numbers that JAX may trace.

A module of Equinox or Flax may have leaves that are no numbers, such as an activation function.
By Equinox's convention (`equinox.filter_jit`) a module's Python numbers are static too, so that
they can set a shape or a branch.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


class Leaf(NamedTuple):
    """One leaf of a pytree, and whether it is inside an Equinox module."""

    value: Any
    in_equinox: bool

    @property
    def is_array(self) -> bool:
        """Whether it is an array of JAX's or NumPy's, which may be traced or hold keys."""
        return isinstance(self.value, jax.Array | np.ndarray | np.generic)

    @property
    def is_dynamic(self) -> bool:
        """Whether it is traced, so that a new value compiles nothing again."""
        is_number = isinstance(self.value, int | float | complex)
        return self.is_array or (is_number and not self.in_equinox)


def leaves_of(tree: Any) -> list[Leaf]:
    """The leaves, in the order of `jax.tree.leaves`."""
    nodes = jax.tree.leaves(tree, is_leaf=_is_equinox_module)
    return [Leaf(x, _is_equinox_module(node)) for node in nodes for x in jax.tree.leaves(node)]


def dynamic_part(tree: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
    """The dynamic leaves, and a function that rebuilds the tree from other values for them."""
    structure: Any = jax.tree.structure(tree)
    leaves = leaves_of(tree)
    static = {i: leaf.value for i, leaf in enumerate(leaves) if not leaf.is_dynamic}
    dynamic = [leaf.value for leaf in leaves if leaf.is_dynamic]
    return dynamic, functools.partial(merged, structure, static)


def merged(structure: Any, fixed: dict[int, Any], others: Sequence[Any]) -> Any:
    """The tree that has the leaves `fixed` at their positions, and the `others` in the rest."""
    given, places = iter(others), range(structure.num_leaves)
    return structure.unflatten([fixed[i] if i in fixed else next(given) for i in places])


def _is_equinox_module(node: Any) -> bool:
    """This does not import Equinox, which need not be installed."""
    return any(base.__module__.partition(".")[0] == "equinox" for base in type(node).__mro__)
