"""One design's measure in each posterior draw, and the further answers that its `Result` gives."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba._xla.compiling import compiled, numpy_semantics
from jaxocba.core.arrays import real
from jaxocba.interfaces.estimator import Intervals
from jaxocba.interfaces.question import Question
from jaxocba.measures.base import DecisionSummary, Estimate, IntervalEstimate
from jaxocba.measures.probability import Probability
from jaxocba.measures.totals import decision_risks, totals
from jaxocba.surrogate import summaries
from jaxocba.surrogate.answers import unseen_kinds
from jaxocba.surrogate.data import Standardiser


class BestMeans(NamedTuple):
    """One design's best means, oriented and standardised. They are -inf where nothing is allowed.

    Attributes:
        draws: [draws, n] from the posterior.
        bounds: [2, n] a lower and an upper Student bound, from each cell alone.
        weights: [draws, n] the scenarios' probabilities.
        scale: what they are standardised by.
    """

    draws: Any
    bounds: Any
    weights: Any
    scale: Standardiser


class Answer(NamedTuple):
    """A design's measure.

    Attributes:
        values: [draws] in each draw.
        estimate: its posterior mean, or its median if some draws are infinite.
        credible: its intervals under the model.
        widened: those intervals, widened to bounds that need no model.
    """

    values: Array
    estimate: Estimate
    credible: Intervals
    widened: Intervals


@compiled(fast_compile=True)
@numpy_semantics
def answer(question: Question, best: BestMeans) -> Answer:
    """The question's measure of one design."""
    sense, tail = question.sense, summaries.tail_probability(question)
    values, thresholds = _measure(question, best, best.draws)
    threshold = _centre(thresholds)
    line = _line(question, best.scale, threshold)
    chance = sense.exceeds(sense.wins(best.draws - line)).mean(axis=0, dtype=real())
    probability = (chance @ best.weights.mean(axis=0)).clip(0, 1)
    value = _centre(values)
    if question.measure.is_probability:
        probability = value
    credible = _interval(values, tail)
    settled = jnp.stack([chance, 1 - chance]) <= tail / 2

    def bounded(bound: Array) -> tuple[Array, Array]:
        ends, _ = _measure(question, best, jnp.broadcast_to(bound, best.draws.shape))
        return _interval(ends, tail), sense.exceeds(sense.wins(bound - line))

    ends, exceeds = jax.vmap(bounded)(best.bounds)
    widened = summaries.hull(credible, summaries.hull(*ends))
    shown = jnp.stack([~exceeds.any(axis=0), exceeds.all(axis=0)])

    def intervals(interval: Array, settled: Array) -> Intervals:
        interval = summaries.rounded_outward(interval)
        if question.measure.is_probability:
            if question.scenarios.grows:
                interval = summaries.hull(interval, unseen_kinds(question, interval))
            interval = interval.clip(0, 1)
        return Intervals(interval, interval, settled)

    return Answer(
        values=values,
        estimate=Estimate(value, threshold, chance > 1 / 2, probability),
        credible=intervals(credible, settled),
        widened=intervals(widened, shown),
    )


def _line(question: Question, scale: Standardiser, threshold: Any) -> Array:
    """[] a threshold in the user's sign, as the draws would have it."""
    oriented = question.sense.orient(jnp.asarray(threshold, real()))
    return scale.standardise(oriented).astype(jnp.float32)


def _measure(question: Question, best: BestMeans, means: Array) -> tuple[Array, Array]:
    """[draws] the measure of some best means [draws, n], and its threshold."""
    measure, sense = question.measure, question.sense

    def one(means: Array, weights: Array) -> tuple[Array, Array]:
        means = jnp.where(weights > 0, means, 0)
        if measure.is_probability:
            margins = (means - _line(question, best.scale, measure.threshold)).astype(real())
        else:
            margins = best.scale.restore(means)
        if measure.is_average:
            value = threshold = sense.orient(weights @ margins)
        else:
            value, threshold, *_ = measure.estimate(margins, weights >= 0, weights, sense)
        # The CVaR beyond an infinite VaR is that infinity, which its formula makes NaN.
        return jnp.where(jnp.isnan(value), threshold, value), threshold

    return jax.vmap(one)(means, best.weights)


