"""Designs: choices that are made before the scenario is known."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple


class Alternative(NamedTuple):
    """A design with a decision, or a table of such pairs.

    A run over designs takes these for its decisions. So engines, workers and run directories see an
    ordinary problem, and only `call` takes the pair apart.
    """

    design: Any
    decision: Any

    def by_name(self) -> dict[str, Any]:
        """One pair's values by name. A name that both parts have is qualified in the design."""
        design, decision = (
            part if isinstance(part, Mapping) else {name: part}
            for name, part in zip(self._fields, self, strict=True)
        )
        qualified = {f"design.{x}" if x in decision else x: value for x, value in design.items()}
        return {**qualified, **decision}


def arguments(scenario: Any, decision: Any) -> tuple[Any, ...]:
    """What a simulator gets after its source of randomness."""
    if isinstance(decision, Alternative):
        return decision.design, scenario, decision.decision
    return scenario, decision


def call(simulate: Callable[..., Any], randomness: Any, scenario: Any, decision: Any) -> Any:
    """Call a user's simulator, with the design if `decision` is an `Alternative`."""
    return simulate(randomness, *arguments(scenario, decision))
