"""The replay of a sweep: a few numbers that summarise what its problem and policies compute.

An array x is summarised by its *sketch*, the pair (z . x, |x|) for a fixed vector z of standard
normal numbers. A change d in x moves the first number by a normal amount with standard deviation
|d|, so even a change of sign or order shows. The second number gives the scale for rounding errors.
A *probe* is a stack of sketches.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxocba._xla.compiling import compiled
from jaxocba._xla.program import Program
from jaxocba._xla.threefry import STANDARD, fixed_key
from jaxocba.core.arrays import real
from jaxocba.core.statistics import Cells
from jaxocba.loop import jax_loop
from jaxocba.loop.captured_policies import CapturedRule
from jaxocba.policies.base import Policy, describe, uses_key
from jaxocba.policies.context import Context
from jaxocba.policies.rule import Table

# This many outputs are drawn at each point of the grid: enough to meet an event of chance 1e-4.
_OUTPUTS = 2**16
_SCENARIOS = 256  # A policy is asked to choose in this many random scenarios.
_TABLES = 256  # A rule is asked to choose in this many random tables, one after another.
_TOLERANCE = 1e-5  # Two sketches agree if they differ by at most this times |x|.


def agree(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two probes [..., 2] differ only by rounding."""
    return bool((np.abs(a - b) <= _TOLERANCE * np.maximum(a, b)[..., 1:]).all())


@compiled()
def of_problems(make: Program, values: dict[str, Array], points: Array) -> Array:
    """Probes [points, 6, 2] of the simulator's outputs, threshold, feasibility, weights and truth.

    Args:
        make: a function from the grid's values at one point to that point's `Case`.
        values: the grid's values at each point.
        points: any array with an entry for each point, since `values` may be empty.
    """

    def at(point: tuple[dict[str, Array], Array]) -> Array:
        run, model, truth, _ = make(point[0])
        threshold = run.question.measure.threshold
        scenarios = run.question.scenarios
        per_cell = max(_OUTPUTS // (scenarios.size * model.simulator.num_decisions), 2)
        outputs = jax_loop.every_cell(run, model, jnp.arange(per_cell))
        # A large offset in the outputs would hide a small change, so only differences are used.
        margins = outputs - run.question.sense.orient(threshold)
        noise = outputs - outputs[0]
        arrays = margins, noise, threshold, scenarios.feasible, scenarios.weights, truth
        return jnp.stack([_sketch(array) for array in arrays])

    return lax.map(at, (values, points))


@compiled()
def of_features(features: Any) -> Array:
    """A probe [2, 2] of the surrogate's features of the scenarios and of the decisions."""
    return jnp.stack([_sketch(jnp.append(x, 0)) for x in (features.scenarios, features.decisions)])


@compiled(static=1)
def of_policy(k: int, policy: Policy) -> Array:
    """A probe [2, 2] of a policy's scores and choices in random scenarios with `k` decisions."""
    size, margin, variance = jax.random.normal(fixed_key(), (3, _SCENARIOS, k))
    size = jnp.ceil(2 + 20 * jnp.exp(2 * size))
    variance = jnp.exp(variance)
    cells = Cells(size, margin, variance, margin**2 / variance, margin > 0, size < 0)
    score, choice = jax.vmap(lambda row: score_and_choice(policy, row))(cells)
    return jnp.stack([_sketch(jnp.arcsinh(score.astype(real()))), _sketch(choice)])


@compiled()
def of_rule(rule: CapturedRule, features: Array | None) -> Array:
    """A probe [3, 2] of the cells that a rule picks in random tables, and of its `features`."""
    n, k, d = rule.shape

    def table(key: Array) -> Table:
        cells_key, features_key = jax.random.split(key)
        size, means, variances = jax.random.normal(cells_key, (3, n, k))
        counts = jnp.ceil(2 + 20 * jnp.exp(size)).astype(jnp.int32)
        return Table(
            counts=counts,
            means=means,
            variances=jnp.exp(variances),
            feasible=jnp.ones((n, k), bool),
            weights=jnp.full(n, 1 / n, real()),
            features=None if d is None else jax.random.normal(features_key, (n, d)),
            threshold=jnp.zeros((), real()),
            used=counts.sum(dtype=jnp.int32),
            budget=2 * counts.sum(dtype=jnp.int32),
        )

    def step(state: Any, key: Array) -> tuple[Any, Any]:
        *cells, state = rule.allocate(key, state, table(key))
        return state, cells

    keys = jax.random.split(jax.random.key(0, impl=STANDARD), _TABLES)
    _, cells = lax.scan(step, rule.init(keys[0], table(keys[0])), keys)
    return jnp.stack([_sketch(x) for x in (*cells, features)])


def score_and_choice(policy: Policy, cells: Cells) -> tuple[Array, Array]:
    """What a policy makes of one scenario's cells [k], when every decision is feasible."""
    terms = jax.vmap(lambda cell: describe(policy, cell))(cells)
    context = Context(
        feasible=jnp.ones(len(cells.variance), bool),
        weight=cells.variance[0],
        key=jnp.full(2, cells.samples[0], jnp.uint32) if uses_key(policy) else None,
    )
    return policy.choose(terms, context)


def _sketch(values: ArrayLike | None) -> Array:
    """The pair (z . x, |x|). Values that are not finite count as 0, and so does None."""
    x = jnp.ravel(0 if values is None else values).astype(real())
    x = jnp.nan_to_num(x, posinf=0, neginf=0)
    largest = jnp.abs(x).max()
    x /= jnp.where(largest > 0, largest, 1)  # This keeps the squares from overflowing.
    projection = (x * jax.random.normal(fixed_key(), x.shape)).sum()
    return largest * jnp.stack([projection, jnp.sqrt((x**2).sum())])
