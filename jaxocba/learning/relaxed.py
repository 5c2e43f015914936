"""Algorithm 1 with fractional samples, so that its outcome is differentiable in the policy."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxocba import capturing, pilot, policies, request, sampling, statistics
from jaxocba.arrays import real
from jaxocba.compiling import compiled
from jaxocba.engines import driver
from jaxocba.engines.driver import Order
from jaxocba.engines.planning import ceil_div
from jaxocba.policies.base import Context
from jaxocba.policies.smooth import NEVER
from jaxocba.problem import Problem, is_traced
from jaxocba.statistics import Cells, Moments


class Rollout(NamedTuple):
    """The outcome of a smooth run.

    Attributes:
        probability: [] the estimate.
        exceeds: [n] each scenario's verdict, between 0 and 1.
        counts: [n, k] fractional numbers of samples.
    """

    probability: Array
    exceeds: Array
    counts: Array


def rollout(
    problem: Problem,
    policy: Any = "ocba-2s",
    *,
    key: Array,
    steps: int,
    temperature: ArrayLike,
    batch: int = 1,
    initial: int = 10,
    depth: int | None = None,
) -> Rollout:
    """A run of fixed length that `jax.grad` can follow back to the policy's parameters.

    Each step shares `batch` samples among all cells, by a softmax of their priorities. A cell with
    10.3 samples has its first ten and 0.3 of its eleventh. As the temperature falls, a rollout with
    `batch=1` becomes `estimate` under the same key. The simulator is never differentiated.

    Args:
        policy: has a method `priorities(cells, context)`, which gives [k] values on a log scale.
            Its `cells.above` is a degree between 0 and 1.
        steps: the run uses `steps * batch` samples after the initial stage.
        temperature: of the softmax, and of the indicators in standard errors.
        depth: the most samples a cell can get after the initial stage. That many are drawn for
            every cell. The default is 20 times a cell's even share, and at least 256.
    """
    rule = policies.resolve(policy)
    if not hasattr(rule, "priorities"):
        raise TypeError(
            f"a rollout needs a method priorities(cells, context), which {policy!r} lacks"
        )
    if not is_traced(temperature) and not 0 < float(temperature) < math.inf:  # type: ignore[arg-type]
        raise ValueError(f"temperature must be positive, not {temperature}")
    steps, batch = request.whole_number("steps", steps, 1), request.whole_number("batch", batch, 1)
    extra, least = steps * batch, request.initial_cost(request.listed(problem, "rollout"), initial)
    cells = math.prod(problem.shape)
    usual = min(extra, max(256, 20 * extra // cells))
    depth = (
        usual
        if depth is None
        else request.whole_number(
            "depth", depth, ceil_div(extra * initial, least or cells * initial)
        )
    )
    request.fits(32 * cells * (initial + depth + batch), jax.local_devices()[0])
    order = request.plain(problem, key, least + extra, initial, "shrunk")
    smooth = capturing.smooth_policy(rule, problem.shape[1])
    return _rollout(int(initial), depth, steps, batch, order, smooth, temperature)


@compiled(static=4)
def _rollout(
    initial: int, depth: int, steps: int, batch: int, order: Order, policy: Any, temperature: Array
) -> Rollout:
    order = lax.stop_gradient(order)
    problem, (n, k) = order.problem, order.problem.shape
    feasible = jnp.ones((n, k), bool) if problem.feasible is None else problem.feasible
    weights = driver.relative_weights(problem)
    context = Context(feasible, jnp.ones(n, real()) if weights is None else weights)

    outputs = sampling.every_cell(problem, order.root, jnp.arange(initial + depth + batch + 1))
    deviations = jnp.moveaxis(outputs - outputs[0], 0, -1)
    powers = jnp.stack([deviations, deviations**2])
    sums = jnp.cumsum(powers, axis=-1) - powers

    def moments(counts: Array) -> Moments:
        whole = lax.stop_gradient(jnp.floor(counts))
        at = whole.astype(jnp.int32)[None, :, :, None]
        before, next_ = (
            jnp.take_along_axis(x, at, -1, mode="clip")[..., 0] for x in (sums, powers)
        )
        first, second = before + (counts - whole) * next_
        return Moments(
            counts, outputs[0], first, jnp.maximum(second - first**2 / counts, 0) / counts
        )

    start = jnp.full((n, k), initial, real())
    first = moments(start)._replace(size=jnp.where(feasible, start, 0))
    threshold, prior = jax.tree.map(
        lambda x: x[0],
        driver.rule(order, pilot.empty((n, k))._replace(moments=first), 1),
    )

    def view(counts: Array) -> Cells:
        cells = statistics.view(moments(counts), threshold, prior, problem.best)
        errors = cells.margin * lax.rsqrt(cells.variance / counts)
        return cells._replace(above=jax.nn.sigmoid(errors / temperature))

    @jax.checkpoint
    def step(counts: Array, active: Array) -> tuple[Array, None]:
        logits = jax.vmap(policy.priorities)(view(counts), context)
        logits = jnp.where(feasible & (counts < initial + depth), logits, NEVER)
        shares = jax.nn.softmax((logits - lax.stop_gradient(logits.max())) / temperature, axis=None)
        return counts + jnp.where(active, batch * shares, 0), None

    # Two levels of checkpoints: reverse mode keeps about 2 sqrt(steps) copies of the counts.
    side = math.isqrt(steps - 1) + 1
    active = (jnp.arange(ceil_div(steps, side) * side) < steps).reshape(-1, side)
    counts, _ = lax.scan(jax.checkpoint(lambda c, a: lax.scan(step, c, a)), start, active)
    none_above = jnp.prod(jnp.where(feasible, 1 - view(counts).above, 1), axis=1)
    exceeds = 1 - none_above if problem.best == "max" else none_above
    return Rollout(jnp.mean(context.weight * exceeds), exceeds, jnp.where(feasible, counts, 0))
