"""Whether the best decision has the largest mean or the smallest. Nothing else applies the sign."""

import dataclasses
from typing import Any

import jax
from jax import Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sense:
    """Policies, engines and inference always maximise, on outputs that have been *oriented*."""

    best: str

    def orient(self, x: Any) -> Any:
        """From the user's sign to that one, or back."""
        return x if self.best == "max" else -x

    def wins(self, margins: Array) -> Array:
        """Which oriented margins are on the winning side. Exceeding is strict, in either sense."""
        return margins > 0 if self.best == "max" else margins >= 0

    def exceeds(self, won: Any) -> Any:
        """Whether scenarios exceed the threshold, from whether a decision wins, or back."""
        return won if self.best == "max" else ~won
