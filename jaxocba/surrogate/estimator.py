"""The estimator whose answers are those of the surrogate's posterior."""

import dataclasses
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocba._xla.batching import batch_max
from jaxocba._xla.compiling import compiled, numpy_semantics
from jaxocba._xla.cpu import many_kernels
from jaxocba._xla.threefry import KeyData
from jaxocba.core import statistics
from jaxocba.core.arrays import real, zeros_like_result
from jaxocba.core.pilot import Pilot
from jaxocba.core.problem import Problem
from jaxocba.core.statistics import Moments
from jaxocba.interfaces.estimator import (
    Conclusion,
    Diagnostics,
    EstimatorState,
    Intervals,
    Prediction,
    no_estimate,
    no_intervals,
)
from jaxocba.interfaces.question import Question, within_tolerance
from jaxocba.measures import is_selection
from jaxocba.measures.base import DecisionSummary, IntervalEstimate, Measure
from jaxocba.measures.probability import Probability
from jaxocba.surrogate import (
    answers,
    averages,
    features,
    posterior,
    prediction,
    random,
    selection,
    summaries,
)
from jaxocba.surrogate.features import FeatureMap, Features
from jaxocba.surrogate.gp import inducing
from jaxocba.surrogate.gp.kernel import Inputs
from jaxocba.surrogate.posterior import Posterior
from jaxocba.surrogate.settings import Surrogate
from jaxocba.surrogate.summaries import Answer


