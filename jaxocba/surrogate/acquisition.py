"""The acquisition function: each cell's share of the next stage."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxocba.core.arrays import ratio, real
from jaxocba.interfaces.question import Question
from jaxocba.measures import is_selection
from jaxocba.surrogate import answers, averages, population
from jaxocba.surrogate.data import feasible_cells
from jaxocba.surrogate.posterior import Posterior
from jaxocba.surrogate.settings import Surrogate

_TAIL_SHARE = 0.7  # For the CVaR, so much goes to the tail, and the rest to its boundary.
# Every scenario has at least this much doubt, so that a run with none left samples evenly.
_LEAST_DOUBT = 1e-4
_LEAST_INFLUENCE = 0.01  # likewise, for a cell's squared influence on an average


def even(question: Question) -> Array:
    """[n, slots] the first stage's shares."""
    return _normalised(feasible_cells(question)[:, : question.pairing.slots].astype(real()))


def shares(
    posterior: Posterior, question: Question, settings: Surrogate, threshold: Array, samples: Array
) -> Array:
    """[n, slots] for a stage of so many `samples`. The `threshold` is the estimate's."""
    data, slots = posterior.data, question.pairing.slots
    useful = data.feasible & ~data.exact
    useful = jnp.where(useful.any(), useful, data.feasible)
    weights = useful * population.probabilities(question)[:, None]
    if is_selection(question.measure):
        wanted = _for_selection(posterior, weights)
    elif question.measure.is_average:
        wanted = _for_average(posterior, question, weights, samples)
    else:
        wanted = _for_threshold(posterior, question, settings, weights, threshold)
    if question.pairing.kind:  # One draw serves all of a scenario's cells.
        wanted, useful = wanted.sum(axis=1, keepdims=True), useful.any(axis=1, keepdims=True)
    size = data.size[:, :slots]
    fewest = jnp.min(size, where=useful, initial=jnp.inf)
    neglected = _normalised(useful * ((fewest + 2) / (size + 2)) ** 4)
    mixed = _normalised((1 - settings.exploration) * wanted + settings.exploration * neglected)
    return jnp.where(jnp.isfinite(mixed).all(), mixed, even(question))


def _for_threshold(
    posterior: Posterior, question: Question, settings: Surrogate, weights: Array, threshold: Array
) -> Array:
    """[n, k] p_i sqrt(π_i (1 - π_i)) q_ij / Σ_l q_il.

    π_i is the probability that the scenario's best mean is above the threshold, and q_ij that the
    cell's mean is. Both are normal approximations. With an indifference zone, π_i is taken at
    whichever of its edges is more in doubt.
    """
    cells, best = posterior.cells, posterior.draws.best.astype(real())
    line = answers.line_of(posterior, question, threshold)
    zone = answers.zone_of(posterior, question, settings)

    def above(mean: Array, variance: Array, line: Array) -> Array:
        return ndtr((mean - line) / (jnp.sqrt(variance) + 1e-20))

    edges = jnp.stack([line - zone, line + zone])[:, None]
    wins = above(best.mean(axis=0), best.var(axis=0), edges)
    doubt = jnp.sqrt(wins * (1 - wins)).max(axis=0) + _LEAST_DOUBT
    contends = (weights > 0) * (above(cells.mean, cells.variance, line) + _LEAST_DOUBT**2)
    within = ratio(contends, contends.sum(axis=1, keepdims=True))
    wanted = _normalised(weights * doubt[:, None] * within)
    if not question.measure.is_expectation:
        return wanted
    in_tail = wins[0] if question.sense.best == "max" else 1 - wins[0]
    neyman = _normalised(weights * in_tail[:, None] * cells.leads * jnp.sqrt(posterior.noise))
    return (1 - _TAIL_SHARE) * wanted + _TAIL_SHARE * neyman


def _for_selection(posterior: Posterior, weights: Array) -> Array:
    """[n, k] p_i sqrt(π_ij (1 - π_ij)) for each rival j, split between it and the leader.

    π_ij is the probability that the rival's mean is above the leader's, if the two are normal and
    independent. They share the samples in proportion to their posterior variances.
    """
    cells, leader = posterior.cells, posterior.leader()[:, None]
    is_leader = jnp.arange(weights.shape[1]) == leader
    variance = cells.variance + jnp.take_along_axis(cells.variance, leader, axis=1)
    gap = cells.mean - jnp.take_along_axis(cells.mean, leader, axis=1)
    beats = ndtr(gap / (jnp.sqrt(variance) + 1e-20))
    is_rival = posterior.data.feasible & ~is_leader
    doubt = jnp.where(is_rival, jnp.sqrt(beats * (1 - beats)) + _LEAST_DOUBT, 0)
    own = doubt * ratio(cells.variance, variance)
    return _normalised(weights * jnp.where(is_leader, (doubt - own).sum(axis=1)[:, None], own))


def _for_average(posterior: Posterior, question: Question, weights: Array, samples: Array) -> Array:
    """[n, k] what the cells lack of Neyman's allocation, by the end of the stage.

    That is in proportion to p_i σ_ij sqrt(E g_ij²), where p_i g_ij is the measure's derivative by
    the cell's mean. For the mean, g is 1 in the best decision. For the value of information it is
    also -1 in the best fixed decision, so it is 0 throughout a scenario in which the two agree.
    """
    influence, size = posterior.cells.leads, posterior.data.size
    if question.measure.is_regret:
        is_fixed = jnp.arange(size.shape[1]) == averages.best_fixed_decision(posterior)
        influence = jnp.where(is_fixed, 1 - influence, influence)
    variance = posterior.noise + posterior.cells.variance
    neyman = weights * jnp.sqrt((influence + _LEAST_INFLUENCE) * variance)
    if question.pairing.kind:
        neyman, size = jnp.linalg.norm(neyman, axis=1, keepdims=True), size[:, :1]
    return _normalised(jnp.maximum((size.sum() + samples) * _normalised(neyman) - size, 0))


def _normalised(x: Array) -> Array:
    return ratio(x, x.sum())
