"""The measures: what a run can estimate. Each is a function of the cells' means, and its words.

Write B for a scenario's best mean, which is a random variable over the scenarios.

| Measure | Definition | Kind |
|---|---|---|
| `Probability` | P(B > threshold) | `OfBestMeans` |
| `VaR` | a quantile of B | `Tail`, which is `OfBestMeans` |
| `CVaR` | the mean of B's upper tail | `Tail` |
| `Mean` | E[B] | `Average` |
| `ValueOfInformation` | what B gains on the best fixed decision | `Average` |
| `CorrectSelection` | P(the leader attains B) | `Average` |

A measure knows nothing of samples. The estimators give it means, and make its interval.

## Adding a measure

Unlike a policy, a measure must be registered, even if it is a subclass of a built-in one.

1. Give it a file here, with a frozen dataclass under `jax.tree_util.register_dataclass`. Start from
   the nearest kind, and see `base.Measure` for what each attribute means.
    - For B's upper tail at some level, extend `tail.Tail` as `cvar.py` does. Write `name`,
      `policy_name`, `policy`, `sentence` and `evaluate`.
    - For an average over all scenarios, extend `average.Average` as `mean.py` does.
    - For any other function of the best means, implement `base.OfBestMeans` as `probability.py`
      does. `tests/measures/test_new_measure.py` has an example.
2. Add it to `REGISTRY` below. `estimate(..., measure=...)` then accepts it.
3. Unless it is an `Average`, add its interval to `OFFSETS` in `cellwise/intervals.py`. Until then
   it has an estimate, but `interval` and `settled` raise an error under sample means. The surrogate
   needs no entry, since it applies the measure to its posterior draws.
4. To make it public, export it from `jaxocba/__init__.py`, list it in docs/api.md, and give it a
   flag in `cli/answer.py`.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxocba import policies
from jaxocba._xla.tracing import is_traced
from jaxocba.core import checks
from jaxocba.core.problem import Problem
from jaxocba.core.sense import Sense
from jaxocba.measures.average import Average
from jaxocba.measures.base import Measure, OfBestMeans
from jaxocba.measures.cvar import CVaR
from jaxocba.measures.information import ValueOfInformation
from jaxocba.measures.mean import Mean
from jaxocba.measures.probability import Probability
from jaxocba.measures.selection import CorrectSelection
from jaxocba.measures.tail import Tail
from jaxocba.measures.var import VaR
from jaxocba.policies import Policy, PolicyLike

# The classes that `measure=` accepts. The probability is asked for with None.
REGISTRY: tuple[Any, ...] = VaR, CVaR, Mean, ValueOfInformation, CorrectSelection


def choose(given: Measure | None, problem: Problem) -> Any:
    """The measure for the user's `measure` argument, checked against the problem.

    Raises:
        TypeError: if it is neither None nor an instance of a class in `REGISTRY`.
        ValueError: if its level is not between 0 and 1, or the problem lacks what it needs.
    """
    if given is None:
        if problem.threshold is None:
            raise ValueError("the problem has no threshold: give it one, or ask for a measure")
        return Probability(problem.threshold)
    given = checked(given)
    if isinstance(given, Average) and given.is_regret and _lacks_fixed_decision(problem):
        raise ValueError(f"the {given.name} needs a decision that every scenario has")
    return given


def checked(given: Measure | None) -> Any:
    """The user's `measure` argument, after the checks of `choose` that need no problem."""
    if given is not None and type(given) not in REGISTRY:
        kinds = ", ".join(map(_signature, REGISTRY))
        looks_like_a_measure = hasattr(given, "words")  # Every `Measure` has this method.
        hint = ". Add a new one to jaxocba.measures.REGISTRY" if looks_like_a_measure else ""
        raise TypeError(f"measure must be one of {kinds}, not {given!r}{hint}")
    if isinstance(given, Tail):
        return dataclasses.replace(given, level=checks.fraction("level", given.level))
    return given


def is_selection(measure: Measure) -> bool:
    """Whether it is about which decision is the best, and not about the best mean."""
    return isinstance(measure, CorrectSelection)


def public(measure: Measure) -> Measure | None:
    """The inverse of `choose`: the measure as a user gives it, which for a probability is None."""
    return measure if type(measure) in REGISTRY else None


def policy(given: PolicyLike | None, measure: OfBestMeans, sense: Sense) -> Policy:
    """The policy for the user's `policy` argument, where None is the measure's default.

    Raises:
        ValueError: if it names an unknown policy, or one that belongs to another measure.
    """
    name = given if isinstance(given, str) else None
    if given is None or name == measure.policy_name:
        return measure.policy(sense)
    if name not in policies.REGISTRY:
        for kind in REGISTRY:
            if name == kind.policy_name and not kind.is_average:
                raise ValueError(f"the policy {name!r} is only for {kind.name}")
    return policies.resolve(given)


def _signature(kind: Any) -> str:
    return f"{kind.__name__}({', '.join(field.name for field in dataclasses.fields(kind))})"


def _lacks_fixed_decision(problem: Problem) -> bool:
    """Whether it is known now that no decision is feasible in every scenario."""
    if problem.feasible is None or is_traced(problem.feasible):
        return False
    return not np.all(problem.feasible, axis=0).any()