class SurrogateModel(NamedTuple):
    """What is kept between stages besides the moments, and then on the result.

    Attributes:
        posterior: the latest one.
        diagnostics: of the latest answer.
        feature_map: from scenarios to their standardised features.
        extra: [d, extra] the features of the sampled scenarios that are never simulated.
        root: the key from which each stage's is derived.
    """

    posterior: Posterior
    diagnostics: Diagnostics
    feature_map: FeatureMap
    extra: Array
    root: KeyData


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SurrogatePosterior:
    """An `Estimator` that fits the model afresh after each stage."""

    settings: Surrogate

    # Typical of the paper's problems. `experiments.forecast` tries it on others.
    width_exponent: ClassVar[float] = 0.5
    pools_scenarios: ClassVar[bool] = True

    def features(self, problem: Problem) -> Features:
        return features.of(problem)

    def compiler_options(self) -> dict[str, Any]:
        return many_kernels()

    @numpy_semantics
    def init(
        self, question: Question, pilot: Pilot, features: Features, key_data: KeyData
    ) -> EstimatorState:
        n, estimate = question.scenarios.size, no_estimate(question)
        feature_map, scenarios, decisions = features.standardised()
        inputs = Inputs(scenarios[:, :n], decisions, inducing.knots(decisions))
        moments, extra = statistics.empty((n, question.pairing.columns)), scenarios[:, n:]
        arguments = moments, estimate.threshold, key_data, jnp.array(False)
        blank = zeros_like_result(
            posterior.infer, question, self.settings, inputs, extra, *arguments
        )
        model = SurrogateModel(
            posterior=blank._replace(inputs=inputs, key_data=key_data),
            diagnostics=_no_diagnostics(),
            feature_map=feature_map,
            extra=extra,
            root=key_data,
        )
        return EstimatorState(
            moments=moments,
            fitted=model,
            estimate=estimate,
            intervals=no_intervals(question),
            converged=jnp.array(False),
        )

    @numpy_semantics
    def update(
        self, question: Question, state: EstimatorState, moments: Moments, reported: Array
    ) -> EstimatorState:
        model, measure, reported = state.fitted, question.measure, batch_max(reported)
        # The VaR is known only after a first fit, and an average has no threshold.
        was_fitted = state.moments.size.any()
        has_threshold = measure.is_probability | (was_fitted & (not measure.is_average))
        oriented = question.sense.orient(state.estimate.threshold)
        found = posterior.infer(
            question,
            self.settings,
            model.posterior.inputs,
            model.extra,
            moments,
            jnp.where(has_threshold, oriented, jnp.nan),
            random.fold_in(model.root, question.pairing.draws(moments.size)),
            ~reported,
        )
        kind = _answering(measure)

        def rough() -> Answer:
            estimate = kind.estimate(found.for_planning(), question)
            return Answer(estimate, no_intervals(question), _no_diagnostics())

        answer = lax.cond(reported, lambda: kind.answer(found, question, self.settings), rough)
        converged = jnp.array(False)
        if question.tolerance is not None:
            converged = within_tolerance(answer.intervals.interval, question.tolerance)
        return EstimatorState(
            moments=moments,
            fitted=model._replace(posterior=found, diagnostics=answer.diagnostics),
            estimate=answer.estimate,
            intervals=answer.intervals,
            converged=converged,
        )

    def leader(self, question: Question, state: EstimatorState) -> Array:
        return state.fitted.posterior.leader()

    @numpy_semantics
    def conclude(self, question: Question, state: EstimatorState) -> Conclusion:
        model = state.fitted
        found, data = model.posterior, model.posterior.data
        errors = jnp.where(data.unknown, jnp.inf, data.scale.unit * jnp.sqrt(found.cells.variance))
        return Conclusion(
            leader=found.leader(),
            means=answers.means_of(found, question),
            standard_errors=jnp.where(data.feasible, errors, jnp.nan),
            diagnostics=model.diagnostics,
            valid=jnp.isfinite(found.inputs.scenarios).all() & jnp.isfinite(model.extra).all(),
            fit_failed=jnp.isnan(found.draws.best).any(),
            fit=model._replace(extra=model.extra[:, :0]),
        )

    @numpy_semantics
    def intervals(
        self, question: Question, fit: SurrogateModel, value: Array, probability: Array
    ) -> Intervals:
        return _answering(question.measure).answer(fit.posterior, question, self.settings).intervals

    def probability_at(
        self, question: Question, fit: SurrogateModel, threshold: Array
    ) -> IntervalEstimate:
        return _probability_at(fit, question, self.settings, threshold)

    def decisions(self, question: Question, fit: SurrogateModel) -> DecisionSummary:
        return _decisions(fit.posterior, question, fit.diagnostics.fallback)

    def decision_risks(self, question: Question, fit: SurrogateModel) -> IntervalEstimate:
        return _probabilities(fit.posterior.draws.risks, question, fit.diagnostics.fallback)

    def predict(
        self, question: Question, fit: SurrogateModel, scenarios: Any, threshold: Array
    ) -> Prediction:
        standardised = fit.feature_map(scenarios)
        return prediction.predict(fit.posterior, question, self.settings, standardised, threshold)

    def pooled_probability(
        self, fit: SurrogateModel, features: Any, exceeds: Array, probability: Array
    ) -> Array:
        return probability


@compiled(fast_compile=True)
@numpy_semantics
def _probability_at(
    fit: SurrogateModel, question: Question, settings: Surrogate, threshold: Array
) -> IntervalEstimate:
    asked = question._replace(measure=Probability(threshold))
    answer = answers.answer(fit.posterior, asked, settings, doubted=fit.diagnostics.fallback)
    return IntervalEstimate(answer.estimate.value, answer.intervals.interval)


_decisions = compiled(fast_compile=True)(numpy_semantics(averages.decisions))
_probabilities = compiled(fast_compile=True)(numpy_semantics(summaries.probabilities))


def _answering(measure: Measure) -> ModuleType:
    """The module with this measure's `estimate` and `answer`."""
    if is_selection(measure):
        return selection
    return averages if measure.is_average else answers


def _no_diagnostics() -> Diagnostics:
    """A placeholder for a stage that gives no answer."""
    numbers = dict.fromkeys(Diagnostics._fields, jnp.ones((), real()))
    return Diagnostics(**numbers)._replace(fallback=jnp.array(False))
