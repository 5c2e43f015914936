"""A few numbers by which to know a sweep's problem at each point, and its policies."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxocba import sampling
from jaxocba.arrays import real
from jaxocba.compiling import compiled
from jaxocba.policies.base import Context, Policy, describe
from jaxocba.program import Program
from jaxocba.statistics import Cells
from jaxocba.threefry import Words, fixed_key

_OUTPUTS = 2**16  # at each point: enough to meet an event of rate 1e-4
_ROUNDING = 1e-5


def agree(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two probes [..., 2] are equal but for rounding."""
    return bool((np.abs(a - b) <= _ROUNDING * np.maximum(a, b)[..., 1:]).all())


def _sketch(values: Any) -> Array:
    """[2] a random projection, which any change of sign or order moves, and its scale."""
    x = jnp.nan_to_num(
        jnp.ravel(0 if values is None else values).astype(real()), posinf=0, neginf=0
    )
    top = jnp.abs(x).max()
    x /= jnp.where(top > 0, top, 1)
    return top * jnp.stack(
        [(x * jax.random.normal(fixed_key(), x.shape)).sum(), jnp.sqrt((x**2).sum())]
    )


@compiled()
def problems(make: Program, values: dict[str, Array], initial: Array, root: Words) -> Array:
    """[points, parts, 2]"""

    def one(row: tuple[dict[str, Array], Array]) -> Array:
        problem = make(row[0])
        indices = jnp.arange(max(_OUTPUTS // math.prod(problem.shape), 2))
        outputs = sampling.every_cell(problem, root, indices)
        margins = outputs - sampling.sign(problem.best) * problem.threshold
        noise = outputs - outputs[0]
        parts = margins, noise, problem.threshold, problem.feasible, problem.weights, problem.truth
        return jnp.stack([_sketch(part) for part in parts])

    return lax.map(one, (values, initial))


@compiled(static=1)
def policy(k: int, rule: Policy) -> Array:
    """[2, 2] from its scores and picks in some made-up scenarios."""
    size, margin, variance = jax.random.normal(fixed_key(), (3, 256, k))
    size, variance = jnp.ceil(2 + 20 * jnp.exp(2 * size)), jnp.exp(variance)
    cells = Cells(size, margin, variance, margin**2 / variance, margin > 0, size < 0)

    def choose(cells: Cells) -> tuple[Array, Array]:
        terms = jax.vmap(lambda cell: describe(rule, cell))(cells)
        return rule.choose(terms, Context(jnp.ones(k, bool), cells.variance[0]))

    score, pick = jax.vmap(choose)(cells)
    return jnp.stack([_sketch(jnp.arcsinh(score.astype(real()))), _sketch(pick)])
