"""Checks that run only when a value is differentiated, in forward or reverse mode.

Each is an identity function with a custom JVP rule. JAX calls that rule only when it takes a
derivative through the function, and the rule runs the check. That works under `jit` and `vmap` too.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxocba._xla.batching import batch_max
from jaxocba._xla.tracing import is_staging, is_traced
from jaxocba.core.arrays import T
from jaxocba.core.cautions import caution

# A check gets a pytree's values and one mask for each of some nested derivatives, innermost first.
# A mask is a pytree of booleans, which says with respect to which leaves its derivative is taken.
Check = Callable[[Any, tuple[Any, ...]], None]

_NOT_FINITE = (
    "this derivative is NaN or infinite. Either it has overflowed, or the simulator or the policy "
    "has no finite slope somewhere, as sqrt and log at 0, even in a branch that `where` discards: "
    "keep their arguments away from such points"
)


def caution_if(condition: ArrayLike, text: str) -> None:
    """Give a `caution` each time that the computation runs and `condition` holds.

    The condition may be traced. Under `vmap`, it is enough that it holds in one element.
    """
    if not is_traced(condition):
        if not condition:
            return
        caution(text)
        if not is_staging():  # Otherwise later runs of the compiled code must warn too.
            return

    def warn(holds: Any) -> None:
        if holds:
            caution(text)

    anywhere = batch_max(jnp.asarray(condition))
    lax.cond(anywhere, lambda: jax.debug.callback(warn, anywhere), lambda: None)


def checked(tree: T, check: Check) -> T:
    """Return the same values, such that each derivative taken through them calls `check`."""
    return _intercepted(tree, check, on_tangents=list, histories=[()])


def warn_unless_finite(tree: T) -> T:
    """Return the same values, such that a derivative through them warns unless it is finite.

    Reverse mode ends at a function's inputs and forward mode at its outputs, so watch both.
    """
    return _intercepted(tree, check=None, on_tangents=_warn_unless_finite, histories=[()])


def warn_if_differentiated(inputs: Any, name: str) -> None:
    """Warn if a derivative is taken with respect to these inputs of the function `name`.

    It is no error, since the caller may go on to use only its counts, or to stop its gradient.
    """
    text = (
        f"{name} has no useful derivative: it allocates whole samples and counts scenarios. "
        "For the gradient of the answer use `jaxocba.gradient`, or differentiate "
        "`smoothed_probability`. For that by a policy, see `jaxocba.learning`. To hold it fixed, "
        "pass its arguments through `jax.lax.stop_gradient`"
    )
    checked(inputs, lambda *_: caution(text))


def _intercepted(
    tree: T,
    check: Check | None,
    on_tangents: Callable[[list[Array]], list[Array]],
    histories: list[tuple[Any, ...]],
) -> T:
    """The identity on a pytree, with a JVP rule that calls `check` and `on_tangents`.

    Args:
        tree: the values.
        check: called for each derivative, with the masks of the inner ones that it is nested over.
        on_tangents: a linear function, through which the tangents that may be nonzero pass.
        histories: each sequence of masks that a further derivative would extend.
    """
    leaves, structure = jax.tree.flatten(tree)
    traced = [i for i, leaf in enumerate(leaves) if is_traced(leaf)]
    if not traced:
        return tree
    # The rule closes over these, and so they must hold no tracer.
    constants = [None if is_traced(leaf) else leaf for leaf in leaves]

    def rebuild(traced_leaves: Sequence[Any], others: Sequence[Any]) -> Any:
        by_position = dict(zip(traced, traced_leaves, strict=True))
        return jax.tree.unflatten(structure, [by_position.get(i, x) for i, x in enumerate(others)])

    def jvp_rule(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        active = list(map(_may_be_nonzero, tangents))
        if not any(active):
            return list(primals), list(tangents)
        mask = rebuild(active, [False] * len(constants))
        extended = [(*history, mask) for history in histories]
        if check is not None:
            for history in extended:
                check(rebuild(lax.stop_gradient(primals), constants), history)
        # The primal outputs are intercepted again, so that an outer derivative is checked too.
        outputs = jax.tree.leaves(
            _intercepted(rebuild(primals, constants), check, on_tangents, [*histories, *extended])
        )
        pairs = list(zip(tangents, active, strict=True))
        passed = iter(on_tangents([x for x, is_active in pairs if is_active]))
        output_tangents = [next(passed) if is_active else x for x, is_active in pairs]
        return [outputs[i] for i in traced], output_tangents

    identity = jax.custom_jvp(lambda *values: list(values))
    identity.defjvp(jvp_rule, symbolic_zeros=True)
    return rebuild(identity(*(leaves[i] for i in traced)), constants)


def _may_be_nonzero(tangent: Any) -> bool:
    if isinstance(tangent, SymbolicZero) or not jax.dtypes.issubdtype(
        jnp.result_type(tangent), jnp.inexact
    ):
        return False
    return is_traced(tangent) or bool(np.any(np.asarray(tangent)))


def _warn_unless_finite(tangents: list[Array]) -> list[Array]:
    """Return the same tangents, and check their values in forward mode and in reverse mode.

    A linear solve with the identity matrix is the public way to run code on both tangents and
    cotangents.
    """

    def solve(_: Any, values: list[Array]) -> list[Array]:
        caution_if(~jnp.stack([jnp.isfinite(x).all() for x in values]).all(), _NOT_FINITE)
        return values

    return lax.custom_linear_solve(lambda x: x, tangents, solve, symmetric=True)
