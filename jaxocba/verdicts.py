"""From the scenarios' verdicts to a probability, estimated or true."""

import jax.numpy as jnp
from jax import Array

from jaxocba.arrays import real, total
from jaxocba.compiling import compiled
from jaxocba.measures import Measure, evaluate
from jaxocba.problem import Problem
from jaxocba.sampler import Sampled


def share(problem: Problem, marked: Array, present: Array | None = None) -> Array:
    """The probability of the scenarios marked in [..., n], among those `present` so far."""
    if problem.weights is None:
        part = marked.sum(axis=-1, dtype=jnp.int32).astype(real())
        whole = jnp.asarray(marked.shape[-1] if present is None else present.sum(), real())
    else:
        weights = jnp.broadcast_to(jnp.asarray(problem.weights, real()), marked.shape)
        part, whole = total(jnp.where(marked, weights, 0).T).T, total(weights.T).T
    # XLA would multiply by the reciprocal of a shared divisor, and miss 50 / 500 = 0.1.
    return part / jnp.maximum(part, whole)


def verdicts(problem: Problem, above: Array) -> Array:
    """Whether scenarios exceed the threshold, given whether a decision is on the winning side."""
    return above if problem.best == "max" else ~above


def true_verdicts(problem: Problem) -> Array:
    """[n] which scenarios exceed the threshold, for a problem that has its `truth`."""
    return jnp.asarray(problem.truth, real()) > jnp.asarray(problem.threshold, real())


def true_value(problem: Problem, measure: Measure | None = None) -> Array:
    """P* or the true `measure`, for a problem that has its `truth`."""
    if isinstance(problem.scenarios, Sampled):
        return jnp.asarray(problem.truth, real())
    return _true_value(
        problem.replace(
            simulate=print,
            scenarios=problem.truth,
            decisions=[0],
            feasible=None,
            deterministic=False,
        ),
        measure,
    )


@compiled()
def _true_value(problem: Problem, measure: Measure | None) -> Array:
    if measure is not None:
        return evaluate(measure, problem.truth, problem.weights)[0]
    return share(problem, true_verdicts(problem))