def _centre(draws: Array) -> Array:
    median = jnp.sort(draws)[len(draws) // 2]
    return jnp.where(jnp.isfinite(draws).all(), summaries.centre(draws), median)


def _interval(draws: Array, tail: Array) -> Array:
    """[2] the credible interval. Infinite draws have no mean, so then it is their quantiles."""
    rank = jnp.floor(tail * (len(draws) - 1)).astype(jnp.int32)
    quantiles = jnp.sort(draws)[jnp.stack([rank, len(draws) - 1 - rank])]
    return jnp.where(jnp.isfinite(draws).all(), summaries.credible_interval(draws, tail), quantiles)


class DesignFit(NamedTuple):
    """What a design's `Result` keeps. `risks` is None unless the measure is a probability."""

    best: BestMeans
    fallback: Any
    decisions: DecisionSummary
    risks: IntervalEstimate | None


@compiled(fast_compile=True)
@numpy_semantics
def design_fit(question: Question, best: BestMeans, means: Array, fallback: Array) -> DesignFit:
    """From the draws [draws, k, n] of one design's means, which are -inf where not allowed."""
    sense, scale, tail = question.sense, best.scale, summaries.tail_probability(question)
    means = means.astype(real())
    each = jax.vmap(totals)(means, jnp.isfinite(means), best.weights)

    def summary(draws: Array, least: float) -> IntervalEstimate:
        interval = summaries.rounded_outward(summaries.credible_interval(draws, tail))
        interval = jnp.where(fallback, jnp.array([least, jnp.inf], real()), interval)
        return IntervalEstimate(summaries.centre(draws), interval.clip(min=least))

    # A draw in which a decision is allowed nowhere says nothing of its mean or its regret.
    is_used = jnp.isfinite(means).any(axis=2)
    mean, regret = (
        jnp.where(is_used, x, jnp.mean(x, axis=0, where=is_used))
        for x in (each.means, each.regrets)
    )
    decisions = DecisionSummary(
        mean=summary(sense.orient(scale.restore(mean)), least=-jnp.inf),
        best=summaries.probabilities(each.leads, question, fallback),
        regret=summary(scale.unit * regret, least=0),
    )
    risks = None
    if question.measure.is_probability:
        margins = means - _line(question, scale, question.measure.threshold)
        draws = jax.vmap(decision_risks, (0, 0, None))(margins, best.weights, sense)
        risks = summaries.probabilities(draws, question, fallback)
    return DesignFit(best, fallback, decisions, risks)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class DesignAnswers:
    """The part of an `Estimator` that a finished `Result` uses, for a `DesignFit`."""

    width_exponent: ClassVar[float] = 0.5
    pools_scenarios: ClassVar[bool] = True

    def probability_at(
        self, question: Question, fit: DesignFit, threshold: Array
    ) -> IntervalEstimate:
        found = answer(question._replace(measure=Probability(threshold)), fit.best)
        interval = jnp.where(fit.fallback, found.widened.interval, found.credible.interval)
        return IntervalEstimate(found.estimate.value, interval)

    def decisions(self, question: Question, fit: DesignFit) -> DecisionSummary:
        return fit.decisions

    def decision_risks(self, question: Question, fit: DesignFit) -> IntervalEstimate | None:
        return fit.risks

    def predict(self, question: Question, fit: Any, scenarios: Any, threshold: Array) -> NoReturn:
        raise ValueError(
            "a run with designs or limits keeps only its own scenarios' means: to predict others, "
            "add them to the problem with the weight 0, or see decision_rule"
        )

    def pooled_probability(
        self, fit: DesignFit, features: Any, exceeds: Array, probability: Array
    ) -> Array:
        return probability
