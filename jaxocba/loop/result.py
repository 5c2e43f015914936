"""The outcome of one run."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxocba import measures
from jaxocba._xla.tracing import is_traced
from jaxocba.core.arrays import T
from jaxocba.core.checks import fraction
from jaxocba.core.devices import fetch
from jaxocba.core.problem import Problem
from jaxocba.core.status import Status, raise_for
from jaxocba.derivatives.hooks import warn_if_differentiated
from jaxocba.interfaces.estimator import Diagnostics, Estimator, Intervals, Prediction
from jaxocba.interfaces.question import Question, within_tolerance
from jaxocba.loop import forecast
from jaxocba.loop.forecast import Forecast
from jaxocba.loop.output_checks import OutputWarning, output_faults
from jaxocba.measures.base import DecisionSummary, IntervalEstimate, Measure

_MOST_THRESHOLDS = 10_000


class Notes(NamedTuple):
    """How a run came by its samples. A `Result` carries this beside its pytree.

    Attributes:
        settings: the arguments that reproduce the run.
        reused: the calls that came from a run directory or from past results.
        pace: the seconds that a call of a host simulator took.
        cautions: the warnings that were given while the run was made.
    """

    settings: tuple[tuple[str, Any], ...] = ()
    reused: int = 0
    pace: float | None = None
    cautions: tuple[str, ...] = ()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """What `estimate` returns: a pytree of arrays, in the user's sign.

    Under the policy "surrogate" the means, their errors and the verdicts are the posterior's, in
    every feasible cell. `probability` is then its estimate of P*, not the count of the verdicts.

    Attributes:
        value: [] the estimate of what was asked for: `probability`, or the `measure`.
        probability: [] the estimate of P*: the share of scenarios that `exceeds` marks, by weight.
        threshold: [] the problem's, or the estimated value at risk, or for `Mean` the value.
        exceeds: [n] whether the best sample mean is greater than the threshold. For
            `ValueOfInformation` it is whether knowing the scenario changes the decision.
        leader: [n] the decision with the best sample mean. It is not certified as the best
            decision: the method does not try to find that.
        counts: [n, k] samples in each cell. The calls that they took add up to the budget, unless
            the run stopped early or had more to start from.
        means: [n, k] sample means, NaN where the decision is not feasible.
        standard_errors: [n, k] of those means, under the run's variance rule. They are infinite
            where outputs that never varied leave the mean unknown.
        diagnostics: under the policy "surrogate", R-hat, the effective sample size and the checks
            of the model. Otherwise None.
        misfit: [] the same as `diagnostics.misfit`, which is 1 if the model passed, or None.
        within_limits: [n, k] if the problem has `limits`, the posterior probability that each
            decision meets them. The `leader` is then the best of those that probably do, or else
            the likeliest to.
        scenarios: the n scenarios drawn, if they are `sampled`, and otherwise None. Under `jit` or
            `vmap` n is their `most`, and the rows not used have no samples.
        budgets: [records] the budgets at which the estimate was recorded. After an early stop
            they repeat the last one.
        path: [records] the estimate at each of them. The last is `value`.
        discarded: [] simulator evaluations beyond the budget, which play no part in the result.
        status: [] a `Status`. Unless it is OK, the estimates and the interval are NaN.
        fault: [2] the scenario and decision that the status refers to, or -1.
    """

    value: Array
    probability: Array
    threshold: Array
    exceeds: Array
    leader: Array
    counts: Array
    means: Array
    standard_errors: Array
    diagnostics: Diagnostics | None = None
    misfit: Array | None = None
    within_limits: Array | None = None
    scenarios: Any
    budgets: Array
    path: Array
    discarded: Array
    status: Array
    fault: Array
    _question: Question
    _estimator: Estimator
    _fit: Any  # see `Conclusion`
    _running_intervals: Intervals | None  # if the run computed them on its way

    @property
    def interval(self) -> Array:
        """[2] a confidence interval for what `value` estimates. It is computed on first use.

        By default it inverts a profile likelihood ratio test over the distribution of the
        scenarios' best means. Under the policy "surrogate" it is a credible interval, unless
        `diagnostics.fallback`. Its coverage is measured, not proved: see docs/validation.md.
        """
        return self._intervals().interval

    @property
    def settled(self) -> Array:
        """[n] the verdicts that hold at the run's confidence, with no correction for multiplicity.

        The others are open. A best mean within the indifference zone of docs/methods.md stays open,
        however precisely it is measured.
        """
        settled = self._intervals().settled[..., : self.exceeds.shape[-1]]
        valid = (self.status == Status.OK.value)[..., None]
        return valid & (self.exceeds & settled[..., 1, :] | ~self.exceeds & settled[..., 0, :])

    @property
    def converged(self) -> Array | None:
        """[] whether the interval is within the tolerance, or None if none was asked for."""
        tolerance = self._question.tolerance
        return None if tolerance is None else within_tolerance(self.interval, tolerance)

    @property
    def measure(self) -> Measure | None:
        """What `value` estimates, or None for the probability."""
        return measures.public(self._question.measure)

    @property
    def confidence(self) -> Array:
        """[] the confidence of `interval`."""
        return self._question.confidence

    @property
    def calls(self) -> Array:
        """[] the calls of the model: the sum of `counts`, unless one call gives several."""
        return self._question.pairing.draws(self.counts) * self._question.pairing.cost

    @property
    def reused(self) -> int:
        """How many of the calls came from a run directory or from `results`.

        This and the seconds of `forecast` are no part of the pytree.
        """
        return notes(self).reused

    @property
    def cautions(self) -> tuple[str, ...]:
        """Every reason to doubt this answer, in words. Each was also given as a warning.

        Those about the model's history, a directory or a table of results are no part of the
        pytree, so `jax.tree.map` drops them.
        """
        if np.ndim(self.value) or is_traced(self.value):
            raise ValueError("cautions are for one run's result, outside jit and vmap")
        return (*notes(self).cautions, *_output_faults(self))

    def curve(self, thresholds: Any) -> IntervalEstimate:
        """P(best mean > t) for each of some thresholds t. It draws no samples.

        Args:
            thresholds: an array of up to 10,000 numbers.

        Returns:
            A `value` with the shape of `thresholds`, and an `interval` with a last axis of 2. The
            intervals are pointwise, and wider far from the threshold at which the run aimed.
        """
        given = jnp.asarray(thresholds) if is_traced(thresholds) else np.asarray(thresholds)
        if given.dtype.kind not in "iuf":
            raise TypeError(f"thresholds must be numbers, not {thresholds!r:.80}")
        if not 0 < np.size(given) <= _MOST_THRESHOLDS:
            raise ValueError(
                f"a curve takes 1 to {_MOST_THRESHOLDS:,} thresholds, not {np.size(given):,}"
            )
        if not is_traced(given) and not np.isfinite(given).all():
            raise ValueError("thresholds must be finite")
        warn_if_differentiated(given, "curve")

        def one(estimator: Estimator, question: Question, fit: Any) -> IntervalEstimate:
            flat = jnp.asarray(given, self.value.dtype).ravel()
            if is_traced((flat, fit)):
                found = lax.map(lambda x: estimator.probability_at(question, fit, x), flat)
            else:  # One at a time, any number of thresholds share one compilation.
                each = [estimator.probability_at(question, fit, x) for x in np.asarray(flat)]
                found = jax.tree.map(lambda *x: jnp.asarray(np.stack(x)), *each)
            return jax.tree.map(lambda x: x.reshape(np.shape(given) + x.shape[1:]), found)

        return self._from_fit(one)

    def decisions(self) -> DecisionSummary:
        """How each decision does if it must be taken in every scenario. It draws no samples.

        For decision j, with expectations over the scenarios i, `mean` is E[mu_ij], `best` is
        P(mu_ij = max_l mu_il), and `regret` is E[max_l mu_il - mu_ij], or its mirror image if the
        best mean is the smallest. The mean and the regret are over the scenarios in which j is
        feasible.

        Returns:
            `mean`, `best` and `regret`, each with a `value` [k] and an `interval` [k, 2].
        """
        return self._from_fit(lambda estimator, question, fit: estimator.decisions(question, fit))

    def decision_risks(self) -> IntervalEstimate:
        """Each decision's own P(mu_ij > threshold), if it is taken in every scenario i.

        `value` supposes the best decision for each scenario. This is what one gets by committing to
        a single decision. It draws no samples, and the run did not aim at it, so an interval may
        be wide. A scenario in which the decision breaks one of the `limits` is a failure.

        Returns:
            A `value` [k] and an `interval` [k, 2]. Both are NaN for a decision that is not
            feasible in every scenario.

        Raises:
            ValueError: if the run estimated another measure than the probability.
        """
        if self.measure is not None:
            raise ValueError(
                f"a decision's risk needs a threshold, and the run estimated the "
                f"{self._question.measure.name}: see decisions() for each one's mean"
            )

        def one(estimator: Estimator, question: Question, fit: Any, means: Array) -> Any:
            value, interval = estimator.decision_risks(question, fit)
            has_mean = ~jnp.isnan(means)
            serves = (has_mean | ~has_mean.any(axis=1, keepdims=True)).all(axis=0)
            return IntervalEstimate(
                jnp.where(serves, value, jnp.nan), jnp.where(serves[:, None], interval, jnp.nan)
            )

        return self._from_fit(one, self.means)

    def predict(self, scenarios: Any) -> Prediction:
        """What the surrogate says of scenarios that were never run. It draws no samples.

        Each row is taken for a new scenario that allows every decision. For the run's own
        scenarios, `means` knows more, since it has their random effects. A prediction always rests
        on the model, even if `diagnostics.fallback`, and outside the range of the run's features it
        extrapolates a linear trend. It cannot tell where a decision is ruled out by a penalty: the
        mean of one that had any is for where it is allowed, and its standard error is infinite.

        Args:
            scenarios: a table with the columns that the run had as features. If the problem had a
                table of `features`, these are further rows of that one.

        Returns:
            `means` and `standard_errors` [rows, k], the `leader` [rows], and the `probability`
            [rows] of exceeding the threshold.

        Raises:
            ValueError: under any other policy, or if a column is missing.
        """

        def one(question: Question, fit: Any, threshold: Array, status: Array) -> Prediction:
            found = self._estimator.predict(question, fit, scenarios, threshold)
            failed = jax.tree.map(lambda x: jnp.where(status == Status.OK.value, x, jnp.nan), found)
            return failed._replace(leader=found.leader)

        return for_each_run(self, one, self._question, self._fit, self.threshold, self.status)

    def forecast(self, tolerance: float) -> Forecast:
        """About what it takes to make the interval as narrow as `tolerance`.

        It extrapolates by a power law: the width is taken to fall as samples ** -0.6, or as
        samples ** -0.5 under the surrogate.

        Returns:
            The total `samples`, which are infinite while the interval is, and the further
            `seconds`. The seconds are for a `host` simulator with the same workers, or else None.
        """
        if np.ndim(self.value) or is_traced(self.value):
            raise ValueError("a forecast is for one run's result, outside jit and vmap")
        tolerance = fraction("tolerance", tolerance, self._question.measure.max_width)
        used, width = int(self.calls), float(np.diff(self.interval)[0])
        samples = forecast.samples(used, width, float(tolerance), self._estimator.width_exponent)
        pace = notes(self).pace
        return Forecast(samples, seconds=None if pace is None else pace * (samples - used))

    def raise_for_status(self) -> None:
        """Raise `SimulationError` unless the status is OK. Call it on results made under `jit`."""
        raise_for(self.status, self.fault)

    def __repr__(self) -> str:
        if np.ndim(self.value) or is_traced(self.value):
            return f"Result(value={self.value!r}, ...)"
        samples, (n, k) = int(self.calls), self.counts.shape
        sizes = f"{n} scenarios, {k} decisions, {samples} samples"
        return f"Result(value={float(self.value):.6g}, {sizes})"

    def _repr_html_(self) -> str | None:
        return None if np.ndim(self.value) or is_traced(self.value) else as_html(self)

    def _from_fit(self, answer: Callable[..., T], *more: Any) -> T:
        """`answer(estimator, question, fit, *more)`, which is NaN where the run failed."""

        def one(status: Array, *inputs: Any) -> T:
            found = answer(*inputs)
            return jax.tree.map(lambda x: jnp.where(status == Status.OK.value, x, jnp.nan), found)

        inputs = self._estimator, self._question, self._fit, *more
        return for_each_run(self, one, self.status, *inputs)

    def _intervals(self) -> Intervals:
        """The intervals that the run computed, or else ones that are computed now and cached."""
        found = vars(self).get("_cached_intervals", self._running_intervals)
        if found is None:
            inputs = self._question, self._fit, self.value, self.probability
            found = for_each_run(self, type(self._estimator).intervals, self._estimator, *inputs)
            if not is_traced(found):
                vars(self)["_cached_intervals"] = found
        return found


@functools.singledispatch
def as_html(result: Any) -> str | None:
    """A result as HTML for a notebook. `jaxocba.notebook`, a higher layer, registers the code."""
    return None


def warn_of_outputs(result: Result, stacklevel: int = 3) -> None:
    """Give a warning for each fault that one run's outputs show."""
    for text in _output_faults(result):
        warnings.warn(text, OutputWarning, stacklevel=stacklevel)


