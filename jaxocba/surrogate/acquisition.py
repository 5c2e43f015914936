"""The acquisition function: each cell's share of the next stage."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr
from jax.scipy.stats import norm

from jaxocba.core.arrays import ratio, real
from jaxocba.interfaces.question import Question
from jaxocba.measures import is_selection
from jaxocba.surrogate import answers, averages, population
from jaxocba.surrogate.data import feasible_cells
from jaxocba.surrogate.posterior import Posterior
from jaxocba.surrogate.settings import Surrogate

TAIL_SHARE = 0.7  # For the CVaR, so much goes to the tail, and the rest to its boundary.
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
        wanted = _for_selection(posterior, question, weights, samples)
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
    return (1 - TAIL_SHARE) * wanted + TAIL_SHARE * neyman


def _for_selection(
    posterior: Posterior, question: Question, weights: Array, samples: Array
) -> Array:
    """[n, k] the `_shortfall` from the allocation that minimises the wrong selections.

    Let f_ij be the posterior density at 0 of the gap between rival j and the leader, taken as
    independent and normal. An error e in that gap misorders them with a probability of about
    f_ij E|e|. So a cell with m samples costs about p_i f_ij σ_ij / sqrt(m), where the leader's f is
    the sum of its rivals'. The total is least if m is in proportion to (p_i f_ij σ_ij)^(2/3).
    """
    cells, leader = posterior.cells, posterior.leader()[:, None]
    is_leader = jnp.arange(weights.shape[1]) == leader
    gap = cells.mean - jnp.take_along_axis(cells.mean, leader, axis=1)
    error = jnp.sqrt(cells.variance + jnp.take_along_axis(cells.variance, leader, axis=1))
    is_rival = posterior.data.feasible & ~is_leader
    density = jnp.where(is_rival, ratio(norm.pdf(ratio(gap, error)), error), 0)
    density = jnp.where(is_leader, density.sum(axis=1, keepdims=True), density)
    optimal = (weights * density * jnp.sqrt(posterior.noise + cells.variance)) ** (2 / 3)
    return _shortfall(optimal, posterior, question, samples)


def _for_average(posterior: Posterior, question: Question, weights: Array, samples: Array) -> Array:
    """[n, k] the `_shortfall` from Neyman's allocation.

    That is in proportion to p_i σ_ij sqrt(E g_ij²), where p_i g_ij is the measure's derivative by
    the cell's mean. For the mean, g is 1 in the best decision. For the value of information it is
    also -1 in the best fixed decision, so it is 0 throughout a scenario in which the two agree.
    """
    influence = posterior.cells.leads
    if question.measure.is_regret:
        is_fixed = jnp.arange(weights.shape[1]) == averages.best_fixed_decision(posterior)
        influence = jnp.where(is_fixed, 1 - influence, influence)
    variance = posterior.noise + posterior.cells.variance
    neyman = weights * jnp.sqrt((influence + _LEAST_INFLUENCE) * variance)
    return _shortfall(neyman, posterior, question, samples)


def _shortfall(optimal: Array, posterior: Posterior, question: Question, samples: Array) -> Array:
    """Shares in proportion to max(m* - m, 0), where m* is `optimal` scaled to the stage's end."""
    size = posterior.data.size
    if question.pairing.kind:
        optimal, size = jnp.linalg.norm(optimal, axis=1, keepdims=True), size[:, :1]
    return _normalised(jnp.maximum((size.sum() + samples) * _normalised(optimal) - size, 0))


def _normalised(x: Array) -> Array:
    return ratio(x, x.sum())
