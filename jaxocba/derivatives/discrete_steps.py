"""A search of a function's jaxpr for discrete steps between its parameters and its output.

A pathwise derivative is biased if the output jumps as a parameter moves, and JAX gives no sign of
that. This module is a forward data-flow analysis that finds the operations that could cause a jump.

A *step* makes something discrete of a value that depends on the differentiated inputs: it is a
comparison, a rounding, a cast or an index. It need not make the output jump, as
`where(x > 0, x, 0)` shows. But its two branches can agree wherever it switches only if they depend
on whatever decides the switch. Call a random draw or a differentiated input a *source*. A step does
make a jump if it reads a source that reaches the output by no continuous path, as the draw in
`where(uniform(key) < p, 1, 0)`.

A jaxpr of an unfamiliar form raises an error, which the caller turns into a warning.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba._xla.jaxprs import (
    Atom,
    Equation,
    Jaxpr,
    is_literal,
    opened,
    replace_equations,
    scan_arity,
    subjaxprs,
)

# These primitives are steps although their output is a float.
_PIECEWISE_CONSTANT = {"floor", "ceil", "round", "sign"}
# These have a derivative that may not describe their output. The values are for messages.
_SUSPECT = {
    "rem": "a remainder",
    "atan2": "arctan2",
    "stop_gradient": "stop_gradient",
    "custom_jvp_call": "a custom derivative",
    "custom_vjp_call": "a custom derivative",
}
# Messages give these steps another name than their primitive's.
_LABELS = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to"), "a comparison"),
    **dict.fromkeys(("convert_element_type", "bitcast_convert_type"), "a cast to a discrete type"),
}

# An equation is identified by its index at each level of nesting, and input i by (-1, i).
Position = tuple[int, ...]


class Steps(NamedTuple):
    """What lies between the differentiated inputs and the output.

    Attributes:
        jumps: The names of the steps that make the output jump.
        suspects: The names of all operations that may make it jump, or hide a part of its slope.
        unsafe_to_probe: Whether it is unsafe to try the function at other inputs, because it calls
            out of JAX, or has a loop whose end depends on them.
    """

    jumps: list[str]
    suspects: list[str]
    unsafe_to_probe: bool


class _Dependence(NamedTuple):
    """What a value depends on.

    Attributes:
        on_parameters: Whether it depends on a differentiated input at all.
        sources: The sources that reach it by a continuous path.
        steps: The pairs (name, source) of each step on the way and each source that the step read.
            Every step or suspect operation also has a pair (name, None).
    """

    on_parameters: bool = False
    sources: frozenset[Position] = frozenset()
    steps: frozenset[tuple[str, Position | None]] = frozenset()

    def after_step(self, name: str) -> "_Dependence":
        if not self.on_parameters:
            return self
        return _Dependence(steps=self.steps | {(name, source) for source in (None, *self.sources)})

    def after_suspect(self, name: str) -> "_Dependence":
        return self._replace(steps=self.steps | {(name, None)})


def _union(*parts: _Dependence) -> _Dependence:
    return _Dependence(
        on_parameters=any(part.on_parameters for part in parts),
        sources=frozenset().union(*(part.sources for part in parts)),
        steps=frozenset().union(*(part.steps for part in parts)),
    )


class _Scope(NamedTuple):
    """Where an equation is, and the function of `jax.random` that it is a part of, if any."""

    position: Position = ()
    sampler: str | None = None

    def enter(self, index: int) -> "_Scope":
        return self._replace(position=(*self.position, index))


def find_steps(jaxpr: Jaxpr, differentiated: Sequence[bool]) -> Steps:
    """Find the steps in `jaxpr`. `differentiated` is a mask over its last inputs."""
    inputs = [
        _Dependence(on_parameters=True, sources=frozenset({(-1, i)})) if moves else _Dependence()
        for i, moves in enumerate(differentiated)
    ]
    interpreter = _Interpreter()
    output = _union(*interpreter.run(jaxpr, inputs, _Scope()))
    jumps = {name for name, source in output.steps if source and source not in output.sources}
    suspects = {name for name, _ in output.steps}
    return Steps(
        jumps=sorted(jumps), suspects=sorted(suspects), unsafe_to_probe=interpreter.unsafe_to_probe
    )


class _Interpreter:
    """An evaluator of jaxprs on dependences instead of arrays. Loops run to a fixed point."""

    def __init__(self) -> None:
        self.unsafe_to_probe = False

    def run(self, jaxpr: Jaxpr, inputs: list[_Dependence], scope: _Scope) -> list[_Dependence]:
        """Evaluate `jaxpr` given its last inputs. Any before those are constants."""
        jaxpr = opened(jaxpr)
        variables = [*jaxpr.constvars, *jaxpr.invars]
        known = dict(zip(reversed(variables), reversed(inputs), strict=False))

        def read(atoms: Sequence[Atom]) -> list[_Dependence]:
            return [_Dependence() if is_literal(x) else known.get(x, _Dependence()) for x in atoms]

        for index, equation in enumerate(jaxpr.eqns):
            name = equation.primitive.name
            operands = read(equation.invars)
            results = self._equation(equation, operands, scope.enter(index))
            if "callback" in name or name == "debug_print":
                self.unsafe_to_probe = True
            if name in _SUSPECT and _union(*operands).on_parameters:
                results = [result.after_suspect(_SUSPECT[name]) for result in results]
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _equation(
        self, equation: Equation, operands: list[_Dependence], scope: _Scope
    ) -> list[_Dependence]:
        name = equation.primitive.name
        inner = list(subjaxprs(equation))
        if name == "scan":
            return self._scan(equation, operands, scope)
        if name == "while":
            return self._while(equation, operands, scope)
        if name == "cond":
            index, *args = operands
            branches = [self.run(branch, args, scope.enter(i)) for i, branch in enumerate(inner)]
            return [_union(index, *results) for results in zip(*branches, strict=True)]
        # Any other equation with one subjaxpr of its own arity is a call, such as `jit`.
        arities = [(len(jaxpr.invars), len(jaxpr.outvars)) for jaxpr in inner]
        if arities == [(len(operands), len(equation.outvars))]:
            called = str(equation.params.get("name"))  # `jax.random.gamma` calls `_gamma`.
            if scope.sampler is None and called.startswith("_") and hasattr(jax.random, called[1:]):
                scope = scope._replace(sampler=f"jax.random.{called[1:]}")
            return self.run(inner[0], operands, scope)
        return _operation(equation, operands, scope)

    def _scan(
        self, equation: Equation, operands: list[_Dependence], scope: _Scope
    ) -> list[_Dependence]:
        body = next(subjaxprs(equation))
        num_consts, num_carry = scan_arity(equation)
        consts = operands[:num_consts]
        carry = operands[num_consts : num_consts + num_carry]
        scanned = operands[num_consts + num_carry :]
        while True:
            results = self.run(body, [*consts, *carry, *scanned], scope)
            updated = list(map(_union, carry, results))
            if updated == carry:
                return [*carry, *results[num_carry:]]
            carry = updated

    def _while(
        self, equation: Equation, operands: list[_Dependence], scope: _Scope
    ) -> list[_Dependence]:
        params = equation.params
        num_consts = params["cond_nconsts"] + params["body_nconsts"]
        cond_consts = operands[: params["cond_nconsts"]]
        body_consts = operands[params["cond_nconsts"] : num_consts]
        carry = operands[num_consts:]
        while True:
            [condition] = self.run(params["cond_jaxpr"], cond_consts + carry, scope.enter(0))
            results = self.run(params["body_jaxpr"], body_consts + carry, scope.enter(1))
            updated = list(map(_union, carry, results))
            if updated == carry:
                if condition.steps:
                    self.unsafe_to_probe = True
                return [_union(value, condition) for value in carry]
            carry = updated


def _operation(equation: Equation, operands: list[_Dependence], scope: _Scope) -> list[_Dependence]:
    """Evaluate an equation that is not looked into, so that each result depends on each operand."""
    name = equation.primitive.name
    merged = _union(*operands)
    is_draw = any(map(_is_key, equation.invars)) and not any(map(_is_key, equation.outvars))
    if is_draw:
        merged = merged._replace(sources=merged.sources | {scope.position})
    if not merged.on_parameters:
        return [merged] * len(equation.outvars)
    if "_prim" in equation.params:  # Later versions of JAX wrap some operations in one primitive.
        name = type(equation.params["_prim"]).__name__.lower()
    label = scope.sampler or _LABELS.get(name, name)
    if name == "sort":  # The first operand comes out continuous, while the others swap places.
        order = _union(*operands[: equation.params["num_keys"]]).after_step(label)
        return [operands[0], *(_union(operand, order) for operand in operands[1:])]
    if "callback" in name or name == "ffi_call":
        merged = merged.after_suspect("a callback")

    def result(variable: Atom) -> _Dependence:
        is_float = jax.dtypes.issubdtype(variable.aval.dtype, jnp.inexact)
        return merged if is_float and name not in _PIECEWISE_CONSTANT else merged.after_step(label)

    return list(map(result, equation.outvars))


def _is_key(atom: Atom) -> bool:
    return jax.dtypes.issubdtype(getattr(atom.aval, "dtype", bool), jax.dtypes.prng_key)


def without_rejection(jaxpr: Jaxpr) -> Jaxpr:
    """Replace the gamma draws in `jaxpr` by approximate ones that are continuous in their shape.

    JAX's gamma sampler jumps where a proposal comes to be rejected, although its implicit
    derivative is unbiased. A numerical search for jumps would report those as faults.
    """

    def replace(equation: Equation) -> Equation:
        log_space = equation.params["log_space"]
        call = jax.jit(lambda keys, shapes: _gamma_proposals(keys, shapes, log_space))
        operands = (jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars)
        [replacement] = jax.make_jaxpr(call)(*operands).eqns
        return replacement.replace(invars=equation.invars, outvars=equation.outvars)

    return replace_equations(jaxpr, {"random_gamma"}, replace)


def _gamma_proposals(keys: Array, shapes: Array, log_space: bool) -> Array:
    """Draw the proposal of Marsaglia and Tsang (2000) for Gamma(a), and never reject it.

    For the shape a + 1 it is d (1 + Z / sqrt(9 d))^3, with d = a + 2/3 and Z standard normal.
    Multiplying by U^(1/a), with U uniform, turns a draw for a + 1 into one for a.
    """

    def log_proposal(key: Array, shape: Array) -> Array:
        normal_key, uniform_key = jax.random.split(key)
        d = shape + 2 / 3
        root = 1 + jax.random.normal(normal_key, shape.shape, shape.dtype) / jnp.sqrt(9 * d)
        minus_log_factor = jax.random.exponential(uniform_key, shape.shape, shape.dtype) / shape
        return jnp.log(d * jnp.abs(root) ** 3) - minus_log_factor

    logs = jax.vmap(log_proposal)(keys.reshape(-1), shapes.reshape(keys.size, -1))
    logs = logs.reshape(shapes.shape)
    return logs if log_space else jnp.exp(logs)