def _output_faults(result: Result) -> list[str]:
    return output_faults(
        result._question,
        counts=np.asarray(result.counts),
        means=np.asarray(result.means),
        errors=np.asarray(result.standard_errors),
        threshold=np.asarray(result.threshold),
        diagnostics=fetch(result.diagnostics),
    )


def for_each_run(result: Result, function: Callable[..., T], *inputs: Any) -> T:
    """Apply `function` in the precision of `result`, and under any axes that `vmap` gave it."""

    def under(axes: int, *inputs: Any) -> T:
        return lax.map(lambda one: under(axes - 1, *one), inputs) if axes else function(*inputs)

    if isinstance(result.value, jax.Array) or is_traced((inputs, result.value)):
        return under(result.value.ndim, *inputs)
    wide = result.value.dtype == np.float64  # as a host run's is
    with jax.enable_x64() if wide else contextlib.nullcontext():
        found = under(result.value.ndim, *inputs)
        return found if is_traced(found) else fetch(found)


def noted(result: Result, added: Notes) -> Result:
    """`result`, which now carries these `Notes`."""
    vars(result)["_notes"] = added
    return result


def notes(result: Result) -> Notes:
    """The `Notes` that `result` carries, or empty ones."""
    return vars(result).get("_notes", Notes())


def with_cautions(result: Result, texts: Iterable[str]) -> Result:
    """`result`, which now has these among its `cautions`."""
    known = notes(result)
    return noted(result, known._replace(cautions=tuple(dict.fromkeys([*texts, *known.cautions]))))


