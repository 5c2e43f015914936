"""The interface between a policy and the engines."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
from jax import Array

from jaxocba.statistics import Cells


class Context(NamedTuple):
    """What a policy knows about a scenario besides its samples.

    Attributes:
        feasible: [k] which decisions it has. The cells of the others hold arbitrary values.
        weight: [] its probability times the number of scenarios: 1 when all are equally likely.
    """

    feasible: Array
    weight: Array


class Policy(Protocol):
    """A rule that looks at one scenario and gives a score and a pick.

    The next sample goes to the pick of the scenario with the highest score. A plain function
    `choose(cells, context)` is a policy too. If the object is a pytree, such as a `NamedTuple`,
    its leaves are traced, so new parameter values compile nothing again.

    A policy may also have a method `describe(cell)`, from the scalar `Cells` of one cell to any
    pytree of scalars. `choose` then gets those in place of `Cells`. A sample changes one cell, so
    work moved into `describe` is done once per sample, not k times.
    """

    def choose(self, cells: Any, context: Context, /) -> tuple[Array, Array]:
        """The scenario's score [] and pick [], from cells whose leaves have the shape [k]."""


Choose = Callable[[Cells, Context], tuple[Array, Array]]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Static:
    """A function, or a policy object that is no pytree, as a pytree without leaves."""

    rule: Any

    def describe(self, cell: Cells) -> Any:
        return describe(self.rule, cell)

    def choose(self, cells: Any, context: Context) -> tuple[Array, Array]:
        return getattr(self.rule, "choose", self.rule)(cells, context)


def describe(policy: Policy, cell: Cells) -> Any:
    """What `policy` keeps of one cell."""
    return policy.describe(cell) if hasattr(policy, "describe") else cell
