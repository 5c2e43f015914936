"""Rewrite a function of short vectors as straight-line code on scalars.

A policy reduces over a scenario's k decisions, and the engines `vmap` it over scenarios. XLA's CPU
backend then transposes and stores every [scenarios, k] intermediate. With each vector replaced by
k scalars, the same `vmap` gives one fused loop that is vectorised across scenarios. Sums also get
a fixed order, so their rounding cannot depend on the batch.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxocba._xla import OFF
from jaxocba._xla.fusion import fence

Value = Any  # an array, or a vector held as a list of scalars

_LONGEST = 32  # past this, compiling costs more than it saves
_ELEMENTWISE = """
    abs add and clamp convert_element_type copy div eq exp exp2 expm1 ge gt integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not or pow reduce_precision rsqrt
    select_n sign sqrt square stop_gradient sub tanh xor
""".split()  # noqa: SIM905
_FOLDS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_SEARCHES = {"argmax": lax.gt, "argmin": lax.lt}


def unrolled(function: Callable[..., Any], k: int) -> Callable[..., Any]:
    """`function`, with its operations on [k] vectors written out. Others run as they are."""

    def rewritten(*args: Any) -> Any:
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        outputs = _evaluate(jaxpr, jax.tree.leaves(args), k)
        return jax.tree.unflatten(jax.tree.structure(shapes), map(_whole, outputs))

    return rewritten if 1 < k <= _LONGEST and "unroll" not in OFF else function


def _whole(value: Value) -> Any:
    return jnp.stack(value) if isinstance(value, list) else value


def _evaluate(closed: ClosedJaxpr, args: Sequence[Value], k: int) -> list[Value]:
    jaxpr, values = closed.jaxpr, {}

    def write(variables: Sequence[Any], results: Sequence[Value]) -> None:
        for variable, x in zip(variables, results, strict=True):
            split = not isinstance(x, list) and jnp.shape(x) == (k,)
            values[variable] = [x[j] for j in range(k)] if split else x

    def read(variables: Sequence[Any]) -> list[Value]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    write([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args])
    for equation in jaxpr.eqns:
        inputs = read(equation.invars)
        if equation.primitive.name == "jit":
            write(equation.outvars, _evaluate(equation.params["jaxpr"], inputs, k))
        else:
            result = _apply(equation, inputs, k)
            write(equation.outvars, result if equation.primitive.multiple_results else [result])
    return read(jaxpr.outvars)


def _apply(equation: JaxprEqn, inputs: list[Value], k: int) -> Value:
    name, params = equation.primitive.name, equation.params

    def bind(*args: Any) -> Any:
        return equation.primitive.bind(*args, **equation.primitive.get_bind_params(params))

    if len(equation.outvars) == 1:
        result: Any = equation.outvars[0].aval
        vector = inputs[0] if inputs and isinstance(inputs[0], list) else None
        if result.shape == (k,):
            columns = [x if isinstance(x, list) else [x] * k for x in inputs]
            plain = all(jnp.ndim(column[0]) == 0 for column in columns)
            if plain and name in _ELEMENTWISE:
                return [bind(*scalars) for scalars in zip(*columns, strict=True)]
            if plain and name == "broadcast_in_dim":
                return columns[0]
            if name == "iota":
                return [jnp.asarray(j, result.dtype) for j in range(k)]
        if vector and result.shape == () and name in _FOLDS:
            return functools.reduce(_FOLDS[name], vector)
        if vector and name in _SEARCHES:
            return fence(_search(vector, _SEARCHES[name]).astype(result.dtype))
        if vector and result.shape == (1,) and name == "dynamic_slice":
            return fence(_lookup(vector, inputs[1]))[None]
    return bind(*map(_whole, inputs))


def _search(vector: list[Any], beats: Callable[[Any, Any], Any]) -> Any:
    best, index = vector[0], jnp.int32(0)
    for j, x in enumerate(vector[1:], 1):
        better = beats(x, best)
        best, index = lax.select(better, x, best), lax.select(better, jnp.int32(j), index)
    return index


def _lookup(vector: list[Any], index: Any) -> Any:
    found = vector[0]
    for j, x in enumerate(vector[1:], 1):
        found = lax.select(index >= j, x, found)
    return found
