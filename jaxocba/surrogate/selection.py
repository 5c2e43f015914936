"""The probability of correct selection: how often each draw's best decision is the leader."""

import jax.numpy as jnp
from jax import Array

from jaxocba.core.arrays import real
from jaxocba.interfaces.estimator import Intervals
from jaxocba.interfaces.question import Question
from jaxocba.measures.base import Estimate
from jaxocba.surrogate import averages, checks, population, summaries
from jaxocba.surrogate.posterior import Posterior
from jaxocba.surrogate.settings import Surrogate
from jaxocba.surrogate.summaries import Answer, centre, credible_interval


def estimate(posterior: Posterior, question: Question) -> Estimate:
    """The posterior mean of the share of correct selections."""
    correct, weights = _correct(posterior), population.probabilities(question)
    failed = jnp.isnan(posterior.draws.best).any()
    value = jnp.where(failed, jnp.nan, centre(correct @ weights).clip(0, 1))
    likely = correct.mean(axis=0) > 1 / 2
    return Estimate(value, 0 * value, likely, (likely @ weights).clip(0, 1))


def answer(posterior: Posterior, question: Question, settings: Surrogate) -> Answer:
    """The estimate, with its credible interval, the settled leaders and the diagnostics.

    Without the model, a leader is shown to be best only if its Student bound clears all others'.
    """
    correct, weights = _correct(posterior), population.probabilities(question)
    draws, tail = correct @ weights, summaries.tail_probability(question)
    check = checks.leave_one_out(posterior, averages.best_rival(posterior))
    diagnostics = summaries.diagnose(posterior, settings, draws, check)

    lower, upper = checks.student_bounds(posterior.data, tail)
    is_leader = jnp.arange(lower.shape[1]) == posterior.leader()[:, None]
    rivals = jnp.where(is_leader, -jnp.inf, upper).max(axis=1)
    clears = jnp.where(is_leader, lower, -jnp.inf).max(axis=1) >= rivals
    interval = credible_interval(draws, tail)
    bound = summaries.hull(interval, jnp.stack([clears @ weights, jnp.ones((), real())]))
    interval = jnp.where(diagnostics.fallback, bound, interval)
    interval = summaries.rounded_outward(interval).clip(0, 1)
    shown = jnp.where(diagnostics.fallback, clears, correct.mean(axis=0) >= 1 - tail / 2)
    settled = jnp.stack([jnp.zeros_like(shown), shown])
    return Answer(
        estimate(posterior, question), Intervals(interval, interval, settled), diagnostics
    )


def _correct(posterior: Posterior) -> Array:
    """[draws, n] 1 where the leader is the draw's best decision, and otherwise 0."""
    return jnp.asarray(posterior.draws.winners == posterior.leader(), real())
