"""Name the loops and branches of a traced function, and count how often each runs.

A compiled program says how often a `scan` repeats, but not a `while_loop` or a branch of a `cond`.
Those get names that survive in the compiled program's metadata. A name is the position in the tree
of control flow, so it is the same for a job of another size.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxocba._xla import jaxprs
from jaxocba._xla.jaxprs import Equation, Jaxpr

ROOT = "flow"
Counts = dict[str, Any]  # by name, or empty if nothing is being counted


def named(closed: Jaxpr) -> Callable[..., list[Any]]:
    """A function of arrays that computes a closed jaxpr, with its control flow named."""
    return lambda *args: _evaluate(closed, ROOT, {}, *args)[0]


def counting(closed: Jaxpr) -> Callable[..., dict[str, int]]:
    """A function that runs a closed jaxpr, and counts each loop's iterations and branch's runs."""
    zeros = {name: jnp.int32(0) for name in _names(closed, ROOT)}
    run = jax.jit(lambda *args: _evaluate(closed, ROOT, zeros, *args)[1])
    return lambda *args: {name: int(count) for name, count in run(*args).items()}


def _is_data_dependent(equation: Equation) -> bool:
    is_branch = equation.primitive.name == "cond" and not equation.params.get("branches_platforms")
    return is_branch or equation.primitive.name == "while"


def _bodies(equation: Equation) -> Sequence[Jaxpr]:
    """What a GPU would run within an equation."""
    params = equation.params
    if platforms := params.get("branches_platforms"):
        on_gpu = [x is None or "cuda" in x for x in platforms]
        return [params["branches"][on_gpu.index(True)]]
    if "branches" in params:
        return params["branches"]
    return [params[x] for x in ("body_jaxpr", "jaxpr", "call_jaxpr", "call") if x in params]


def _has_control_flow(equation: Equation) -> bool:
    inner = (x for body in _bodies(equation) for x in jaxprs.opened(body).eqns)
    return _is_data_dependent(equation) or any(map(_has_control_flow, inner))


def _with_names(jaxpr: Jaxpr, name: str) -> Iterator[tuple[Equation, str | None]]:
    """Each equation, and its name if it has control flow."""
    numbers = itertools.count()
    for equation in jaxprs.opened(jaxpr).eqns:
        yield equation, f"{name}_{next(numbers)}" if _has_control_flow(equation) else None


def _names(jaxpr: Jaxpr, name: str) -> Iterator[str]:
    for equation, own in _with_names(jaxpr, name):
        if own is not None:
            for number, body in enumerate(_bodies(equation)):
                if _is_data_dependent(equation):
                    yield f"{own}_{number}"
                yield from _names(body, f"{own}_{number}")


def _evaluate(jaxpr: Jaxpr, name: str, counts: Counts, *args: Any) -> tuple[list[Any], Counts]:
    """A jaxpr's outputs, and the counts with this evaluation added."""
    if name in counts:
        counts = counts | {name: counts[name] + 1}
    opened = jaxprs.opened(jaxpr)
    consts = getattr(jaxpr, "consts", [])
    values = dict(zip([*opened.constvars, *opened.invars], [*consts, *args], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [x.val if jaxprs.is_literal(x) else values[x] for x in atoms]

    for equation, own in _with_names(jaxpr, name):
        primitive, operands = equation.primitive, read(equation.invars)
        if own is None:
            with equation.ctx.manager:
                results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
            results = results if primitive.multiple_results else [results]
        else:
            with jax.named_scope(own):
                results, counts = _control_flow(equation, own, counts, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return read(opened.outvars), counts


def _control_flow(
    equation: Equation, name: str, counts: Counts, operands: list[Any]
) -> tuple[list[Any], Counts]:
    kind, params = equation.primitive.name, equation.params
    bodies = [
        functools.partial(_evaluate, body, f"{name}_{number}")
        for number, body in enumerate(_bodies(equation))
    ]
    if kind == "while":
        first = params["cond_nconsts"]
        last = first + params["body_nconsts"]

        def goes_on(carry: tuple[list[Any], Counts]) -> Any:
            # Under `vmap` the condition may have a value for each run.
            return _evaluate(params["cond_jaxpr"], name, {}, *operands[:first], *carry[0])[0][0]

        def iterate(carry: tuple[list[Any], Counts]) -> tuple[list[Any], Counts]:
            new, counts = bodies[0](carry[1], *operands[first:last], *carry[0])
            if params["cond_jaxpr"].out_avals[0].ndim:
                new = [_select(goes_on(carry), *pair) for pair in zip(new, carry[0], strict=True)]
            return new, counts

        return lax.while_loop(lambda x: jnp.any(goes_on(x)), iterate, (operands[last:], counts))
    if kind == "scan":
        first, carried = jaxprs.scan_arity(equation)

        def step(carry: tuple[list[Any], Counts], row: list[Any]) -> tuple[Any, list[Any]]:
            outputs, counts = bodies[0](carry[1], *operands[:first], *carry[0], *row)
            return (outputs[:carried], counts), outputs[carried:]

        start, rows = (operands[first : first + carried], counts), operands[first + carried :]
        options = {x: params[x] for x in ("length", "reverse", "unroll")}
        (end, counts), stacked = lax.scan(step, start, rows, **options)
        return [*end, *stacked], counts
    if _is_data_dependent(equation):
        return lax.switch(operands[0], bodies, counts, *operands[1:])
    return bodies[0](counts, *(operands[1:] if kind == "cond" else operands))


def _select(condition: Any, new: Any, old: Any) -> Any:
    return jnp.where(jnp.expand_dims(condition, range(condition.ndim, new.ndim)), new, old)
