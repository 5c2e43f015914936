"""The share of scenarios in which the decision that a run selects is the best one."""

import dataclasses
from typing import ClassVar

import jax

from jaxocba.measures.average import Average
from jaxocba.measures.base import Verdicts


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CorrectSelection(Average):
    """Find the best decision in every scenario: ranking and selection with covariates.

    The answer is the result's `leader`, the decision with the best posterior mean in each scenario.
    With m(s, d) for the mean output of decision d in scenario s, the measure is

        P(m(S, leader(S)) is the best of all m(S, d)),

    over the scenarios. So the result's `value` is the posterior probability of correct selection
    (PCS), and the samples go where they raise it. A `tolerance` of 0.1 stops once the share of
    correct selections is known that well, which is usually when it is above 0.9.

    Pass it as `measure=` to `estimate`. The problem needs no threshold, and only the policy
    "surrogate" estimates it. The result's `exceeds` marks the scenarios whose leader is more likely
    the best than not, and `settled` those where that is shown. For sampled scenarios the measure is
    over those that were simulated, and `Result.predict` selects in any others.
    """

    name: ClassVar[str] = "probability of correct selection"
    max_width: ClassVar[float] = 1.0
    is_regret: ClassVar[bool] = False
    verdicts: ClassVar[Verdicts] = Verdicts(
        line=None,
        yes="gets its best decision",
        no="misses its best decision",
        plural="get their best decision",
    )

    def words(self) -> str:
        return "Probability that the selected decision is the best"

    def sentence(self, output: str, amount: str, line: str) -> str:
        claim = f"a scenario's selected decision has the best expected {output}"
        return f"With probability {amount}, {claim}."
