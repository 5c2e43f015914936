"""Walking and rewriting jaxprs.

JAX moves and merges the classes of a jaxpr's parts between versions, so they are recognised here by
their attributes, and the type names below are only for the reader.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, TypeAlias

Jaxpr: TypeAlias = Any  # It may be open or closed.
Equation: TypeAlias = Any
Atom: TypeAlias = Any  # It is a variable or a literal.


def is_literal(atom: Atom) -> bool:
    """Whether an equation's input is a constant, and not a variable."""
    return hasattr(atom, "val")


def is_jaxpr(value: object) -> bool:
    """Whether `value` is a jaxpr, open or closed."""
    return hasattr(value, "eqns")


def opened(jaxpr: Jaxpr) -> Jaxpr:
    """Return the open jaxpr within a closed one, or else `jaxpr` itself."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def subjaxprs(equation: Equation) -> Iterator[Jaxpr]:
    """Yield the open jaxprs in an equation's parameters, such as a loop's body or the branches."""
    for value in equation.params.values():
        for part in value if isinstance(value, tuple) else [value]:
            if is_jaxpr(part):
                yield opened(part)


def equations(jaxpr: Jaxpr) -> Iterator[Equation]:
    """Yield every equation of `jaxpr`, including those of its subjaxprs at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in subjaxprs(equation):
            yield from equations(inner)


def scan_arity(equation: Equation) -> tuple[int, int]:
    """Return how many of a scan's operands are constants, and how many are carried.

    JAX's parameters for these change between versions, so they are read from the ranks: only what
    is scanned over or stacked has one more axis outside the body.
    """
    body = next(subjaxprs(equation))
    num_carry = _count_equal_ranks(equation.outvars, body.outvars)
    return _count_equal_ranks(equation.invars, body.invars) - num_carry, num_carry


def _count_equal_ranks(outer: Sequence[Atom], inner: Sequence[Atom]) -> int:
    return sum(x.aval.ndim == y.aval.ndim for x, y in zip(outer, inner, strict=True))


def replace_equations(
    jaxpr: Jaxpr, primitives: Collection[str], replace: Callable[[Equation], Equation]
) -> Jaxpr:
    """Apply `replace` to every equation, at any depth, whose primitive is named in `primitives`.

    A jaxpr without such an equation is returned as it is, so that JAX's caches still know it.
    """

    def in_equation(equation: Equation) -> Equation:
        if equation.primitive.name in primitives:
            return replace(equation)
        params = {name: in_parameter(value) for name, value in equation.params.items()}
        return equation.replace(params=params)

    def in_parameter(value: Any) -> Any:
        if isinstance(value, tuple) and any(map(is_jaxpr, value)):
            make_tuple = getattr(value, "_make", tuple)  # A named tuple must keep its type.
            return make_tuple(map(in_parameter, value))
        return replace_equations(value, primitives, replace) if is_jaxpr(value) else value

    if not any(equation.primitive.name in primitives for equation in equations(jaxpr)):
        return jaxpr
    if opened(jaxpr) is not jaxpr:
        return jaxpr.replace(jaxpr=replace_equations(jaxpr.jaxpr, primitives, replace))
    return jaxpr.replace(eqns=list(map(in_equation, jaxpr.eqns)))