def in_play(result: Result) -> Array:
    """[] how many scenarios have a verdict."""
    means = result.means if is_traced(result.means) else np.asarray(result.means)
    has_mean = means == means  # not NaN, in NumPy and in JAX alike
    return has_mean.any(axis=1).sum(dtype=np.int32)


def usable(result: Result) -> np.ndarray:
    """[n, k] the probability that each decision is feasible and meets the limits, in one run."""
    feasible = ~np.isnan(np.asarray(result.means))
    return feasible * (1.0 if result.within_limits is None else result.within_limits)


def drawn_only(result: Result) -> Result:
    """`result` without the rows of sampled scenarios that were never drawn."""
    n = int(in_play(result))
    if n == len(result.counts):
        return result
    names = "exceeds", "leader", "counts", "means", "standard_errors", "scenarios"
    return dataclasses.replace(
        result, **{name: jax.tree.map(lambda x: x[:n], getattr(result, name)) for name in names}
    )


def leading(problem: Problem, result: Result) -> tuple[np.ndarray, np.ndarray]:
    """[n] the mean and the standard error of each scenario's leading decision, in one run."""
    n, k = problem.shape
    if result.counts.shape != (n if result.scenarios is None else len(result.counts), k):
        raise ValueError(
            f"the result has the shape {result.counts.shape}, and the problem {problem.shape}"
        )
    cells = np.arange(len(result.leader)), np.asarray(result.leader)
    return np.asarray(result.means)[cells], np.asarray(result.standard_errors)[cells]
