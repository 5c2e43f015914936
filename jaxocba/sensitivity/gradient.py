"""`gradient`: the derivative of an answer, with its standard error."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxocba import measures
from jaxocba._xla.program import capture
from jaxocba._xla.threefry import STANDARD
from jaxocba._xla.tracing import is_traced, must_trace
from jaxocba.cellwise.allocator import initial_samples
from jaxocba.core import addresses, checks
from jaxocba.core.arrays import real
from jaxocba.core.devices import require_memory
from jaxocba.core.problem import Problem
from jaxocba.core.status import Fault, Status, first_fault, raise_for
from jaxocba.derivatives import continuity
from jaxocba.derivatives.hooks import caution_if, checked
from jaxocba.interfaces import schedule
from jaxocba.loop import capturing
from jaxocba.loop.preparing import prepare
from jaxocba.loop.state import Run
from jaxocba.measures.base import Measure
from jaxocba.scenarios import kind_of
from jaxocba.sensitivity import sampling, smoothed
from jaxocba.sensitivity.outputs import Perturbed, Setting

_STAGE_RATIO = 1.5
_MOST_PARAMETERS = 100  # Each takes a pass of its own through the simulator.
_BYTES_PER_CELL = 256  # for each parameter
# Unless a sampler has `first`, these set how many scenarios are drawn.
_PILOT_SHARE = 0.25  # of the budget, for their initial stage
_MOST_SAMPLED_CELLS = 2**16


class Gradient(NamedTuple):
    """What `gradient` returns.

    Attributes:
        value: the estimate of the gradient, as a pytree like the parameters.
        standard_error: of each of its entries, as a bootstrap root mean squared error. So it has
            the bias from noisy means and from wrong leaders, but not that from the bandwidth.
        bandwidth: [] the one that was used, in the outputs' units.
        counts: [n, k] each cell's samples.
    """

    value: Any
    standard_error: Any
    bandwidth: Array
    counts: Array

    def __repr__(self) -> str:
        shown = (f"{name}={getattr(self, name)!r}" for name in self._fields[:-1])
        return f"Gradient({', '.join(shown)}, ...)"


def gradient(
    problem: Problem | Callable[[Any], Problem],
    parameters: Any = None,
    *,
    key: Array,
    budget: int,
    measure: Measure | None = None,
    bandwidth: float | None = None,
    step: Any = None,
    initial: int = 10,
) -> Gradient:
    """The gradient of the probability, VaR, CVaR or mean, by the parameters of a problem.

    The parameters may set the threshold, the simulator, the scenarios, the decisions or the
    weights. With θ_i for a scenario's best mean, τ for the threshold and h for the bandwidth, the
    probability is smoothed to the sum of p_i Φ((θ_i - τ) / h), and its derivative is

        sum of p_i φ((θ_i - τ) / h) (θ_i' - τ') / h        (Hong and Liu, 2010).

    VaR and CVaR are smoothed by the same kernel. Samples go, in stages, to the cells that add most
    to the gradient's variance: for the probability, the leaders of scenarios near the threshold.
    It is a pure function, so `jit` and `vmap` work on it.

    Args:
        problem: a function from the parameters to a problem with a JAX simulator, which JAX must
            be able to trace. Or a problem, for the derivative by its threshold.
        parameters: a number or a pytree, with at most 100 numbers.
        key: a JAX key.
        budget: how many calls of the simulator to use.
        measure: `VaR(level)`, `CVaR(level)` or `Mean()`, in place of the probability.
        bandwidth: h. The default is the best means' standard deviation, or their interquartile
            range over 1.349 if that is less, times n^(-1/3).
        step: with None the slopes θ' are pathwise, which needs outputs that are continuous in the
            parameters, and warns if they jump. For a simulator with discrete events, give a step,
            as a number or as a pytree like the parameters. The answer is then a central difference
            under common random numbers, and a sample takes two calls for each parameter.
        initial: samples that every feasible cell gets first.

    Raises:
        SimulationError: if an output is not finite. Under `jit` or `vmap` the answer is then NaN.

    >>> import jax, jaxocba as jo
    >>> def problem(scale):
    ...     def simulate(key, scenario, decision):
    ...         return scale * scenario * decision + jax.random.normal(key)
    ...     return jo.Problem(simulate, [1.0, 2, 3], [0.5, 1])
    >>> found = jo.gradient(problem, 5.0, key=jax.random.key(0), budget=1000, measure=jo.Mean())
    >>> round(float(found.value), 3)
    2.0
    """
    if isinstance(problem, Problem):
        if parameters is not None or measure is not None or problem.threshold is None:
            raise ValueError(
                "a problem gives only the probability's derivative by its threshold: for others, "
                "pass a function from the parameters to a problem"
            )
        fixed = problem
        problem, parameters = (lambda x: fixed.replace(threshold=x)), fixed.threshold
    at, unflatten = _flattened(parameters)
    steps = None if step is None else _steps(step, parameters)
    if bandwidth is not None:
        bandwidth = checks.fraction("bandwidth", bandwidth, math.inf)
    example = _supported(problem(unflatten(at)), measure)
    cost = 1 if steps is None else 2 * len(at)
    samples = checks.whole_number("budget", budget, 1) // cost
    run = _prepared(example, key, samples, checks.whole_number("initial", initial, 2), cost)
    question = run.question._replace(measure=measures.choose(measure, example))
    n, k = question.scenarios.size, question.pairing.k
    require_memory(_BYTES_PER_CELL * n * k * len(at), jax.local_devices()[0])

    def setting(make: Callable[[Any], Problem], at: Array) -> Setting:
        moved = make(unflatten(at))
        weights = jnp.ones(n) if moved.weights is None else moved.weights
        threshold = measures.choose(measure, moved).threshold
        return Setting(
            capturing.model(moved), *(jnp.asarray(x, real()) for x in (weights, threshold))
        )

    with must_trace(
        "the parameters are traced, so the function that makes the problem must use them with "
        "jax.numpy, and not for a size or a branch"
    ):
        program, _ = capture(problem, setting, at)
    streams = addresses.stream(run.root, 0, jnp.arange(n))
    perturbed = Perturbed(program, at, steps, question.scenarios, streams)
    if steps is None:
        _check_continuity(perturbed, samples)
    least = run.allocator.initial_cost(question) or n * k * initial
    stages = schedule.geometric(least, least, max(samples, least), _STAGE_RATIO)[1:]
    own_key = jnp.stack(addresses.estimator_key_data(run.root, 0))
    own_key = jax.random.wrap_key_data(own_key, impl=STANDARD)
    found = sampling.run(perturbed, question, bandwidth, np.int32(initial), stages, own_key)
    _warn_or_raise(found, uses_kernel=not isinstance(question.measure, measures.Mean))
    return Gradient(
        unflatten(found.value), unflatten(found.standard_error), found.bandwidth, found.counts
    )


def _flattened(parameters: Any) -> tuple[Array, Callable[[Array], Any]]:
    try:
        at, unflatten = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, real()), parameters))
    except (TypeError, ValueError):
        raise TypeError(f"parameters must hold only numbers, not {parameters!r:.80}") from None
    if not 0 < len(at) <= _MOST_PARAMETERS:
        raise ValueError(f"give from 1 to {_MOST_PARAMETERS} parameters, not {len(at):,}")
    return at, unflatten


def _steps(step: Any, parameters: Any) -> Array:
    """[p] from one number, or from a pytree with an entry for each leaf of the parameters."""
    if jax.tree_util.all_leaves([step]):
        step = jax.tree.map(lambda _: step, parameters)
    try:
        whole = jax.tree.map(lambda x, size: jnp.broadcast_to(size, np.shape(x)), parameters, step)
    except (TypeError, ValueError):
        raise ValueError("step must be a number, or a pytree like the parameters") from None
    for size in [] if is_traced(step) else jax.tree.leaves(step):
        if not np.all(np.isfinite(size) & (np.asarray(size) > 0)):
            raise ValueError(f"every step must be positive and finite, not {size}")
    return ravel_pytree(whole)[0].astype(real())


def _supported(problem: Any, measure: Measure | None) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"the function must return a Problem, not {type(problem).__name__}")
    if problem.on_host:
        raise TypeError(
            "a gradient needs a JAX simulator. For a host simulator, take the difference of two "
            "estimates under the same key, which share their random numbers"
        )
    if problem.paired:
        raise ValueError("a gradient samples each cell by itself, so it takes no paired problem")
    if not isinstance(chosen := measures.choose(measure, problem), smoothed.SUPPORTED):
        raise ValueError(
            f"a gradient is of the probability, VaR, CVaR or mean, not the {chosen.name}"
        )
    return problem


def _prepared(problem: Problem, key: Array, samples: int, initial: int, cost: int) -> Run:
    """The checked settings of a run that has all its scenarios in play from the start."""
    n, k = problem.shape
    if kind_of(problem).grows:
        cells = min(int(_PILOT_SHARE * samples / initial), _MOST_SAMPLED_CELLS)
        affordable = max(cells // k, 2)
        if problem.scenarios.first is not None:
            n = problem.scenarios.first
        else:
            n = min(affordable, problem.scenarios.most or affordable)
        problem = problem.replace(scenarios=dataclasses.replace(problem.scenarios, first=n, most=n))
    least = initial_samples(n, k, problem.feasible, initial)
    if samples < least:
        raise ValueError(
            f"the budget is below the initial stage: the minimum is {least * cost:,} calls "
            f"({least // initial:,} cells x {initial} initial samples x {cost} calls each)"
        )
    # Any threshold will do, since the caller sets the measure.
    return prepare(problem.replace(threshold=0.0), key=key, budget=samples, initial=initial)


def _check_continuity(perturbed: Perturbed, samples: int) -> None:
    """Warn if the outputs, or the problem itself, jump as the parameters move."""
    check = functools.partial(continuity.check, samples)

    def watched(parameters: Array) -> Any:
        return jax.tree.leaves(
            checked((perturbed.model(parameters), perturbed.scenarios.feasible), check)
        )

    jax.jvp(watched, (perturbed.at,), (jnp.ones_like(perturbed.at),))
    made = jax.make_jaxpr(lambda x: (perturbed.model(x), perturbed.setting(x)[1:]))(perturbed.at)
    continuity.check_steps("the problem", made, [True], remedy="Give `gradient` a step")


def _warn_or_raise(found: sampling.Outcome, uses_kernel: bool) -> None:
    if not is_traced(found):
        raise_for(*first_fault({Status.NON_FINITE_OUTPUT: Fault.first_in(found.non_finite)}))
    caution_if(
        ~jnp.isfinite(found.value).all(),
        "this gradient is NaN or infinite: the simulator has no finite slope somewhere, as sqrt "
        "and log at 0, even in a branch that `where` discards. Mend that, or give a step",
    )
    if uses_kernel:
        caution_if(
            found.noise > found.bandwidth,
            "the standard errors of the best means near the threshold exceed the bandwidth, "
            "so this gradient is smoothed more than that says: raise the budget or the bandwidth",
        )
