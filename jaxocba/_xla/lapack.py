"""Linear algebra that cannot deadlock on a CPU, because LAPACK gets one matrix at a time.

jaxlib splits a batch of matrices among XLA's threads, and blocks the calling thread until they are
done (`ParallelBatchMap` in its `lapack_kernels.cc`). The caller may itself be one of those threads.
Once as many such calls run together as there are threads, none is left to do the work, and the
process hangs. A single matrix is factorised in the calling thread, which is safe.

A loop in our own code would not do, because a user's `vmap` adds a batch after we are traced. So
each LAPACK operation is wrapped in a primitive of ours, which stays around it under `vmap`, `jvp`
and transposition, and is lowered for a CPU as a loop over the batch. The fallback is JAX's batches.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax

from jaxocba._xla import OFF, jaxprs, unstable
from jaxocba._xla.jaxprs import Equation, Jaxpr

# These primitives of JAX call LAPACK. Each is given with the number of trailing axes of its first
# operand that make up one problem. Any axes before those are the batch.
_CORE_AXES = {
    "cholesky": 2,
    "eig": 2,
    "eigh": 2,
    "geqp3": 2,
    "geqrf": 2,
    "hessenberg": 2,
    "householder_product": 2,
    "lu": 2,
    "ormqr": 2,
    "qr": 2,
    "schur": 2,
    "svd": 2,
    "triangular_solve": 2,
    "tridiagonal": 2,
    "tridiagonal_solve": 1,
}
_WRAPPER_NAME = "one_matrix_at_a_time"


def one_matrix_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap every LAPACK operation in `function(*arrays, **static)`."""

    def wrapped(*arrays: Any, **static: Any) -> Any:
        of_arrays = functools.partial(function, **static)
        if "lapack" in OFF:
            return of_arrays(*arrays)
        closed, shapes = jax.make_jaxpr(of_arrays, return_shape=True)(*arrays)
        leaves = jax.tree.leaves(arrays)
        outputs = unstable.eval_jaxpr(wrap_operations(closed.jaxpr), closed.consts, *leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return wrapped


def wrap_operations(jaxpr: Jaxpr) -> Jaxpr:
    """Return `jaxpr` with every LAPACK operation wrapped."""

    def wrap(equation: Equation) -> Equation:
        if equation.primitive.name == "custom_jvp_call":
            return _with_wrapped_rule(equation)
        params = {"operation": equation.primitive, "options": tuple(equation.params.items())}
        return equation.replace(primitive=_wrapper_p, params=params)

    if "lapack" in OFF or not _calls_lapack(jaxpr):
        return jaxpr
    return jaxprs.replace_equations(jaxpr, {*_CORE_AXES, "custom_jvp_call"}, wrap)


def most_rows(jaxpr: Jaxpr) -> int:
    """Return the rows of the largest matrix in any wrapped operation, or 0 if there is none."""
    rows = [
        equation.invars[0].aval.shape[-_CORE_AXES[equation.params["operation"].name]]
        for equation in jaxprs.equations(jaxpr)
        if equation.primitive.name == _WRAPPER_NAME
    ]
    return max(rows, default=0)


def _calls_lapack(jaxpr: Jaxpr) -> bool:
    return any(equation.primitive.name in _CORE_AXES for equation in jaxprs.equations(jaxpr))


def _with_wrapped_rule(equation: Equation) -> Equation:
    """Wrap the operations of a `custom_jvp` function, such as `slogdet`, and those of its rule.

    The rule is traced only when the function is differentiated, so it is not in the jaxpr.
    """
    body = equation.params["call_jaxpr"]
    if not _calls_lapack(body):
        return equation

    @jax.custom_jvp
    def function(*args: Array) -> list[Array]:
        return unstable.eval_jaxpr(wrap_operations(jaxprs.opened(body)), body.consts, *args)

    def with_original_rule(*args: Array) -> list[Array]:
        alone = equation.replace(invars=replacement.invars, outvars=replacement.outvars)
        return unstable.eval_jaxpr(traced.replace(eqns=[alone]), [], *args)

    function.defjvp(one_matrix_at_a_time(functools.partial(jax.jvp, with_original_rule)))
    traced = jax.make_jaxpr(function)(*(x.aval for x in equation.invars)).jaxpr
    [replacement] = traced.eqns
    return replacement.replace(invars=equation.invars, outvars=equation.outvars)


# The wrapper's parameters are JAX's primitive, `operation`, and its parameters, `options`. Each
# rule of a transformation applies JAX's own rule to the operation, and wraps what that produces.


def _unwrapped(*args: Any, operation: Any, options: Any) -> list[Array]:
    outputs = operation.bind(*args, **dict(options))
    return list(outputs) if operation.multiple_results else [outputs]


def _abstract_eval(*avals: Any, operation: Any, options: Any) -> list[Any]:
    outputs, _effects = operation.abstract_eval(*avals, **dict(options))
    return list(outputs) if operation.multiple_results else [outputs]


def _loop_over_batch(*args: Array, **params: Any) -> list[Array]:
    batch_shape = args[0].shape[: -_CORE_AXES[params["operation"].name]]
    size = math.prod(batch_shape)
    if size <= 1:
        return _unwrapped(*args, **params)
    flat = [x.reshape(size, *x.shape[len(batch_shape) :]) for x in args]
    outputs = lax.map(lambda one: _unwrapped(*one, **params), flat)
    return [x.reshape(*batch_shape, *x.shape[1:]) for x in outputs]


def _batching_rule(
    _axis_data: Any, args: Sequence[Array], in_axes: Sequence[int | None], **params: Any
) -> tuple[list[Array], list[int | None]]:
    if all(axis is None for axis in in_axes):
        outputs = _wrapper_p.bind(*args, **params)
        return outputs, [None] * len(outputs)
    mapped = jax.vmap(functools.partial(_unwrapped, **params), tuple(in_axes))
    outputs = one_matrix_at_a_time(mapped)(*args)
    return outputs, [0] * len(outputs)


def _jvp_rule(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    perturbed = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, unstable.Zero)]

    def jvp(primals: Sequence[Array], tangents: list[Array]) -> Any:
        function = _as_function_of(perturbed, primals, params)
        return jax.jvp(function, [primals[i] for i in perturbed], tangents)

    return one_matrix_at_a_time(jvp)(primals, [tangents[i] for i in perturbed])


