"""The mean, the value of information and the decisions' summary, from each draw's `Totals`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba.core.arrays import ratio, real
from jaxocba.interfaces.estimator import Intervals
from jaxocba.interfaces.question import Question
from jaxocba.measures.base import DecisionSummary, Estimate, IntervalEstimate
from jaxocba.surrogate import answers, checks, population, summaries
from jaxocba.surrogate.posterior import Posterior
from jaxocba.surrogate.settings import Surrogate
from jaxocba.surrogate.summaries import Answer, centre, credible_interval


def estimate(posterior: Posterior, question: Question) -> Estimate:
    """The posterior mean of an `Average`."""
    value = centre(_in_each_draw(posterior, question))
    if question.measure.is_regret:
        fixed_decision = best_fixed_decision(posterior)
        changes = 1 - posterior.draws.totals.leads[:, fixed_decision].mean()
        return Estimate(value, 0 * value, posterior.leader() != fixed_decision, changes.clip(0, 1))
    means = answers.means_of(posterior, question)
    exceeds = jnp.take_along_axis(means, posterior.leader()[:, None], axis=1)[:, 0] > value
    above = _chance_of_verdict(posterior, question, value) @ population.probabilities(question)
    return Estimate(value, value, exceeds, above.clip(0, 1))


def answer(posterior: Posterior, question: Question, settings: Surrogate) -> Answer:
    """The estimate, with its credible interval, the settled verdicts and the diagnostics."""
    found, draws = estimate(posterior, question), _in_each_draw(posterior, question)
    tail, data = summaries.tail_probability(question), posterior.data
    check = checks.leave_one_out(posterior, best_rival(posterior))
    diagnostics = summaries.diagnose(posterior, settings, draws, check)

    bounds = _bounds(posterior, question)
    if question.measure.is_regret:
        bound = jnp.where(data.feasible.all(axis=0)[:, None], bounds.regret, jnp.inf).min(axis=0)
        bound *= data.scale.unit
    else:
        bound = jnp.sort(question.sense.orient(data.scale.restore(bounds.best)))
    interval = credible_interval(draws, tail)
    interval = jnp.where(diagnostics.fallback, summaries.hull(interval, bound), interval)
    interval = summaries.rounded_outward(interval)
    if question.measure.is_regret:
        interval = jnp.maximum(interval, 0)
    chance = _chance_of_verdict(posterior, question, found.value)
    settled = (jnp.stack([chance, 1 - chance]) <= tail / 2) & ~diagnostics.fallback
    return Answer(found, Intervals(interval, interval, settled), diagnostics)


def decisions(posterior: Posterior, question: Question, fallback: Array) -> DecisionSummary:
    """How each decision does. With `fallback` [], the intervals also hold without the model."""
    data, totals, orient = posterior.data, posterior.draws.totals, question.sense.orient
    tail, bounds = summaries.tail_probability(question), _bounds(posterior, question)
    # A cell with no samples may be a penalty, which the draws only put at `data.floor`.
    unbounded = data.penalty.any(axis=0) & (data.feasible & (data.size == 0)).any(axis=0)

    def summary(draws: Array, bound: Array, doubted: Array) -> IntervalEstimate:
        interval = credible_interval(draws, tail)
        interval = jnp.where(doubted[..., None], summaries.hull(interval, bound), interval)
        return IntervalEstimate(centre(draws), interval)

    mean = summary(totals.means, bounds.mean, fallback | unbounded)
    regret = summary(totals.regrets, bounds.regret, fallback | unbounded)
    best = summary(totals.leads, jnp.array([0, 1], real()), fallback)
    mean = jax.tree.map(lambda x: orient(data.scale.restore(x)), mean)
    return DecisionSummary(
        mean=IntervalEstimate(mean.value, summaries.rounded_outward(jnp.sort(mean.interval))),
        best=IntervalEstimate(
            best.value.clip(0, 1), summaries.rounded_outward(best.interval).clip(0, 1)
        ),
        regret=jax.tree.map(lambda x: data.scale.unit * x.clip(min=0), regret),
    )


def best_fixed_decision(posterior: Posterior) -> Array:
    """[] the decision to take if the scenario is not known. Every scenario allows it."""
    regrets = posterior.draws.totals.regrets.mean(axis=0)
    return jnp.where(posterior.data.feasible.all(axis=0), regrets, jnp.inf).argmin()


def _in_each_draw(posterior: Posterior, question: Question) -> Array:
    """[draws] the measure, in the user's sign and units."""
    scale = posterior.data.scale
    values = question.measure.of(posterior.draws.totals, posterior.data.feasible.all(axis=0))
    if question.measure.is_regret:
        return scale.unit * values
    return question.sense.orient(scale.restore(values))


def _chance_of_verdict(posterior: Posterior, question: Question, value: Array) -> Array:
    """[n] that knowing the scenario changes the decision, or that its best mean exceeds `value`."""
    if question.measure.is_regret:
        return 1 - posterior.cells.leads[:, best_fixed_decision(posterior)]
    margins = posterior.draws.best - answers.line_of(posterior, question, value).astype(jnp.float32)
    return question.sense.exceeds(question.sense.wins(margins)).mean(axis=0, dtype=real())


def best_rival(posterior: Posterior) -> Array:
    """[n, k] the best posterior mean among the scenario's other decisions."""
    means = jnp.where(posterior.data.feasible, posterior.cells.mean, -jnp.inf)
    is_leader = jnp.arange(means.shape[1]) == posterior.leader()[:, None]
    second = jnp.where(is_leader, -jnp.inf, means).max(axis=1, keepdims=True)
    return jnp.where(is_leader, second, means.max(axis=1, keepdims=True))


class _Bounds(NamedTuple):
    """Standardised ranges of the totals: `best` [2], `mean` [k, 2] and `regret` [k, 2]."""

    best: Array
    mean: Array
    regret: Array


def _bounds(posterior: Posterior, question: Question) -> _Bounds:
    """What `checks.student_bounds` implies. Sampled scenarios leave the ranges infinite."""
    feasible, weights = posterior.data.feasible, population.probabilities(question)
    lower, upper = checks.student_bounds(posterior.data, summaries.tail_probability(question))
    if question.scenarios.grows:
        lower, upper = jnp.full_like(lower, -jnp.inf), jnp.full_like(upper, jnp.inf)

    def average(table: Array, among: Array) -> Array:
        counted = among & (weights > 0)[:, None]
        return ratio(weights @ jnp.where(counted, table, 0), weights @ counted)

    least, most = lower.max(axis=1, keepdims=True), upper.max(axis=1, keepdims=True)
    regrets = jnp.maximum(least - upper, 0), most - lower
    return _Bounds(
        best=jnp.concatenate([average(x, jnp.array(True)) for x in (least, most)]),
        mean=jnp.stack([average(x, feasible) for x in (lower, upper)], axis=1),
        regret=jnp.stack([average(x, feasible) for x in regrets], axis=1),
    )
