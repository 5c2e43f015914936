"""The outcome of many independent runs, and their errors."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxocba.core.checks import one_of
from jaxocba.core.status import raise_for
from jaxocba.measures.base import Measure


class MeanWithError(NamedTuple):
    """An average over replications at each recorded budget, and its standard error."""

    value: np.ndarray
    standard_error: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True)
class Errors:
    """How far a study's R estimates are from the truth, at each recorded budget.

    Signed errors cancel, over replications and over scenarios, so look at all four. Each has a
    `value` and its Monte Carlo `standard_error`, by the delta method for the RMSE.

    Attributes:
        bias: the mean of (estimate - truth).
        mae: the mean of |estimate - truth|.
        rmse: the root of the mean of (estimate - truth)².
        misclassified: the mean probability of the scenarios whose verdict is wrong.
    """

    bias: MeanWithError
    mae: MeanWithError
    rmse: MeanWithError
    misclassified: MeanWithError


@dataclasses.dataclass(frozen=True, kw_only=True)
class Selection:
    """How well a study's runs selected each scenario's best decision, at each recorded budget.

    A run selects its `Result.leader`. With w_i the probability of scenario i, and P_i that of
    selecting a best decision there, these are the measures of Gao, Du and Chen (2019). Each has a
    `value` and its Monte Carlo `standard_error`.

    Attributes:
        pcs: the expected probability of correct selection, the sum of w_i P_i.
        worst_pcs: the worst-case one, the least P_i. As the least of n estimates it is biased low,
            by up to a few standard errors if many scenarios are about equally hard.
        opportunity_cost: the expected shortfall of the selected decision's mean from the best.
    """

    pcs: MeanWithError
    worst_pcs: MeanWithError
    opportunity_cost: MeanWithError


ERRORS = tuple(field.name for field in dataclasses.fields(Errors))
SELECTION = tuple(field.name for field in dataclasses.fields(Selection))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """What `replicate` returns: a pytree of arrays.

    Attributes:
        replications: [replications] their numbers, by which `estimate` replays one.
        budgets: [records] the budgets at which estimates were recorded.
        measure: what was estimated, or None for the probability.
        path: [replications, records] the estimates at those budgets. A run that stopped early
            repeats its last.
        interval: [replications, 2], or None unless a confidence or a tolerance was given.
        samples, scenarios: [replications] how many each run used.
        exceeds: [replications, n] the final verdicts.
        truth: [] the true value, or None if the problem has no `truth`. For a family of problems
            it is [replications].
        misclassified: [replications, records] the share of wrong verdicts. It is None without a
            `truth`, and in runs with a measure or sampled scenarios.
        discarded, status, fault: as in `Result`, for each replication.
        correct: [replications, records, n] whether the leader was a best decision. This and the
            next two are None unless the problem's `truth` has every cell.
        correct_share: [replications, records] the probability of those scenarios.
        opportunity_cost: [replications, records] the leaders' mean shortfall from the best.
    """

    replications: Array
    budgets: Array
    measure: Measure | None
    path: Array
    interval: Array | None
    samples: Array
    scenarios: Array
    exceeds: Array
    truth: Array | None
    misclassified: Array | None
    discarded: Array
    status: Array
    fault: Array
    correct: Array | None = None
    correct_share: Array | None = None
    opportunity_cost: Array | None = None

    @property
    def value(self) -> Array:
        """[replications] the final estimates."""
        return self.path[..., -1]

    @property
    def probability(self) -> Array:
        """`value`, in a study of the probability."""
        if self.measure is not None:
            raise ValueError(f"this study estimated {self.measure.name}: see its `value`")
        return self.value

    def raise_for_status(self) -> None:
        """Raise `SimulationError` unless every status is OK. Call it after `jit`."""
        raise_for(self.status, self.fault, self.replications)

    def errors(self) -> Errors:
        """The `bias`, `mae`, `rmse` and `misclassified` share at each recorded budget.

        Each has a `value` [records] and its Monte Carlo `standard_error`. The problem must have had
        a `truth`.
        """
        return Errors(**{name: average(pseudo_values(self, name)) for name in ERRORS})

    def selection(self) -> Selection:
        """The `pcs`, `worst_pcs` and `opportunity_cost` at each recorded budget.

        The problem must have had a `truth` for every cell.
        """
        return Selection(**{name: average(pseudo_values(self, name)) for name in SELECTION})

    def coverage(self) -> MeanWithError:
        """The share of the final intervals that contain the truth, and its standard error."""
        if self.interval is None:
            raise ValueError("this study has no intervals: run it with `confidence=`")
        truth, (low, high) = self._truth(), np.moveaxis(np.asarray(self.interval), -1, 0)
        # An end that misses the truth only by rounding holds it. A probability rounds as 1 does.
        rounding = 4 * np.finfo(low.dtype).eps * (np.abs(truth) + (self.measure is None))
        held = (low <= truth + rounding) & (truth - rounding <= high)
        return MeanWithError(*(x[..., 0] for x in average(held[..., None].astype(float))))

    def _truth(self) -> np.ndarray:
        """[..., replications or 1]"""
        if self.truth is None:
            raise ValueError("errors need the true means: build the problem with `truth=`")
        truth = np.asarray(self.truth)
        return truth if truth.ndim == self.path.ndim - 1 else truth[..., None]


def pseudo_values(study: Study, metric: str) -> np.ndarray:
    """[..., replications, records] numbers whose mean is a metric, and whose spread is its error's.

    A metric that is no mean is linearised, as in the delta method. Two studies on common random
    numbers then give a paired standard error from the differences of these.
    """
    one_of("metric", metric, ("value", *ERRORS, *SELECTION))
    if metric == "value":
        return np.asarray(study.path, float)
    if metric in ERRORS:
        return error_pseudo_values(study.path, study._truth(), study.misclassified)[metric]
    if study.correct is None:
        raise ValueError(
            f"{metric} needs the true mean of every cell: give the problem a `truth` of the shape "
            "(scenarios, decisions)"
        )
    if metric != "worst_pcs":
        return np.asarray(study.correct_share if metric == "pcs" else study.opportunity_cost, float)
    correct = np.asarray(study.correct)
    worst = correct.sum(axis=-3, keepdims=True).argmin(axis=-1, keepdims=True)
    return np.take_along_axis(correct, worst, axis=-1)[..., 0].astype(float)


def error_pseudo_values(path: Any, truth: Any, misclassified: Any) -> dict[str, np.ndarray]:
    """`pseudo_values` for all `Errors`, from estimates and a `truth` [..., replications or 1]."""
    error = np.asarray(path, float) - np.asarray(truth, float)[..., None]
    rmse = np.sqrt(np.mean(error**2, axis=-2, keepdims=True))
    unknown = np.full(error.shape, np.nan)
    return {
        "bias": error,
        "mae": np.abs(error),
        "rmse": rmse + (error**2 - rmse**2) / (2 * np.where(rmse > 0, rmse, 1)),
        "misclassified": unknown if misclassified is None else np.asarray(misclassified, float),
    }


def average(x: np.ndarray) -> MeanWithError:
    """The mean over the replications of [..., replications, records], and its standard error."""
    mean, count = x.mean(axis=-2), x.shape[-2]
    if count == 1:
        return MeanWithError(mean, np.full_like(mean, np.nan))
    return MeanWithError(mean, x.std(axis=-2, ddof=1) / np.sqrt(count))
