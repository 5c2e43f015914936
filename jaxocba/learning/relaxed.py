"""Algorithm 1 with fractional samples, so that its outcome is differentiable in the policy."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxocba import policies
from jaxocba._xla.compiling import compiled
from jaxocba._xla.threefry import fixed_key
from jaxocba._xla.tracing import is_traced
from jaxocba.core import addresses, checks, pilot, statistics
from jaxocba.core.arrays import real
from jaxocba.core.devices import require_memory
from jaxocba.core.problem import Problem
from jaxocba.core.statistics import VARIANCE_RULES, Cells, Moments
from jaxocba.derivatives import continuity
from jaxocba.derivatives.hooks import caution_if, checked, warn_unless_finite
from jaxocba.engines.planning import ceil_div
from jaxocba.engines.simulator import Model
from jaxocba.loop import captured_policies, capturing, jax_loop
from jaxocba.loop.captured_policies import Method
from jaxocba.loop.preparing import initial_cost, prepare
from jaxocba.loop.state import Run
from jaxocba.policies.context import Context
from jaxocba.policies.smooth import LOG_ZERO
from jaxocba.scenarios import unpaired

# Above this `_amplification`, a change of a thousandth of a sample at each step moves a whole one.
# On `random_problem` stable runs have about 1, and from 10 on the gradient grows about as fast.
_MOST_AMPLIFIED = 1000
# By default a cell can get this many times its even share of the samples, and at least this many.
_DEPTH_IN_SHARES, _LEAST_DEPTH = 20, 256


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

    It is a continuous relaxation of Algorithm 1. Each step adds batch * softmax(priorities / T) to
    the counts, for the temperature T, and sigmoid(z / T) stands for the indicator that a mean is
    z > 0 standard errors above the threshold. A cell with 10.3 samples has its first ten and 0.3 of
    its eleventh. As T falls, a rollout with `batch=1` becomes `estimate` under the same key.

    The derivative also reaches the temperature, the threshold, the weights and the simulator, which
    is differentiated only if you ask for that. It comes with a warning if it misses a jump, has
    exploded or is not finite.

    Args:
        policy: has a method `priorities(cells, context)`, which gives [k] values on a log scale.
            Its `cells.above` is a degree between 0 and 1.
        steps: the run uses `steps * batch` samples after the initial stage.
        temperature: T above.
        depth: the most samples a cell can get after the initial stage. That many are drawn for
            every cell. The default is 20 times a cell's even share, and at least 256.
    """
    smooth = smooth_form(policy, problem.shape[1])
    check_temperature(temperature)
    steps, batch = checks.whole_number("steps", steps, 1), checks.whole_number("batch", batch, 1)
    extra, least = steps * batch, initial_cost(unpaired(problem, "rollout"), initial)
    cells = math.prod(problem.shape)
    if depth is None:
        depth = min(extra, max(_LEAST_DEPTH, _DEPTH_IN_SHARES * extra // cells))
    else:  # the feasible cells together must have room for all the samples
        enough = ceil_div(extra * initial, least or cells * initial)
        depth = checks.whole_number("depth", depth, enough)
    # Each sample is held with its square and their running sums, in about 32 bytes.
    require_memory(32 * cells * (initial + depth + batch), jax.local_devices()[0])
    run = prepare(problem, key=key, budget=least + extra, initial=initial, records=1)
    sizes = _Sizes(int(initial), depth, steps, batch)

    check = functools.partial(continuity.check, cells * sizes.drawn)
    model, _ = checked((capturing.model(problem), problem.feasible), check)
    model, run, smooth, temperature = warn_unless_finite((model, run, smooth, temperature))
    return warn_unless_finite(_rollout(sizes, run, model, smooth, temperature))


def smooth_form(policy: Any, k: int) -> Method:
    """A policy's `priorities` for scenarios with `k` decisions, or an error if it has none."""
    if policies.rule_of(policy) is not None:
        raise TypeError(
            "a smooth run needs the priorities of a per-scenario policy. A rule sees the whole "
            "table: train it with `learning.evolution`"
        )
    resolved = policies.resolve(policy)
    if not hasattr(resolved, "priorities"):
        raise TypeError(
            f"a smooth run needs a method priorities(cells, context), which {policy!r} lacks"
        )
    return captured_policies.smooth_policy(resolved, k)


def check_temperature(temperature: Any) -> None:
    """Refuse one that is known not to be positive and finite."""
    if not is_traced(temperature) and not 0 < float(temperature) < math.inf:
        raise ValueError(f"temperature must be positive, not {temperature}")


class _Sizes(NamedTuple):
    initial: int
    depth: int
    steps: int
    batch: int

    @property
    def drawn(self) -> int:
        """The samples drawn for every cell."""
        return self.initial + self.depth + self.batch + 1


@compiled(static=1)
def _rollout(sizes: _Sizes, run: Run, model: Model, policy: Any, temperature: Array) -> Rollout:
    outputs = jax_loop.every_cell(run, model, jnp.arange(sizes.drawn))
    inputs = checked((run, outputs, policy, temperature), functools.partial(_check, sizes))
    return _allocate(sizes, *inputs)


def _check(sizes: _Sizes, inputs: Any, masks: tuple[Any, ...]) -> None:
    """Warn if the policy jumps, or if the run is so unstable that its derivative has exploded.

    It is a `hooks.Check` of the inputs of `_allocate`, and checks only first derivatives.
    """
    if len(masks) > 1:
        return
    run, outputs, policy, temperature = inputs
    _, _, policy_mask, _ = masks[0]
    view, context = _relaxed_cells(run, outputs, sizes.initial, temperature)
    start = jnp.full(outputs.shape[1:], sizes.initial, real())
    context = _with_keys(context, run, policy, start)
    continuity.check_policy(policy.program, policy_mask.program.values, view(start), context)
    caution_if(
        _amplification(sizes, *inputs) > _MOST_AMPLIFIED,
        "this derivative has exploded: the smooth run amplifies a small change in its counts more "
        f"than {_MOST_AMPLIFIED} times, so its slope says nothing of a step of any useful size. "
        "Raise the temperature, lower `batch` or `steps`, or use `learning.pathwise`",
    )


def _amplification(sizes: _Sizes, *inputs: Any) -> Array:
    """The root mean square change in the final counts, relative to the perturbation that caused it.

    Every step moves every count up or down at random by an infinitesimal ε, which adds up to
    ε sqrt(steps). The ratio is 1 for a policy that ignores the counts, and less if it corrects
    them.
    """
    zero = jnp.zeros((), real())
    _, change = jax.jvp(lambda x: _allocate(sizes, *inputs, nudge=x).counts, (zero,), (zero + 1,))
    size = jnp.sqrt(jnp.mean(change**2) / sizes.steps)
    return jnp.where(jnp.isnan(size), jnp.inf, size)


def _allocate(
    sizes: _Sizes,
    run: Run,
    outputs: Array,
    policy: Any,
    temperature: Array,
    *,
    nudge: Array | None = None,
) -> Rollout:
    """The run on `outputs` [drawn, n, k]. Each step moves each count up or down by `nudge`."""
    initial, depth, steps, batch = sizes
    view, context = _relaxed_cells(run, outputs, initial, temperature)
    (n, k), feasible = outputs.shape[1:], context.feasible
    start = jnp.full((n, k), initial, real())

    @jax.checkpoint
    def step(counts: Array, number: Array) -> tuple[Array, None]:
        active = number < steps
        if nudge is not None:
            signs = jax.random.rademacher(jax.random.fold_in(fixed_key(), number), (n, k), real())
            counts += jnp.where(active, nudge * signs, 0)
        logits = jax.vmap(policy)(view(counts), _with_keys(context, run, policy, counts))
        logits = jnp.where(feasible & (counts < initial + depth), logits, LOG_ZERO)
        shares = jax.nn.softmax((logits - lax.stop_gradient(logits.max())) / temperature, axis=None)
        return counts + jnp.where(active, batch * shares, 0), None

    # Two levels of checkpoints: reverse mode keeps about 2 sqrt(steps) copies of the counts.
    side = math.isqrt(steps - 1) + 1
    numbers = jnp.arange(ceil_div(steps, side) * side).reshape(-1, side)
    counts, _ = lax.scan(jax.checkpoint(lambda c, a: lax.scan(step, c, a)), start, numbers)
    none_above = jnp.prod(jnp.where(feasible, 1 - view(counts).above, 1), axis=1)
    exceeds = jnp.where(run.question.sense.exceeds(np.True_), 1 - none_above, none_above)
    return Rollout(jnp.mean(context.weight * exceeds), exceeds, jnp.where(feasible, counts, 0))


def _with_keys(context: Context, run: Run, policy: Method, counts: Array) -> Context:
    """The contexts [n], with the keys that a hard run has at the nearest whole counts."""
    if not policy.uses_key:
        return context
    streams = addresses.stream(run.root, 0, jnp.arange(len(counts)))
    samples = jnp.round(lax.stop_gradient(counts).sum(axis=1, where=context.feasible))
    return context._replace(key=addresses.policy_key_data(streams, samples))


def _relaxed_cells(
    run: Run, outputs: Array, initial: int, temperature: Array
) -> tuple[Callable[[Array], Cells], Context]:
    """What a policy sees of the cells [n, k] as a function of their counts, and its context."""
    scenarios, sense = run.question.scenarios, run.question.sense
    (n, k), weights = outputs.shape[1:], scenarios.in_play()
    feasible = jnp.ones((n, k), bool) if scenarios.feasible is None else scenarios.feasible
    context = Context(feasible, jnp.ones(n, real()) if weights is None else weights)

    deviations = jnp.moveaxis(outputs - outputs[0], 0, -1)
    powers = jnp.stack([deviations, deviations**2])
    sums = jnp.cumsum(powers, axis=-1) - powers

    def moments(counts: Array) -> Moments:
        """The moments of each cell's first `counts` outputs, from interpolated running sums."""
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
    initial_stage = pilot.empty((n, k))._replace(moments=first)
    prior = initial_stage.prior(VARIANCE_RULES[scenarios.variance], threshold)

    def view(counts: Array) -> Cells:
        cells = statistics.view(moments(counts), threshold, prior, sense)
        z = cells.margin * lax.rsqrt(cells.variance / counts)
        return cells._replace(above=jax.nn.sigmoid(z / temperature))

    return view, context
