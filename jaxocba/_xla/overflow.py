"""Integer arithmetic that would wrap, found by reading a jaxpr. The fallback is not to look."""

import contextlib
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxocba._xla import OFF
from jaxocba._xla.program import Program

_MOVES = {"abs", "neg", "max", "min", "select_n", "squeeze", "reshape", "broadcast_in_dim"}
_READS = {"convert_element_type", "slice", "dynamic_slice", "gather", "reduce_max", "reduce_min"}


def check_arithmetic(simulate: Program, tables: Any) -> None:
    """Warn if sums or products of integers can overflow. `tables` holds the last arguments."""
    jaxpr, columns = simulate.code.jaxpr, jax.tree.leaves(tables)
    sampled = [None] * (len(jaxpr.constvars + jaxpr.invars) - len(simulate.values) - len(columns))
    if "overflow" not in OFF:
        with contextlib.suppress(AttributeError, KeyError, TypeError):
            _bounds(jaxpr, list(map(_largest, [*simulate.values, *sampled, *columns])))


def _largest(values: Any) -> float | None:
    if isinstance(values, jax.core.Tracer) or values is None:
        return None
    kind = getattr(values, "dtype", type(values))
    signed = jax.dtypes.issubdtype(kind, np.signedinteger)  # unsigned ones wrap on purpose
    return float(np.abs(np.asarray(values, float)).max(initial=0)) if signed else None


def _bounds(jaxpr: Any, inputs: Sequence[float | None]) -> list[float | None]:
    """Follow the largest size of each signed integer, as far as it is known."""
    known = dict(zip(jaxpr.constvars + jaxpr.invars, inputs, strict=True))

    def read(atoms: Any) -> list[Any]:
        return [_largest(x.val) if isinstance(x, Literal) else known.get(x) for x in atoms]

    for equation in jaxpr.eqns:
        name, sizes, output = equation.primitive.name, read(equation.invars), equation.outvars[:1]
        if name == "jit":
            inner = equation.params["jaxpr"]
            results = _bounds(inner.jaxpr, [*map(_largest, inner.consts), *sizes])
            known.update(zip(equation.outvars, results, strict=True))
        elif output and jax.dtypes.issubdtype(output[0].aval.dtype, np.signedinteger):
            size = _bound(equation, sizes)
            if size is not None and size > np.iinfo(output[0].aval.dtype).max + 1:
                warnings.warn(
                    f"the simulator computes integers that may reach {size:.3g}, and would wrap in "
                    f"{output[0].aval.dtype}: give it floats, or set JAX_ENABLE_X64=1",
                    stacklevel=2,
                )
                size = None
            known[output[0]] = size
    return read(jaxpr.outvars)


def _bound(equation: Any, sizes: list[Any]) -> float | None:
    name = equation.primitive.name
    sizes = sizes[:1] if name in _READS else sizes[name == "select_n" :]
    if None in sizes or not sizes:
        return None
    if name in _MOVES or name in _READS:
        return max(sizes)
    terms = equation.invars[0].aval.size / max(equation.outvars[0].aval.size, 1)
    if name in ("reduce_prod", "integer_pow"):
        return float(np.float64(sizes[0]) ** min(equation.params.get("y", terms), 16))
    if name in ("add", "reduce_sum"):
        return sum(sizes) * max(terms, 1)
    if name == "sub":
        return max(sizes)
    return math.prod(sizes) * max(terms, 1) if name in ("mul", "dot_general") else None