def _transpose_rule(cotangents: Sequence[Any], *args: Any, **params: Any) -> list[Array | None]:
    """Transpose a solve, the only linear operation here, in its right-hand side."""
    [cotangent] = cotangents
    *matrix, right_hand_side = args  # A tridiagonal matrix comes as three operands.
    assert unstable.is_undefined_primal(right_hand_side)
    if isinstance(cotangent, unstable.Zero):
        return [None] * len(args)

    def transpose(matrix: list[Array], cotangent: Array) -> Any:
        solve = _as_function_of([len(matrix)], [*matrix, None], params)
        return jax.linear_transpose(solve, cotangent)([cotangent])

    [transposed] = one_matrix_at_a_time(transpose)(matrix, cotangent)
    return [None] * len(matrix) + [transposed]


def _as_function_of(
    positions: list[int], args: Sequence[Any], params: dict[str, Any]
) -> Callable[..., list[Array]]:
    """Return the operation as a function of the operands at `positions`, with `args` elsewhere."""

    def function(*values: Array) -> list[Array]:
        given = dict(zip(positions, values, strict=True))
        return _unwrapped(*(given.get(i, x) for i, x in enumerate(args)), **params)

    return function


def _define_wrapper() -> Any:
    wrapper = unstable.Primitive(_WRAPPER_NAME)
    wrapper.multiple_results = True
    wrapper.def_impl(_unwrapped)  # Outside `jit` an operation runs alone, and cannot deadlock.
    wrapper.def_abstract_eval(_abstract_eval)
    unstable.batching_rules[wrapper] = _batching_rule
    unstable.jvp_rules[wrapper] = _jvp_rule
    unstable.transpose_rules[wrapper] = _transpose_rule
    unstable.register_lowering(wrapper, unstable.lower_fun(_unwrapped))
    unstable.register_lowering(wrapper, unstable.lower_fun(_loop_over_batch), platform="cpu")
    return wrapper


try:
    _wrapper_p = _define_wrapper()
except (AttributeError, TypeError):  # JAX lacks one of those names, or has changed its use.
    OFF.add("lapack")
