"""A problem with designs or limits, as an ordinary problem over its alternatives."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxocba.core.checks import whole_number
from jaxocba.core.designs import Alternative
from jaxocba.core.features import length
from jaxocba.core.problem import Problem
from jaxocba.core.sampler import Sampled

_MOST_MEANS = 2**27  # in all the posterior draws of one output. They take half a gigabyte.
_SAMPLED_SCENARIOS = 1000  # by default. Sampling them adds an error of 0.7 points to a risk of 5%.


class Alternatives(NamedTuple):
    """The pairs of a design and a decision that some scenario allows, design by design.

    Attributes:
        problem: has them as its decisions, and has no designs or limits. Without designs, they are
            the user's own decisions.
        design: [alternatives] the number of each one's design.
        decision: [alternatives] the number of its decision.
        shape: the numbers of designs, scenarios and decisions.
    """

    problem: Problem
    design: np.ndarray
    decision: np.ndarray
    shape: tuple[int, int, int]

    @classmethod
    def of(cls, problem: Problem, draws: int) -> Self:
        """Those of a user's problem. The number of posterior `draws` limits its size."""
        if problem.paired:
            raise ValueError(
                "with designs or limits each call is chosen by itself, so they cannot be paired"
            )
        n, k = problem.shape
        count = 1 if problem.designs is None else length(problem.designs)
        allowed = np.ones((1, k), bool) if problem.feasible is None else problem.feasible
        allowed = np.broadcast_to(allowed, (count, *allowed.shape[-2:]))
        design, decision = np.nonzero(allowed.any(axis=1) | (problem.designs is None))
        most_cells = _MOST_MEANS // draws
        changes: dict[str, Any] = {"designs": None, "limits": None, "truth": None}
        if isinstance(given := problem.scenarios, Sampled):
            default = max(min(_SAMPLED_SCENARIOS, most_cells // len(design)), 1)
            n = whole_number("the number of scenarios", given.most or given.first or default, 1)
            changes["scenarios"] = dataclasses.replace(given, first=n, most=n)
        if n * len(design) > most_cells:
            raise ValueError(
                f"with designs or limits there can be at most {most_cells:,} feasible combinations "
                f"of a design, a scenario and a decision, not {n * len(design):,}"
            )
        if problem.designs is not None:
            feasible, exact = allowed[design, :, decision].T, problem.deterministic
            changes |= {
                "decisions": Alternative(
                    _rows(problem.designs, design), _rows(problem.decisions, decision)
                ),
                "feasible": None if feasible.all() else feasible,
                "deterministic": exact[..., decision] if exact.ndim else exact,
            }
        return cls(problem.replace(**changes), design, decision, (count, n, k))

    def columns(self, design: int) -> slice:
        """Where one design's alternatives are."""
        return slice(*np.searchsorted(self.design, [design, design + 1]))

    def by_design(self, table: np.ndarray, fill: Any) -> np.ndarray:
        """[designs, n, k] from [n, alternatives], with `fill` for the infeasible pairs."""
        found = np.full(self.shape, fill, table.dtype)
        found[self.design, :, self.decision] = table.T
        return found


def _rows(table: Any, numbers: np.ndarray) -> Any:
    return jax.tree.map(lambda column: column[numbers], table)
