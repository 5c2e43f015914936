"""The settings of a run, in the form in which a directory's manifest stores and compares them."""

import dataclasses
import functools
from typing import Any, NamedTuple

from jaxocba.core.addresses import stored_seed
from jaxocba.core.problem import Problem
from jaxocba.loop.state import Run
from jaxocba.policies import SURROGATE, PolicyLike
from jaxocba.storage.changes.digests import digest, name_of
from jaxocba.surrogate.estimator import SurrogatePosterior
from jaxocba.surrogate.settings import MODEL_VERSION, Surrogate

MODEL_ARGUMENTS = "model arguments"


class Settings(NamedTuple):
    """What makes two runs the same. The first two fields are JSON data.

    Attributes:
        origin: what all the samples in a directory share, such as the model's name and the seed.
        question: what decides which samples a run draws, apart from when it stops.
        objects: by the name of its setting, each of the user's objects that is stored as a digest.
    """

    origin: dict[str, Any]
    question: dict[str, Any]
    objects: dict[str, Any]


def identity(
    problem: Problem,
    run: Run,
    replication: int,
    policy: PolicyLike | None,
    initial: int,
    variance: str,
) -> Settings:
    """The settings of a run of a Python model.

    A model or a sampler counts by its name and bound arguments, and not by its code, so that a run
    can go on after a fault in it has been mended. `storage.changes` deals with the code.

    Existing directories hold these values, so their form must not change. A new setting must be
    None wherever its feature is not used, which is how an older manifest reads.
    """
    measure = run.question.measure
    is_sampled = run.question.scenarios.grows
    model, arguments = _name_and_arguments(getattr(problem.simulate, "function", None))
    tables = {
        "scenarios": _name_and_arguments(problem.scenarios.draw)
        if is_sampled
        else problem.scenarios,
        "decisions": problem.decisions,
        "feasible": problem.feasible,
        "weights": problem.weights,
    }
    digests = {name: _digest_unless_none(table) for name, table in tables.items()}
    origin = {
        "model": model,
        MODEL_ARGUMENTS: _digest_unless_none(arguments),
        "sampler": digests["scenarios"] if is_sampled else None,
        "seed": stored_seed(run.root),
        "replication": replication,
        "paired": problem.paired,
    }
    target: dict[str, Any]
    if measure.is_probability:
        target = {"measure": None, "threshold": float(problem.threshold)}
    else:
        target = {"measure": f"{measure.name} {float(measure.level or 0)}", "threshold": None}
    question = {
        "shape": [None if is_sampled else problem.shape[0], problem.shape[1]],
        **digests,
        **target,
        "best": problem.best,
        "policy": policy_identity(
            run.allocator.default_policy(measure) if policy is None else policy
        ),
        "initial": int(initial),
        "variance": variance,
    }
    if isinstance(run.estimator, SurrogatePosterior):
        # So a run of another version is another question, whose samples this one starts from.
        question["surrogate"] = MODEL_VERSION
    return Settings(origin, question, tables | {MODEL_ARGUMENTS: arguments, "policy": policy})


def policy_identity(policy: PolicyLike) -> str:
    """A policy's name, followed by a digest of its parameters if it is an object."""
    if isinstance(policy, Surrogate):
        return SURROGATE if policy == Surrogate() else repr(policy)
    return policy if isinstance(policy, str) else f"{name_of(policy)} {digest(policy)}"


def bound_arguments(function: object) -> str | None:
    """The digest of a `functools.partial`'s arguments or a dataclass's fields, or else None."""
    return _digest_unless_none(_name_and_arguments(function)[1])


def _name_and_arguments(function: object) -> tuple[str | None, object]:
    if function is None:
        return None, None
    if isinstance(function, functools.partial):
        return name_of(function.func), (function.args, function.keywords)
    return name_of(function), function if dataclasses.is_dataclass(function) else None


def _digest_unless_none(value: object) -> str | None:
    return None if value is None else digest(value)
