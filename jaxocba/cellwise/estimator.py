"""The paper's estimator: a cell's mean is estimated by the mean of its own samples."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocba._xla.compiling import compiled, numpy_semantics
from jaxocba._xla.cpu import older_emitters
from jaxocba._xla.threefry import KeyData
from jaxocba.cellwise import decision_summary
from jaxocba.cellwise.cell_statistics import CellStatistics, gather, standard_errors
from jaxocba.cellwise.intervals import intervals
from jaxocba.cellwise.pooled.correction import correction
from jaxocba.core import statistics
from jaxocba.core.arrays import real
from jaxocba.core.features import matrix
from jaxocba.core.pilot import Pilot
from jaxocba.core.problem import Problem
from jaxocba.core.statistics import Moments, VariancePrior
from jaxocba.interfaces.estimator import (
    Conclusion,
    EstimatorState,
    Intervals,
    no_estimate,
    no_intervals,
)
from jaxocba.interfaces.question import Question, within_tolerance
from jaxocba.measures.base import DecisionSummary, Estimate, IntervalEstimate
from jaxocba.measures.probability import Probability
from jaxocba.policies import SURROGATE


class CellwiseModel(NamedTuple):
    """What is kept between stages besides the moments.

    Attributes:
        pilot: the summary of the initial stage.
        prior: for the cells' variances, fitted to that stage.
        width: [] of the interval for P*, or None if the run has no tolerance.
    """

    pilot: Pilot
    prior: VariancePrior
    width: Array | None


class CellwiseFit(NamedTuple):
    """A finished run's samples, and their `stats` at its own threshold."""

    pilot: Pilot
    moments: Moments
    stats: CellStatistics


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SampleMeans:
    """An `Estimator` that plugs the sample means into the measure.

    Its interval is the profile-likelihood bound that this package's overview describes. That costs
    far more than the estimate, so it is computed between stages only if the run has a tolerance.

    Attributes:
        variance_rule: one of `statistics.VARIANCE_RULES`, for the policy and the standard errors.
    """

    variance_rule: VariancePrior

    # This is typical of the paper's problems. `experiments.forecast` tries it on others.
    width_exponent: ClassVar[float] = 0.6
    pools_scenarios: ClassVar[bool] = False

    def features(self, problem: Problem) -> None:
        return None

    def compiler_options(self) -> dict[str, Any]:
        return older_emitters()

    def init(
        self, question: Question, pilot: Pilot, features: None, key_data: KeyData
    ) -> EstimatorState:
        estimate = no_estimate(question)
        stops_early = question.tolerance is not None
        prior = pilot.prior(self.variance_rule, question.sense.orient(estimate.threshold))
        return EstimatorState(
            moments=pilot.moments,
            fitted=CellwiseModel(
                pilot, prior, width=jnp.zeros((), real()) if stops_early else None
            ),
            estimate=estimate,
            intervals=no_intervals(question) if stops_early else None,
            converged=jnp.array(False),
        )

    def update(
        self, question: Question, state: EstimatorState, moments: Moments, reported: Array
    ) -> EstimatorState:
        estimate = plug_in(question, moments)
        state = state._replace(moments=moments, estimate=estimate)
        if question.tolerance is None:
            return state
        stats = gather(question, state.fitted.pilot, moments, estimate.threshold)
        bounds = intervals(question, stats, estimate.value, estimate.probability)
        return state._replace(
            fitted=state.fitted._replace(width=jnp.diff(bounds.probability)[0]),
            intervals=bounds,
            converged=within_tolerance(bounds.interval, question.tolerance),
        )

    def leader(self, question: Question, state: EstimatorState) -> Array:
        margins = statistics.margin(state.moments, question.sense.orient(state.estimate.threshold))
        return lax.argmax(jnp.where(state.moments.size > 0, margins, -jnp.inf), 1, jnp.int32)

    def conclude(self, question: Question, state: EstimatorState) -> Conclusion:
        moments, threshold = state.moments, state.estimate.threshold
        orient = question.sense.orient
        sampled = moments.size > 0
        stats = gather(question, state.fitted.pilot, moments, threshold)
        means = orient(statistics.margin(moments, jnp.zeros((), real())))
        errors = standard_errors(stats, moments, state.fitted.prior)
        return Conclusion(
            leader=self.leader(question, state),
            means=jnp.where(sampled, means, jnp.nan),
            standard_errors=jnp.where(sampled, errors, jnp.nan),
            diagnostics=None,
            valid=True,
            fit_failed=False,
            fit=CellwiseFit(state.fitted.pilot, moments, stats),
        )

    def intervals(
        self, question: Question, fit: CellwiseFit, value: Array, probability: Array
    ) -> Intervals:
        return intervals(question, fit.stats, value, probability)

    def probability_at(
        self, question: Question, fit: CellwiseFit, threshold: Array
    ) -> IntervalEstimate:
        question = question._replace(measure=Probability(threshold))
        stats, value = _stats_and_estimate(question, fit)
        return IntervalEstimate(value, intervals(question, stats, value, value).interval)

    def decisions(self, question: Question, fit: CellwiseFit) -> DecisionSummary:
        return decision_summary.summarise(question, fit.pilot, fit.moments, fit.stats)

    def decision_risks(self, question: Question, fit: CellwiseFit) -> IntervalEstimate:
        return _decision_risks(question, fit, self)

    def predict(self, question: Question, fit: Any, scenarios: Any, threshold: Array) -> NoReturn:
        raise ValueError(
            f"sample means say nothing of other scenarios: only the policy {SURROGATE!r} predicts"
        )

    def pooled_probability(
        self, fit: CellwiseFit, features: Any, exceeds: Array, probability: Array
    ) -> Array:
        sense = fit.stats.sense
        # The statistics also have rows for the scenarios that a sampler never drew.
        undrawn = len(fit.stats.size) - len(exceeds)
        if features is not None:
            features = matrix("features", features, len(exceeds))
            features = jnp.pad(features, ((0, undrawn), (0, 0))) if features.size else None
        if undrawn:
            exceeds = jnp.pad(exceeds, (0, undrawn))
        change = correction(fit.stats, features, sense.exceeds(exceeds))
        return jnp.clip(probability + sense.orient(change), 0, 1)


