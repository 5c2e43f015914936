"""The estimator: what the samples say of the cells' means, and so of the measure."""

from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxocba._xla.threefry import KeyData
from jaxocba.core.arrays import real
from jaxocba.core.pilot import Pilot
from jaxocba.core.problem import Problem
from jaxocba.core.statistics import Moments
from jaxocba.interfaces.question import Question
from jaxocba.measures.base import DecisionSummary, Estimate, IntervalEstimate


class Intervals(NamedTuple):
    """How sure an `Estimate` is.

    Attributes:
        interval: [2] for the measure. It contains the estimate, and is NaN if that is.
        probability: [2] for the probability of exceeding the estimate's threshold.
        settled: [2, n] the scenarios that are shown not to exceed it, and those shown to.
    """

    interval: Array
    probability: Array
    settled: Array


class Diagnostics(NamedTuple):
    """Whether to trust the surrogate's answer. Each field is a scalar.

    Attributes:
        r_hat: the split R-hat of the measure's draws. It is near 1 if the chains agree.
        effective_sample_size: how many independent draws of the measure they are worth.
        predictive_p_value: of the leave-one-out check, which fails below `Surrogate.check_level`.
        misfit: 1 if that check passed. Otherwise, how many of the model's standard deviations its
            errors were in the outlying cells.
        dispersion: of the sample variances. It is 1 for normal outputs, and large for rare events.
        fallback: whether the interval was widened to a bound that does not need the model.
    """

    r_hat: Array
    effective_sample_size: Array
    predictive_p_value: Array
    misfit: Array
    dispersion: Array
    fallback: Array


class Prediction(NamedTuple):
    """What `Result.predict` returns, for r new scenarios.

    Attributes:
        means: [r, k] the posterior mean of each decision's mean.
        standard_errors: [r, k] its posterior standard deviation.
        leader: [r] the decision with the best of `means`.
        probability: [r] that the scenario's best mean exceeds `Result.threshold`. For
            `ValueOfInformation`, that knowing the scenario changes the decision. For
            `CorrectSelection`, that the leader is the best.
    """

    means: Array
    standard_errors: Array
    leader: Array
    probability: Array


class EstimatorState(NamedTuple):
    """What is known between two stages.

    Attributes:
        moments: [n, k] of each cell's samples.
        fitted: whatever else the estimator keeps. Only its own allocator reads this too.
        estimate: the estimate of the measure.
        intervals: the estimate's intervals, or None if they are computed only when asked for.
        converged: [] whether the interval is within the question's tolerance.
    """

    moments: Moments
    fitted: Any
    estimate: Estimate
    intervals: Intervals | None
    converged: Array


class Conclusion(NamedTuple):
    """What an estimator says of the cells at the end. The first four are as in `Result`.

    Attributes:
        valid: [] whether the estimator's own inputs were usable.
        fit_failed: [] whether its arithmetic broke down.
        fit: the fitted model, a pytree from which it answers further questions.
    """

    leader: Array
    means: Array
    standard_errors: Array
    diagnostics: Diagnostics | None
    valid: Array | bool
    fit_failed: Array | bool
    fit: Any


class Estimator(Protocol):
    """A pytree of settings, with pure methods.

    Attributes:
        width_exponent: the interval's width falls about as samples ** -width_exponent.
        pools_scenarios: whether its estimate already borrows strength across scenarios.
    """

    width_exponent: ClassVar[float]
    pools_scenarios: ClassVar[bool]

    def features(self, problem: Problem) -> Any:
        """What it needs to know of the scenarios and decisions, or None."""

    def compiler_options(self) -> dict[str, Any]:
        """XLA's options for `update`, where that is compiled by itself."""

    def init(
        self, question: Question, pilot: Pilot, features: Any, key_data: KeyData
    ) -> EstimatorState:
        """The state after the initial stage, which may be empty. It has no estimate yet."""

    def update(
        self, question: Question, state: EstimatorState, moments: Moments, reported: Array
    ) -> EstimatorState:
        """Condition on `moments`, which include the earlier samples.

        An estimate that is not `reported` only steers the next stage, and may be rougher.
        """

    def leader(self, question: Question, state: EstimatorState) -> Array:
        """[n] the feasible decision with the best estimated mean."""

    def conclude(self, question: Question, state: EstimatorState) -> Conclusion:
        """The cells' means and their standard errors, once the run is over."""

    def intervals(
        self, question: Question, fit: Any, value: Array, probability: Array
    ) -> Intervals:
        """The confidence intervals around the estimate with this `value` and `probability`."""

    def probability_at(self, question: Question, fit: Any, threshold: Array) -> IntervalEstimate:
        """P(best mean > threshold), for a threshold that need not be the run's own."""

    def decisions(self, question: Question, fit: Any) -> DecisionSummary:
        """Each decision's mean, probability of being best, and regret."""

    def decision_risks(self, question: Question, fit: Any) -> IntervalEstimate:
        """[k] P(a decision's mean > the threshold), if the question is about a probability."""

    def predict(self, question: Question, fit: Any, scenarios: Any, threshold: Array) -> Prediction:
        """The means in new `scenarios`, which are a table as the user gave it."""

    def pooled_probability(
        self, fit: Any, features: Any, exceeds: Array, probability: Array
    ) -> Array:
        """The estimate `probability`, with the verdicts `exceeds`, pooled across scenarios."""


def no_estimate(question: Question) -> Estimate:
    """A placeholder of the right shape, for the carry of a loop."""
    zero = jnp.zeros((), real())
    return Estimate(
        value=zero,
        threshold=jnp.asarray(question.measure.threshold, real()),
        exceeds=jnp.zeros(question.scenarios.size, bool),
        probability=zero,
    )


def no_intervals(question: Question) -> Intervals:
    """Intervals that exclude nothing, and settle no scenario."""
    ends = jnp.array([-jnp.inf, jnp.inf], real())
    return Intervals(ends, ends, settled=jnp.zeros((2, question.scenarios.size), bool))
