"""The probability, the VaR and the CVaR: each is its measure, applied to every posterior draw."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocba._xla.threefry import KeyData
from jaxocba.core.arrays import real
from jaxocba.interfaces.estimator import Intervals
from jaxocba.interfaces.question import Question
from jaxocba.measures.base import Estimate
from jaxocba.surrogate import checks, population, summaries
from jaxocba.surrogate.posterior import Posterior
from jaxocba.surrogate.settings import Surrogate
from jaxocba.surrogate.summaries import Answer, centre, credible_interval


def estimate(posterior: Posterior, question: Question) -> Estimate:
    """The posterior mean of the measure."""
    return _estimate(posterior, question, _in_each_draw(posterior, question))


def answer(
    posterior: Posterior, question: Question, settings: Surrogate, *, doubted: Array | bool = False
) -> Answer:
    """The estimate, with its credible interval, the settled verdicts and the diagnostics.

    Args:
        doubted: [] whether the model has already failed its check, at another threshold.
    """
    sense, tail = question.sense, summaries.tail_probability(question)
    each = _in_each_draw(posterior, question)
    found, interval = _estimate(posterior, question, each), credible_interval(each.value, tail)
    line = line_of(posterior, question, found.threshold)
    zone = zone_of(posterior, question, settings)
    if question.measure.is_probability and settings.indifference:
        for shift in (-zone, zone):
            shifted = _in_each_draw(posterior, question, shift).value
            interval = summaries.hull(interval, credible_interval(shifted, tail))
    best = posterior.draws.best
    loses = sense.wins(best - (line - zone).astype(best.dtype)).mean(axis=0) <= tail / 2
    wins = sense.wins(best - (line + zone).astype(best.dtype)).mean(axis=0) >= 1 - tail / 2

    check = checks.leave_one_out(posterior, line)
    diagnostics = summaries.diagnose(posterior, settings, each.value, check)

    def fall_back() -> tuple[Array, Array, Array]:
        lower, upper = (x.max(axis=1) for x in checks.student_bounds(posterior.data, tail))
        bound = _bound(posterior, question, lower - zone, upper + zone)
        sure_losers, sure_winners = (
            ~sense.wins(upper + zone - line),
            sense.wins(lower - zone - line),
        )
        return summaries.hull(interval, bound), sure_losers, sure_winners

    interval, loses, wins = lax.cond(
        diagnostics.fallback | doubted, fall_back, lambda: (interval, loses, wins)
    )
    interval = summaries.rounded_outward(interval)
    if question.measure.is_probability:
        if question.scenarios.grows:
            interval = summaries.hull(interval, unseen_kinds(question, interval))
        interval = jnp.clip(interval, 0, 1)
    settled = jnp.stack([loses, wins] if sense.best == "max" else [wins, loses])
    return Answer(found, Intervals(interval, interval, settled), diagnostics)


def line_of(posterior: Posterior, question: Question, threshold: Array) -> Array:
    """[] a threshold in the user's sign, on the scale of the draws."""
    return posterior.data.scale.standardise(question.sense.orient(jnp.asarray(threshold, real())))


def zone_of(posterior: Posterior, question: Question, settings: Surrogate) -> Array:
    """[] the half-width of the indifference zone, on that scale. Only a probability has one."""
    return question.measure.is_probability * settings.indifference / posterior.data.scale.unit


def _estimate(posterior: Posterior, question: Question, each: Estimate) -> Estimate:
    """A verdict is the side of the threshold on which the leader's posterior mean lies."""
    threshold = centre(each.threshold)
    means = jnp.take_along_axis(means_of(posterior, question), posterior.leader()[:, None], axis=1)
    return Estimate(
        centre(each.value), threshold, means[:, 0] > threshold, centre(each.probability)
    )


def means_of(posterior: Posterior, question: Question) -> Array:
    """[n, k] the posterior means in the user's sign and units, and NaN where not feasible."""
    data = posterior.data
    means = jnp.where(data.exact, data.unscaled, data.scale.restore(posterior.cells.mean))
    return jnp.where(data.feasible, question.sense.orient(means), jnp.nan)


def _in_each_draw(posterior: Posterior, question: Question, shift: Array | int = 0) -> Estimate:
    """[draws] the measure, with every best mean raised by `shift`. It has no verdicts."""
    draws = posterior.draws

    def over(bests: Array, weights_of: Callable[[Question, KeyData], Array | None]) -> Estimate:
        def one(draw: tuple[Array, KeyData]) -> Estimate:
            return _evaluate(posterior, question, draw[0], shift, weights_of(question, draw[1]))

        return lax.map(one, (bests, posterior.draw_keys()))

    if draws.strata is None:
        return over(draws.best, _weights)
    # The surface does not predict penalties, so then only the simulated scenarios can count.
    return lax.cond(
        posterior.data.penalty.any(),
        lambda: over(draws.best, _weights),
        functools.partial(over, draws.strata, population.stratum_weights),
    )


def _evaluate(
    posterior: Posterior, question: Question, best: Array, shift: Array | int, weights: Array | None
) -> Estimate:
    origin = line_of(posterior, question, question.measure.threshold)
    if question.measure.is_probability:  # Rounded as the draws were, an exact tie stays one.
        origin = origin.astype(best.dtype).astype(real())
    margins = posterior.data.scale.unit * (best - origin + shift)
    found = question.measure.estimate(margins, jnp.ones(len(best), bool), weights, question.sense)
    # A failed fit has NaN means, which would otherwise count as not exceeding.
    value = jnp.where(jnp.isnan(best).any(), jnp.nan, found.value)
    return found._replace(value=value, exceeds=found.exceeds[:0])


def _weights(question: Question, key_data: KeyData) -> Array | None:
    """Those of the simulated scenarios in one draw."""
    if question.scenarios.grows:
        return population.probabilities(question, key_data)
    return question.scenarios.weights


def _bound(posterior: Posterior, question: Question, lower: Array, upper: Array) -> Array:
    """[2] the measure's range, if the simulated scenarios' best means [n] are within these.

    The measures are monotone in the best means. Sampled scenarios add their bootstrap.
    """
    keys = posterior.draw_keys()
    if not question.scenarios.grows:
        keys = jax.tree.map(lambda x: x[:1], keys)

    def values(best: Array) -> Array:
        def one(key_data: KeyData) -> Array:
            return _evaluate(posterior, question, best, 0, _weights(question, key_data)).value

        return lax.map(one, keys)

    ends = jnp.stack([lower, upper] if question.sense.best == "max" else [upper, lower])
    low, high = lax.map(values, ends)
    rank = jnp.floor(summaries.tail_probability(question) * (len(low) - 1)).astype(jnp.int32)
    low = jnp.sort(jnp.where(jnp.isnan(low), -jnp.inf, low))[rank]
    high = jnp.sort(jnp.where(jnp.isnan(high), jnp.inf, high))[-1 - rank]
    return jnp.stack([low, high])


def unseen_kinds(question: Question, interval: Array) -> Array:
    """[2] a range that the interval must reach, for scenarios unlike any that was simulated.

    The bootstrap gives them no weight. Their probability may be up to Clopper and Pearson's bound
    for no event in n trials, which is about 3.7 / n at 95%.
    """
    most = -jnp.expm1(jnp.log(summaries.tail_probability(question)) / question.scenarios.size)
    return jnp.stack([jnp.minimum(interval[0], 1 - most), jnp.maximum(interval[1], most)])
