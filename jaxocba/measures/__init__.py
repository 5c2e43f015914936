"""What a run can estimate."""

from typing import Any

from jaxocba import policies
from jaxocba.core import checks
from jaxocba.core.problem import Problem
from jaxocba.core.sense import Sense
from jaxocba.measures.base import Measure
from jaxocba.measures.conditional import CVaR
from jaxocba.measures.probability import Probability
from jaxocba.measures.value_at_risk import VaR
from jaxocba.policies import Policy, PolicyLike

REGISTRY: tuple[Any, ...] = VaR, CVaR


def choose(given: Measure | None, problem: Problem) -> Measure:
    """The checked measure for the user's argument."""
    if given is None:
        if problem.threshold is None:
            raise ValueError("the problem has no threshold, which only VaR and CVaR can do without")
        return Probability(problem.threshold)
    if type(given) not in REGISTRY:
        known = " or ".join(f"{kind.name}(level)" for kind in REGISTRY)
        raise TypeError(f"measure must be {known}, not {given!r}")
    kind: Any = type(given)
    return kind(checks.fraction("level", given.level))


def public(measure: Measure) -> Measure | None:
    """The inverse of `choose`."""
    return measure if type(measure) in REGISTRY else None


def policy(given: PolicyLike | None, measure: Measure, sense: Sense) -> Policy:
    """`policies.resolve`, with the default, and the policies that only one measure has."""
    if given is None or (isinstance(given, str) and given == measure.policy_name):
        return measure.policy(sense)
    for kind in REGISTRY:
        if isinstance(given, str) and given == kind.policy_name:
            raise ValueError(f"the policy {given!r} is only for {kind.name}")
    return policies.resolve(given)
