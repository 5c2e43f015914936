"""The features that the model gets from a problem."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxocba.core import features
from jaxocba.core.features import Encoding
from jaxocba.core.problem import Problem
from jaxocba.core.sampler import Sampled
from jaxocba.surrogate import warping
from jaxocba.surrogate.warping import Warp

MOST = 500  # columns, after text is spread out
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FeatureMap:
    """Gives new scenarios the standardised features [d, rows] that the run's own would have."""

    encoding: Encoding
    warp: Warp
    names: tuple[Any, ...] | None = dataclasses.field(metadata=_STATIC)

    def __call__(self, rows: Any) -> Array:
        table = features.named(rows, self.names) if self.names else rows
        return self.warp(self.encoding.apply("scenarios", table))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Features:
    """A problem's features, before they are standardised.

    Attributes:
        scenarios: [n, d], or None until they are sampled.
        encoding: how those came from the user's table, or None likewise.
        decisions: [k, e]
        names: the scenarios' columns that are used, or None for all.
    """

    scenarios: Any
    encoding: Any
    decisions: Any
    names: tuple[Any, ...] | None = dataclasses.field(metadata=_STATIC)

    def of(self, rows: Any) -> "Features":
        """Those of the scenarios `rows`, unless they are known already."""
        if self.scenarios is not None:
            return self
        if self.names == ():
            found, encoding = np.zeros((features.length(rows), 0)), features.NO_COLUMNS
        else:
            table = rows if self.names is None else features.named(rows, self.names)
            found, encoding = features.encode("scenarios", table, lenient=self.names is None)
        return dataclasses.replace(self, scenarios=_limited(found), encoding=encoding)

    def standardised(self) -> tuple[FeatureMap, Array, Array]:
        """The map for further scenarios, and the scenarios' [d, n] and the decisions' [e, k]."""
        warp = warping.fit(self.scenarios)
        decisions = warping.fit(self.decisions)(self.decisions)
        return FeatureMap(self.encoding, warp, self.names), warp(self.scenarios), decisions


def of(problem: Problem) -> Features:
    """Those that are known before a run."""
    try:
        decisions = features.matrix("decisions", problem.decisions, lenient=True)[:, :MOST]
    except ValueError:  # a decision may well lack a value that others have
        decisions = np.zeros((problem.shape[1], 0))
    given, n = problem.features, problem.shape[0]
    if given is None or isinstance(given, tuple):
        unknown = Features(None, None, decisions, given)
        return unknown if isinstance(problem.scenarios, Sampled) else unknown.of(problem.scenarios)
    if len(given) != n:
        raise ValueError(f"features has {len(given):,} rows, but there are {n:,} scenarios")
    return Features(_limited(given), problem._encoding, decisions, None)


def _limited(matrix: Any) -> Any:
    if matrix.shape[1] > MOST:
        raise ValueError(
            f"the scenarios have {matrix.shape[1]:,} features, and the surrogate takes at most "
            f"{MOST}: pass some that matter as Problem(features=)"
        )
    return matrix