def plug_in(question: Question, moments: Moments) -> Estimate:
    """The measure of the scenarios' best sample means. For P* this is the paper's equation 4."""
    measure, sense = question.measure, question.sense
    sampled = moments.size > 0
    origin = sense.orient(jnp.asarray(measure.threshold, real()))
    margins = jnp.where(sampled, statistics.margin(moments, origin), -jnp.inf).max(axis=1)
    return measure.estimate(margins, sampled.any(axis=1), question.scenarios.weights, sense)


@compiled(fast_compile=True)
@numpy_semantics
def _stats_and_estimate(question: Question, fit: CellwiseFit) -> tuple[CellStatistics, Array]:
    """Both are at the threshold of the question's measure, which need not be the run's own."""
    stats = gather(question, fit.pilot, fit.moments, question.measure.threshold)
    return stats, plug_in(question, fit.moments).value


@compiled(fast_compile=True)
@numpy_semantics
def _decision_risks(
    question: Question, fit: CellwiseFit, estimator: SampleMeans
) -> IntervalEstimate:
    """Each decision's column is treated as a run that has only that decision."""
    exact = jnp.broadcast_to(question.deterministic, fit.moments.size.shape)

    def alone(j: Array) -> IntervalEstimate:
        pilot, moments, deterministic = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, j, 1, axis=1), (fit.pilot, fit.moments, exact)
        )
        return estimator.probability_at(
            question._replace(deterministic=deterministic),
            fit._replace(pilot=pilot, moments=moments),
            question.measure.threshold,
        )

    return lax.map(alone, jnp.arange(exact.shape[1]))
