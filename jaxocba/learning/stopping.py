"""Algorithm 1 with a smooth stopping time in each scenario, which `pathwise` differentiates.

Under a per-scenario policy, each scenario has a fixed sequence of scores whatever the others do,
and a run draws exactly the samples whose *level*, the running minimum of those scores, is above
some cut c (see `jaxocba.engines`). Here sample t of scenario i is drawn with the probability

    q(i, t) = sigmoid((level(i, t) - c) / η),    with c such that the sum of all q is the budget.

That is the mean outcome if each scenario's scores are shifted by logistic noise of scale η. The
verdict after each sample is known, so a scenario's expected verdict is its first one plus the sum
of q times each change. No score feeds back into the samples, so the derivative cannot explode.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocba.core import addresses, statistics
from jaxocba.core.arrays import largest, real
from jaxocba.core.statistics import Cells, Moments
from jaxocba.derivatives import continuity
from jaxocba.derivatives.hooks import checked
from jaxocba.engines.engine import initial_stage
from jaxocba.engines.simulator import Model
from jaxocba.loop.captured_policies import Method
from jaxocba.loop.state import Run
from jaxocba.policies.context import Context
from jaxocba.policies.smooth import LOG_ZERO

# Levels may be as far out as `LOG_ZERO`, so the search is in asinh(c / η), whose range is small.
_BISECTIONS = 32
_SATURATED = 20  # Beyond this the sigmoid is 0 or 1, to the precision of float32.


def expected_verdicts(
    run: Run, model: Model, policy: Method, *, samples: int, length: int, temperature: Any
) -> tuple[Array, Array]:
    """The outcome of the smooth run.

    Args:
        samples: the budget after the initial stage.
        length: how many samples to follow in each scenario, which is the most that it can get.

    Returns:
        [n] the probability that each scenario is judged to exceed the threshold, and [] the share
        of the samples that went to scenarios which `length` cut short.
    """
    cells, contexts = _sample_paths(run, model, lax.stop_gradient(policy), length)
    first = jax.tree.map(lambda x: x[0], (cells, contexts))

    def check(given: Any, masks: tuple[Any, ...]) -> None:
        policy, first = given
        continuity.check_policy(policy.program, masks[0][0].program.values, *first)

    policy, _ = checked((policy, first), check)
    priorities = jax.vmap(jax.vmap(policy))(cells, contexts)
    scores = jnp.where(contexts.feasible, priorities, LOG_ZERO).max(axis=-1)[:-1]
    drawn = _chances(_running_minimum(jnp.clip(scores, LOG_ZERO, -LOG_ZERO)) / temperature, samples)

    above = jnp.where(contexts.feasible, cells.above, 0).max(axis=-1)
    expected = above[0] + (drawn * jnp.diff(above, axis=0)).sum(axis=0)
    exceeds = jnp.where(run.question.sense.exceeds(jnp.array(True)), expected, 1 - expected)
    truncated = lax.stop_gradient(drawn[-1]).sum() * length / samples
    return exceeds, truncated if length < samples else 0 * truncated


def _sample_paths(run: Run, model: Model, policy: Method, length: int) -> tuple[Cells, Context]:
    """[length + 1, n] what the policy sees of each scenario, before and after each sample."""
    question, simulator = run.question, model.simulator
    scenarios, k = question.scenarios, simulator.num_decisions
    streams = addresses.stream(run.root, 0, jnp.arange(scenarios.size))
    initial = run.allocator.initial
    pilot = initial_stage(simulator, initial, model.scenarios, streams, scenarios.feasible)
    threshold = question.sense.orient(jnp.asarray(question.measure.threshold, real()))
    prior = pilot.prior(statistics.VARIANCE_RULES[scenarios.variance], threshold)
    feasible, weights = pilot.moments.size > 0, scenarios.in_play()
    context = Context(feasible, jnp.ones(len(feasible), real()) if weights is None else weights)

    def step(moments: Moments, _: None) -> tuple[Moments, tuple[Cells, Context]]:
        cells = statistics.view(moments, threshold, prior, question.sense)
        # A cell that is not feasible has no samples, which could make the derivative NaN.
        cells = cells._replace(
            samples=jnp.maximum(cells.samples, 1), above=cells.above.astype(real())
        )
        keys = addresses.policy_key_data(streams, moments.size.sum(axis=1))
        contexts = context._replace(key=keys if policy.uses_key else None)
        priorities = jnp.where(feasible, jax.vmap(policy)(cells, contexts), -jnp.inf)
        pick = jax.vmap(largest)(priorities)[1]
        is_picked = jnp.arange(k) == pick[:, None]
        index = moments.size.sum(axis=1, where=is_picked, dtype=jnp.int32)
        outputs = simulator.draw(streams, model.scenarios, pick, index)
        added = statistics.add(moments, outputs[:, None])
        moments = jax.tree.map(lambda new, old: jnp.where(is_picked, new, old), added, moments)
        return moments, (cells, contexts)

    return lax.scan(step, pilot.moments, length=length + 1)[1]


def _running_minimum(scores: Array) -> Array:
    """`lax.cummin` along the first axis, as a gather, whose derivative is far cheaper."""
    values = lax.stop_gradient(scores)
    times = jnp.where(values == lax.cummin(values), jnp.arange(len(scores))[:, None], 0)
    return jnp.take_along_axis(scores, lax.cummax(times), axis=0)


def _chances(levels: Array, total: int) -> Array:
    """sigmoid(levels - c), for the c that makes them sum to `total`."""
    values = lax.stop_gradient(levels)

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        too_many = jax.nn.sigmoid(values - jnp.sinh(middle)).sum() > total
        return jnp.where(too_many, middle, low), jnp.where(too_many, high, middle)

    bracket = jnp.arcsinh(values.min() - _SATURATED), jnp.arcsinh(values.max() + _SATURATED)
    cut = jnp.sinh(lax.fori_loop(0, _BISECTIONS, bisect, bracket)[0])
    # By the implicit function theorem, c moves by the levels' mean move, weighted by q (1 - q).
    # The term that is added is 0, and gives the cut that derivative.
    weights = jax.nn.sigmoid(values - cut) * jax.nn.sigmoid(cut - values)
    cut += (weights * (levels - values)).sum() / jnp.maximum(weights.sum(), jnp.finfo(real()).eps)
    return jax.nn.sigmoid(levels - cut)
