"""Algorithm 1 with fractional samples, so that its outcome is differentiable in the policy."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxocba import policies
from jaxocba._xla.compiling import compiled
from jaxocba._xla.tracing import is_traced
from jaxocba.core import checks, pilot, statistics
from jaxocba.core.arrays import real
from jaxocba.core.devices import fits
from jaxocba.core.problem import Problem
from jaxocba.core.statistics import Cells, Moments
from jaxocba.engines.planning import ceil_div
from jaxocba.policies.base import Context
from jaxocba.policies.smooth import NEVER
from jaxocba.runs import capturing, native
from jaxocba.runs.native import Model
from jaxocba.runs.preparing import initial_cost, prepare
from jaxocba.runs.run import Run
from jaxocba.scenarios import listed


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
    steps, batch = checks.whole_number("steps", steps, 1), checks.whole_number("batch", batch, 1)
    extra, least = steps * batch, initial_cost(listed(problem, "rollout"), initial)
    cells = math.prod(problem.shape)
    usual = min(extra, max(256, 20 * extra // cells))
    depth = (
        usual
        if depth is None
        else checks.whole_number(
            "depth", depth, ceil_div(extra * initial, least or cells * initial)
        )
    )
    fits(32 * cells * (initial + depth + batch), jax.local_devices()[0])
    run = prepare(problem, key=key, budget=least + extra, initial=initial, records=1)
    smooth = capturing.smooth_policy(rule, problem.shape[1])
    return _rollout(
        int(initial), depth, steps, batch, run, capturing.model(problem), smooth, temperature
    )


@compiled(static=4)
def _rollout(
    initial: int,
    depth: int,
    steps: int,
    batch: int,
    run: Run,
    model: Model,
    policy: Any,
    temperature: Array,
) -> Rollout:
    run, model = lax.stop_gradient((run, model))
    scenarios, sense = run.question.scenarios, run.question.sense
    n, k, weights = scenarios.size, model.simulator.width, scenarios.in_play()
    feasible = jnp.ones((n, k), bool) if scenarios.feasible is None else scenarios.feasible
    context = Context(feasible, jnp.ones(n, real()) if weights is None else weights)

    outputs = native.every_cell(run, model, jnp.arange(initial + depth + batch + 1))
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
    threshold = sense.orient(jnp.asarray(run.question.measure.threshold, real()))
    prior = pilot.empty((n, k))._replace(moments=first).prior(run.variance, threshold)

    def view(counts: Array) -> Cells:
        cells = statistics.view(moments(counts), threshold, prior, sense)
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
    exceeds = jnp.where(sense.exceeds(np.True_), 1 - none_above, none_above)
    return Rollout(jnp.mean(context.weight * exceeds), exceeds, jnp.where(feasible, counts, 0))
