"""The axes of a sweep that are not the problem's: the policies' parameters, and the measure."""

import copy
import dataclasses
import inspect
import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxocba.measures.base import Measure
from jaxocba.policies import PolicyLike, rule_of
from jaxocba.surrogate.settings import Surrogate, settings_of


class Variants(NamedTuple):
    """The distinct policies that a sweep runs.

    Attributes:
        policies: each of them, under a label of its own.
        places: [policies given, *axes] the place among them of a policy at each point of the axes.
    """

    policies: dict[str, PolicyLike]
    places: np.ndarray


def policy_axis_names(
    names: Collection[str], make: Callable[..., Any] | None, policies: Mapping[str, PolicyLike]
) -> list[str]:
    """The grid's names that are a policy's fields, and that the problem does not take."""
    fields = {field for policy in policies.values() for field in _fields(_instance(policy))}
    return [name for name in names if name in fields and not takes(make, name)]


def takes(make: Callable[..., Any] | None, name: str) -> bool:
    """Whether a problem's function has this argument. With no function, only "threshold" is one."""
    if make is None:
        return name == "threshold"
    parameters = inspect.signature(make).parameters
    return name in parameters or any(x.kind is x.VAR_KEYWORD for x in parameters.values())


def variants(policies: Mapping[str, PolicyLike], axes: Mapping[str, np.ndarray]) -> Variants:
    """Each policy at every combination of the `axes`. It is run only once along one it lacks."""
    found: dict[str, PolicyLike] = {}
    places = []
    for name, policy in policies.items():
        own = [axis for axis in axes if axis in _fields(_instance(policy))]
        first = len(found)
        for values in itertools.product(*(axes[axis].tolist() for axis in own)):
            changes = dict(zip(own, values, strict=True))
            found[f"{name!r} {changes}"] = _replaced(_instance(policy), changes) if own else policy
        shape = [len(values) if axis in own else 1 for axis, values in axes.items()]
        mine = np.arange(first, len(found)).reshape(shape)
        places.append(np.broadcast_to(mine, [len(values) for values in axes.values()]))
    return Variants(found, np.stack(places))


def label(measure: Measure | None) -> str:
    """A measure's coordinate in a sweep, such as "VaR 0.9". Sweep directories store it."""
    if measure is None:
        return "probability"
    return measure.name if measure.level is None else f"{measure.name} {float(measure.level)}"


def _instance(policy: PolicyLike) -> Any:
    """The object that a name stands for, if it is one with fields."""
    return next((x for x in (settings_of(policy), rule_of(policy)) if x is not None), policy)


def _fields(policy: Any) -> Collection[str]:
    if dataclasses.is_dataclass(policy):
        return [field.name for field in dataclasses.fields(policy)]
    return getattr(policy, "_fields", ())


def _replaced(policy: Any, changes: dict[str, Any]) -> Any:
    if isinstance(policy, tuple):
        return policy._replace(**changes)  # type: ignore[attr-defined]
    if isinstance(policy, Surrogate):
        return dataclasses.replace(policy, **changes)  # This checks the values.
    changed = copy.copy(policy)  # Its constructor need not take its fields, as in a network.
    for name, value in changes.items():
        object.__setattr__(changed, name, value)
    return changed
