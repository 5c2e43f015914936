"""The kinds of scenarios: a list that the user gives, or a distribution that the run samples.

A kind alone knows how many scenarios are in play, their weights, and what sampling them adds to an
interval. `base.Scenarios` is the protocol, and `listed.py` and `sampled.py` are the two kinds.
"""

from jaxocba.core.problem import Problem
from jaxocba.core.sampler import Sampled
from jaxocba.scenarios.base import Scenarios
from jaxocba.scenarios.listed import ListedScenarios
from jaxocba.scenarios.sampled import SampledScenarios

# The kind for each type of `Problem.scenarios`. Any other pytree is a list.
KINDS: dict[type, type[Scenarios]] = {Sampled: SampledScenarios}


def kind_of(problem: Problem) -> type[Scenarios]:
    """The class that handles the problem's scenarios.

    Every kind of run begins here, so this refuses what only `jaxocba.selection` can run.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxocba.Problem, not {type(problem).__name__}")
    if problem.designs is not None:
        raise ValueError(
            "the problem has designs: pass it to select, or make a problem of one design"
        )
    if problem.limits is not None:
        raise ValueError("only estimate and select model the other outputs that limits need")
    return KINDS.get(type(problem.scenarios), ListedScenarios)


def listed(problem: Problem, caller: str) -> Problem:
    """Return `problem`, or raise a ValueError that names the `caller` if it samples its scenarios.

    This is for functions whose runs have one stage, and so cannot bring in new scenarios.
    """
    if kind_of(problem).grows:
        raise ValueError(f"{caller} needs a list of scenarios: draw some, and pass those")
    return problem


def unpaired(problem: Problem, caller: str) -> Problem:
    """Like `listed`, but also refuse paired outputs, for a `caller` that draws each cell alone."""
    if listed(problem, caller).paired:
        raise ValueError(f"{caller} draws each cell by itself: give it a problem with paired=None")
    return problem
