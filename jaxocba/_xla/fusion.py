"""A barrier to fusion."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxocba._xla import OFF

T = TypeVar("T")


def fence(tree: T) -> T:
    """The same values, computed once.

    XLA's CPU backend copies cheap operations into every kernel that needs their result, and would
    run the random generator eight times per sample. Older jaxlibs drop `optimization_barrier`
    before they fuse, but no version fuses across a conditional whose predicate it cannot see.
    """

    def conditional(tree: T) -> T:
        true = lax.optimization_barrier(jnp.array(True))
        return lax.cond(true, lambda: tree, lambda: jax.tree.map(jnp.zeros_like, tree))

    if "fence" in OFF:
        return tree
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(tree)
    return lax.platform_dependent(tree, cpu=conditional, default=lambda tree: tree)
