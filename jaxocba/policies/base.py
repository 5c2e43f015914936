"""The interface between a policy and the engines, and the base class of the built-in policies."""

import dataclasses
from collections.abc import Callable, ItemsView
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba.core.arrays import real
from jaxocba.core.problem import PyTree
from jaxocba.core.statistics import Cells
from jaxocba.policies.context import Context

C = TypeVar("C", bound=type)


class Policy(Protocol):
    """A policy that looks at one scenario and gives a score and a pick.

    The next sample goes to the pick of the scenario with the highest score. Ties go to the lowest
    scenario. JAX must be able to trace it. A plain function `choose(cells, context)` is a
    policy too. If the object is a pytree, such as a `NamedTuple`, its leaves are traced, so new
    parameter values compile nothing again.

    A policy may also have a method `describe(cell)`, from the scalar `Cells` of one cell to any
    pytree of scalars, which are called its *terms*. `choose` then gets those in place of `Cells`. A
    sample changes one cell, so work moved into `describe` is done once per sample, not k times.

    `jaxocba.policies` has the built-in policies, and shows how to extend them.
    """

    def choose(self, cells: Any, context: Context, /) -> tuple[Array, Array]:
        """Score one scenario, and pick the decision that it would sample next.

        Args:
            cells: the scenario's `Cells`, or its terms. Every leaf has the shape [k].
            context: its feasible decisions, its weight and a random key.

        Returns:
            The score, a scalar that is not NaN, and the pick, the index of a feasible decision.
        """


class SmoothPolicy(Protocol):
    """A policy given by one priority for each cell, which can be trained by gradient descent.

    The engines sample the feasible cell with the highest priority of all. `learning.rollout` shares
    its samples by a softmax of the priorities instead, so that it can be differentiated.
    """

    def priorities(self, cells: Cells, context: Context, /) -> Array:
        """The priorities [k] of one scenario's cells, on a log scale.

        Args:
            cells: the scenario's cells, whose fields have the shape [k]. Here `cells.above` is a
                float: 0 or 1 in the engines, and a degree between them in a rollout.
            context: its feasible decisions, its weight and a random key.
        """


Choose = Callable[[Cells, Context], tuple[Array, Array]]


def describe(policy: Policy, cell: Cells) -> PyTree:
    """A policy's terms for one cell. Without a method `describe`, they are the cell itself."""
    return policy.describe(cell) if hasattr(policy, "describe") else cell


def uses_key(policy: Policy) -> bool:
    """Whether it reads `Context.key`, which the engines derive only then.

    No built-in policy does. `captured_policies` finds out for a user's, and wrappers pass it on.
    """
    return getattr(policy, "uses_key", False)


def checked_choice(policy: Policy, terms: PyTree, context: Context) -> tuple[Array, Array]:
    """A policy's score and pick, checked to be scalars and converted to the engines' types."""
    score, pick = map(jnp.asarray, policy.choose(terms, context))
    if score.shape != () or pick.shape != () or pick.dtype.kind not in "iu":
        raise TypeError(
            "a policy must return a scalar score and a scalar integer pick, not "
            f"{jax.typeof(score)} and {jax.typeof(pick)}"
        )
    return score.astype(real()), pick.astype(jnp.int32)


class BuiltinPolicy:
    """The base of the built-in policies. Two are equal if their classes and attributes are.

    It is neither a tuple nor a dataclass, so that a subclass may be an ordinary class, or a
    dataclass that is frozen or not.
    """

    def describe(self, cell: Cells) -> PyTree:
        """The terms of one cell, which by default are its `Cells`."""
        return cell

    def items(self) -> ItemsView[str, Any]:
        """The names and values of the policy's parameters."""
        names = list(vars(self))
        if dataclasses.is_dataclass(self):  # With `slots=True`, its fields are not in `vars`.
            names += [field.name for field in dataclasses.fields(self)]
        return {name: getattr(self, name) for name in names}.items()

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and other.items() == self.items()

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        parameters = ", ".join(f"{name}={value!r}" for name, value in self.items())
        return f"{type(self).__qualname__}({parameters})"


def static_pytree(cls: C) -> C:
    """Register a `BuiltinPolicy` as a pytree without leaves. Its subclasses are not registered."""
    jax.tree_util.register_pytree_node(
        cls,
        flatten_func=lambda policy: ((), tuple(vars(policy).items())),
        unflatten_func=lambda parameters, _: cls(**dict(parameters)),
    )
    return cls


class JointPolicy:
    """The base of `jaxocba.Surrogate`, which plans all scenarios at once and has no `choose`."""
