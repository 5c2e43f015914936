"""The outcome of many independent runs, and their errors."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxocba.status import raise_for


class Measure(NamedTuple):
    """An average over replications at each recorded budget, and its standard error."""

    value: np.ndarray
    standard_error: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True)
class Errors:
    """How far a study's estimates are from the truth.

    Signed errors cancel, over replications and over scenarios, so look at all four.
    """

    bias: Measure
    mae: Measure
    rmse: Measure
    misclassified: Measure


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """What `replicate` returns: a pytree of arrays.

    Attributes:
        replications: [replications] their numbers, by which `estimate` replays one.
        budgets: [records] the budgets at which estimates were recorded.
        path: [replications, records] the estimates at those budgets.
        exceeds: [replications, n] the final verdicts.
        truth: [] the true probability, or None if the problem has no `truth`.
        misclassified: [replications, records] the share of wrong verdicts, or None likewise.
        discarded, status, fault: as in `Result`, for each replication.
    """

    replications: Array
    budgets: Array
    path: Array
    exceeds: Array
    truth: Array | None
    misclassified: Array | None
    discarded: Array
    status: Array
    fault: Array

    @property
    def probability(self) -> Array:
        """[replications] the final estimates."""
        return self.path[..., -1]

    def raise_for_status(self) -> None:
        """Raise `SimulationError` unless every status is OK. Call it after `jit`."""
        raise_for(self.status, self.fault, self.replications)

    def errors(self) -> Errors:
        """Signed bias, mean absolute error, RMSE and misclassified share along the budget."""
        if self.truth is None:
            raise ValueError("errors need the true means: build the problem with `truth=`")
        return errors(self.path, self.truth, self.misclassified)


def errors(path: Any, truth: Any, misclassified: Any) -> Errors:
    """From arrays [..., replications, records], and `truth` [...]."""
    error = np.asarray(path, float) - np.asarray(truth, float)[..., None, None]
    mse = average(error**2)
    rmse = np.sqrt(mse.value)
    return Errors(
        bias=average(error),
        mae=average(np.abs(error)),
        rmse=Measure(rmse, mse.standard_error / (2 * np.where(rmse > 0, rmse, 1))),
        misclassified=average(np.asarray(misclassified, float)),
    )


def average(x: np.ndarray) -> Measure:
    """Over the replications of [..., replications, records]."""
    mean, count = x.mean(axis=-2), x.shape[-2]
    if count == 1:
        return Measure(mean, np.full_like(mean, np.nan))
    return Measure(mean, x.std(axis=-2, ddof=1) / np.sqrt(count))
