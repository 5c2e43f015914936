"""Two estimators of the gradient of a policy's loss over a family of random problems."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxocba._xla.compiling import numpy_semantics
from jaxocba.core import checks
from jaxocba.core.arrays import real
from jaxocba.core.devices import on_each_device, require_memory
from jaxocba.core.problem import Family, Problem
from jaxocba.core.sense import Sense
from jaxocba.core.shards import AXIS
from jaxocba.derivatives import continuity
from jaxocba.derivatives.hooks import caution_if, warn_unless_finite
from jaxocba.engines.planning import ceil_div
from jaxocba.learning.parameters import Frozen, jit_over_parameters
from jaxocba.learning.relaxed import check_temperature, smooth_form
from jaxocba.learning.stopping import expected_verdicts
from jaxocba.loop import captured_policies, capturing, jax_loop, steps
from jaxocba.loop.preparing import initial_cost, prepare
from jaxocba.loop.truth import best_means, true_verdicts
from jaxocba.scenarios import unpaired

_DEPTH_IN_SHARES = 10  # the default `depth`, in a cell's even share of the samples
_BYTES_PER_CELL = 128  # at each step of `pathwise`

Loss = Callable[[Problem, Array], Array]  # from the problem and the verdicts [n], between 0 and 1
Gradient = Callable[[Any, Array], tuple[Array, Any]]  # (policy, key) -> (loss, gradient)


def log_misclassified(problem: Problem, exceeds: Array) -> Array:
    """The default loss: log(m + 1 / 2n), where m is the probability of the misclassified scenarios.

    The log makes a relative gain count the same on easy and on hard problems, and half a scenario
    keeps it finite.

    Args:
        problem: with its `truth`.
        exceeds: [n] the verdicts, or degrees between 0 and 1 from a `rollout`.
    """
    if problem.truth is None:
        raise ValueError("this loss needs the true means: build the problem with `truth=`")
    best = best_means(problem.truth, problem.feasible, Sense(problem.best))
    wrong = jnp.where(true_verdicts(best, problem.threshold), 1 - exceeds, exceeds)
    return jnp.log(jnp.average(wrong, weights=problem.weights) + 0.5 / len(wrong))


def pathwise(
    family: Family,
    *,
    problems: int = 16,
    loss: Loss = log_misclassified,
    steps: int,
    temperature: ArrayLike,
    batch: int = 1,
    initial: int = 10,
    depth: int | None = None,
) -> Gradient:
    """The pathwise gradient of a policy's loss, through the time at which each scenario is stopped.

    Algorithm 1 draws the samples whose *level*, the running minimum of their scenario's scores, is
    above some cut c. Here a sample counts with the probability sigmoid((level - c) / η), and c
    spends the budget on average. The loss is that of the expected verdicts, and its derivative
    is exact wherever no pick changes. It has no recurrence, so unlike `jax.grad` of a `rollout` it
    cannot explode. It does not see what a change of the picks within a scenario would gain.

    Args:
        family: a function from a key to a problem with its `truth`, such as `random_problem`.
        problems: how many problems one evaluation averages over.
        loss: a function of the problem and its expected verdicts [n].
        steps, batch: a run has `steps * batch` samples after the initial stage.
        temperature: η above, on the scale of the policy's `priorities`.
        initial: as in `estimate`.
        depth: the most samples that a scenario can get after the initial stage, for each of its
            decisions. The time is proportional to it. The default is 10 times a cell's even share.
            A policy can learn to rely on that limit, so it warns if most samples meet it.

    Returns:
        A compiled function from a policy and a key to the mean loss and its gradient, for `train`.
    """
    problems = checks.whole_number("problems", problems, 1)
    samples = checks.whole_number("steps", steps, 1) * checks.whole_number("batch", batch, 1)
    check_temperature(temperature)

    def one(policy: Any, key: Array) -> tuple[Array, Array]:
        problem_key, run_key = jax.random.split(key)
        problem = unpaired(family(problem_key), "training")
        n, k = problem.shape
        share = ceil_div(samples, n * k)
        most = (
            _DEPTH_IN_SHARES * share
            if depth is None
            else checks.whole_number("depth", depth, share)
        )
        length = min(most * k, samples)
        # Each step keeps its cells, and what the policy's derivative needs of them.
        require_memory(_BYTES_PER_CELL * problems * length * n * k, jax.local_devices()[0])
        budget = initial_cost(problem, initial) + samples
        run = prepare(problem, key=run_key, budget=budget, initial=initial, records=1)
        smooth, model = smooth_form(policy, k), capturing.model(problem)
        exceeds, truncated = expected_verdicts(
            run, model, smooth, samples=samples, length=length, temperature=temperature
        )
        traced = jax.make_jaxpr(lambda verdicts: loss(problem, verdicts))(exceeds)
        continuity.check_steps("the loss", traced, [True])
        return loss(problem, exceeds), truncated

    @numpy_semantics
    def mean(parameters: Any, frozen: Frozen, key: Array) -> Array:
        policy = frozen.policy(warn_unless_finite(parameters))
        losses, truncated = jax.vmap(lambda key: one(policy, key))(jax.random.split(key, problems))
        caution_if(
            truncated.mean() > 1 / 2,
            "this derivative is of runs in which most samples went to scenarios that `depth` cut "
            "short. Nothing stops those in a real run, so the policy may get worse: raise `depth`",
        )
        return losses.mean()

    return jit_over_parameters(jax.value_and_grad(mean))


def evolution(
    family: Family,
    *,
    budget: int,
    directions: int = 8,
    problems: int = 32,
    scale: float = 0.1,
    initial: int = 10,
    loss: Loss = log_misclassified,
) -> Gradient:
    """The gradient of a policy's loss in real runs, by antithetic evolution strategies.

    For parameters p, standard normal vectors e and s = `scale`, it averages
    (L(p + s e) - L(p - s e)) e / 2s. That is unbiased for the gradient of E[L(p + s e)] (Salimans
    et al., 2017). Both signs run on the same problems and samples. Neither the policy nor the
    simulator need be differentiable, and the policy may be a `Rule`.

    Args:
        family: a function from a key to a problem with its `truth`, such as `random_problem`.
        budget, initial: for each run, as in `estimate`.
        directions: how many vectors e. They are shared among all devices.
        problems: how many problems L averages over.
        scale: s, the standard deviation of the perturbations.
        loss: a function of the problem and its verdicts [n].

    Returns:
        A compiled function from a policy and a key to the mean loss and its gradient, for `train`.
    """
    directions = checks.whole_number("directions", directions, 1)
    problems = checks.whole_number("problems", problems, 1)
    if not scale > 0:
        raise ValueError(f"scale must be positive, not {scale}")
    devices = tuple(jax.devices())

    def loss_of_run(policy: Any, key: Array) -> Array:
        problem_key, run_key = jax.random.split(key)
        problem = unpaired(family(problem_key), "training")
        run = prepare(
            problem, key=run_key, budget=budget, initial=initial, policy=policy, records=1
        )
        model = capturing.model(problem, run)
        captured = captured_policies.for_model(policy, run, model)
        work = run.work(problems)._replace(uneven=True)
        engine, _ = run.allocator.plan("auto", work, devices[0], capturing.calls_out(model))
        begun = jax_loop.init(engine, run, model, jnp.uint32(0))
        result = steps.conclude(run, *jax_loop.finish(engine, run, model, captured, begun))
        return jnp.where(
            jnp.isnan(result.probability), jnp.nan, loss(problem, result.exceeds.astype(real()))
        )

    def local(parameters: Any, frozen: Frozen, key: Array) -> tuple[Array, Array]:
        flat, rebuild = ravel_pytree(parameters)

        def mean_loss(moved: Array, keys: Array) -> Array:
            policy = frozen.policy(rebuild(moved))
            return jax.vmap(lambda key: loss_of_run(policy, key))(keys).mean()

        def direction(number: Array) -> tuple[Array, Array]:
            noise_key, problems_key = jax.random.split(jax.random.fold_in(key, number))
            noise = jax.random.normal(noise_key, flat.shape, flat.dtype)
            keys = jax.random.split(problems_key, problems)
            moved = jnp.stack([flat + scale * noise, flat - scale * noise])
            up, down = lax.map(lambda x: mean_loss(x, keys), moved)
            return (up + down) / 2, ((up - down) / (2 * scale) * noise).astype(flat.dtype)

        each = ceil_div(directions, len(devices))
        return lax.map(direction, lax.axis_index(AXIS) * each + jnp.arange(each))

    def gradient(parameters: Any, frozen: Frozen, key: Array) -> tuple[Array, Any]:
        losses, slopes = on_each_device(local, devices, split=True)(parameters, frozen, key)
        _, rebuild = ravel_pytree(parameters)
        return losses[:directions].mean(), rebuild(slopes[:directions].mean(axis=0))

    return jit_over_parameters(gradient)
