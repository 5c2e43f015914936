"""A user's JAX simulator, sampler and policy, as checked `Program`s that compiled runs can take."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxocba import precision
from jaxocba.arrays import real
from jaxocba.compiling import own_settings
from jaxocba.policies.base import Context, describe
from jaxocba.problem import Problem
from jaxocba.program import Program, capture
from jaxocba.sampler import Sampled
from jaxocba.statistics import Cells
from jaxocba.threefry import STANDARD, UNROLLED, follows_jax

# Unrolling pays until a simulator has so many draws that compiling them dominates.
_MOST_UNROLLED = 12
_DRAWS = ("random_bits", "random_split", "random_fold_in")


def problem(given: Problem) -> Problem:
    """With a simulator and a sampler that take a key's two words [2] in place of the key."""
    if given.on_host:
        given.simulate()  # which explains why it cannot be traced
    for name in ("scenarios", "decisions", "simulate"):
        precision.check(name, getattr(given, name))
    scenarios, tables = given.scenarios, [given.scenarios, given.decisions]
    if isinstance(scenarios, Sampled):
        draw, row = _keyed(scenarios.draw, lambda draw, key: draw(key))
        scenarios, tables = dataclasses.replace(scenarios, draw=draw), tables[1:]
    else:
        row = _row(scenarios)
    simulate, _ = _keyed(given.simulate, _output, row, _row(given.decisions))
    precision.check_arithmetic(simulate, tables)
    return given.replace(simulate=simulate, scenarios=scenarios)


def calls_out(simulate: Program) -> bool:
    """Whether a simulator leaves JAX, so that no sample may be wasted."""
    return any("callback" in equation.primitive.name for equation in simulate.equations())


def _row(table: Any) -> Any:
    def one(column: Any) -> ShapeDtypeStruct:
        kind = jax.typeof(column)
        return ShapeDtypeStruct(kind.shape[1:], kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(one, table)


def _keyed(source: Any, use: Callable[..., Any], *rows: Any) -> tuple[Program, Any]:
    """Traced with the fastest kind of key that suits it. Both kinds give the same bits."""

    def traced(impl: Any) -> tuple[Program, Any]:
        def with_key(source: Any, words: Array, *rows: Any) -> Any:
            return use(source, jax.random.wrap_key_data(words, impl=impl), *rows)

        with own_settings():
            return capture(source, with_key, ShapeDtypeStruct((2,), jnp.uint32), *rows)

    try:
        program, shapes = traced(UNROLLED)
    except Exception:  # `jax.random.poisson` insists on JAX's own keys. A real fault recurs below.
        pass
    else:
        draws = sum(equation.primitive.name in _DRAWS for equation in program.equations())
        if draws <= _MOST_UNROLLED or not follows_jax():
            return program, shapes
    return traced(STANDARD)


def _output(simulate: Any, *args: Any) -> Array:
    output = simulate(*args)
    if not isinstance(output, jax.Array | np.ndarray | np.generic | float | int):
        raise TypeError(f"simulate must return one number, not {type(output).__name__}")
    if jnp.shape(output) != ():
        raise ValueError(f"simulate must return a scalar, not the shape {jnp.shape(output)}")
    if jnp.iscomplexobj(output):
        raise TypeError("simulate must return a real number, not a complex one")
    return jnp.asarray(output).astype(real())


class CapturedPolicy(NamedTuple):
    """A `Policy` made of programs."""

    describe: Program
    choose: Program


class CapturedSmoothPolicy(NamedTuple):
    """A `SmoothPolicy` made of a program."""

    priorities: Program


def policy(rule: Any, k: int) -> CapturedPolicy:
    """For scenarios with `k` decisions."""
    with own_settings():
        described, terms = capture(rule, describe, _cells((), bool))
        terms = jax.tree.map(
            lambda x: ShapeDtypeStruct((k, *x.shape), x.dtype, weak_type=x.weak_type), terms
        )
        chosen, _ = capture(rule, lambda rule, *args: rule.choose(*args), terms, _context(k))
    return CapturedPolicy(described, chosen)


def smooth_policy(rule: Any, k: int) -> CapturedSmoothPolicy:
    """For scenarios with `k` decisions."""
    with own_settings():
        program, _ = capture(
            rule, lambda rule, *args: rule.priorities(*args), _cells((k,), real()), _context(k)
        )
    return CapturedSmoothPolicy(program)


def _cells(shape: tuple[int, ...], above: Any) -> Any:
    return Cells._make(ShapeDtypeStruct(shape, kind) for kind in (*[real()] * 4, above, bool))


def _context(k: int) -> Any:
    return Context._make([ShapeDtypeStruct((k,), bool), ShapeDtypeStruct((), real())])
