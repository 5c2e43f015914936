"""The true answers of a problem that has its `truth`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxocba import measures
from jaxocba._xla.compiling import compiled
from jaxocba.core.arrays import real
from jaxocba.core.problem import Problem
from jaxocba.core.sense import Sense
from jaxocba.measures.base import Measure, OfBestMeans


def best_means(truth: Any, feasible: Any, sense: Sense) -> Any:
    """[n] the true best means, from a `Problem.truth` of the shape [n] or [n, k]."""
    if jnp.ndim(truth) == 1:
        return truth
    oriented = sense.orient(jnp.asarray(truth, real()))
    return sense.orient(jnp.max(oriented, axis=1, where=feasible, initial=-jnp.inf))


def opportunity_costs(truth: Any, feasible: Any, sense: Sense) -> Array:
    """[n, k] how far each cell's true mean falls short of its scenario's best."""
    best = best_means(truth, feasible, sense)
    return sense.orient(best[:, None] - jnp.asarray(truth, real()))


def true_verdicts(best_means: Any, threshold: Any) -> Array:
    """[n] which scenarios exceed the threshold, in the precision of a run."""
    return jnp.asarray(best_means, real()) > jnp.asarray(threshold, real())


def true_value(problem: Problem, measure: Measure | None = None) -> Array | None:
    """P* or the true `measure`, or None if the problem's `truth` does not give it."""
    if problem.truth is None:
        return None
    if not problem.truth.ndim:
        # One number is P*, unless there is no threshold that it could be for.
        applies = measure is None or problem.threshold is None
        return jnp.asarray(problem.truth, real()) if applies else None
    asked, sense = measures.choose(measure, problem), Sense(problem.best)
    best = best_means(problem.truth, problem.feasible, sense)
    if not asked.is_average:
        return of_means(asked, best, problem.weights)
    if measures.is_selection(asked):  # It depends on the decisions that a run selects.
        return None
    weights = None if problem.weights is None else jnp.asarray(problem.weights, real())
    if not asked.is_regret:
        return jnp.average(jnp.asarray(best, real()), weights=weights)
    if problem.truth.ndim == 1:  # The best means do not tell what a fixed decision would give.
        return None
    regrets = jnp.average(opportunity_costs(problem.truth, problem.feasible, sense), 0, weights)
    is_fixed = None if problem.feasible is None else jnp.all(problem.feasible, axis=0)
    return jnp.min(regrets, where=is_fixed, initial=jnp.inf)


@compiled(fast_compile=True)
def of_means(measure: OfBestMeans, means: Array, weights: Any) -> Array:
    """The measure of the best decisions' means [n]."""
    margins = means.astype(real()) - measure.threshold
    return measure.estimate(margins, jnp.ones(len(means), bool), weights, Sense("max")).value
