"""What makes two runs the same run, in a form that can be stored and compared."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxocba.policies import PolicyLike
from jaxocba.problem import Problem
from jaxocba.threefry import Words


def identity(
    problem: Problem, root: Words, replication: int, policy: PolicyLike, initial: int, variance: str
) -> dict[str, Any]:
    """Everything that decides which samples a run draws, but the budget and the batch size.

    The model counts by its name and bound arguments, not its code, so that a run can go on after a
    fault in the model has been mended.
    """
    function = getattr(problem.simulate, "function", None)
    bound: Any = None
    if isinstance(function, functools.partial):
        bound = function.args, function.keywords
        function = function.func
    elif dataclasses.is_dataclass(function):
        bound = function
    tables = {
        "scenarios": problem.scenarios,
        "decisions": problem.decisions,
        "feasible": problem.feasible,
        "weights": problem.weights,
        "model arguments": bound,
    }
    return {
        "model": None if function is None else _name(function),
        "shape": list(problem.shape),
        **{name: None if value is None else _digest(value) for name, value in tables.items()},
        "threshold": float(np.asarray(problem.threshold)),
        "best": problem.best,
        "seed": int(root[0]) << 32 | int(root[1]),
        "replication": replication,
        "policy": policy_identity(policy),
        "initial": initial,
        "variance": variance,
    }


def policy_identity(policy: PolicyLike) -> str:
    """A policy's name, and a digest of its parameters."""
    return policy if isinstance(policy, str) else f"{_name(policy)} {_digest(policy)}"


def _name(thing: Any) -> str:
    return getattr(thing, "__qualname__", type(thing).__qualname__)


def _digest(value: Any) -> str:
    return "sha256:" + hashlib.sha256(json.dumps(_plain(value)).encode()).hexdigest()


def _plain(value: Any, depth: int = 0) -> Any:
    """`value` as JSON data that is the same in every process."""
    plain = functools.partial(_plain, depth=depth + 1)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if depth > 12 or hasattr(value, "__qualname__"):  # a cycle, a function or a class
        return _name(value)
    if isinstance(value, Mapping):
        return plain({(str(key), json.dumps(plain(item))) for key, item in value.items()})
    if isinstance(value, set | frozenset):
        return sorted(map(plain, value), key=json.dumps)
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if hasattr(value, "to_numpy"):  # the repr of a data frame leaves rows out
        return plain(value.to_numpy())
    if dataclasses.is_dataclass(value):
        return plain(
            {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        )
    if type(value).__repr__ is object.__repr__:  # which would show an address
        return [_name(value), plain(getattr(value, "__dict__", None))]
    return repr(value)
