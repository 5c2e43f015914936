"""Scenarios from a Python sampler."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxocba.core.status import SimulationError, Status


class Sampler:
    """Each is drawn once, and in order, so that a sampler with a state of its own repeats too."""

    def __init__(
        self,
        draw: Callable[[np.random.Generator], Any],
        seed: Callable[[int], int],
        note: Callable[[int, Any], None] | None,
    ) -> None:
        self._draw, self._seed, self._note = draw, seed, note
        self._scenarios: list[Any] = []

    def __call__(self, number: int) -> Any:
        """A copy of one scenario."""
        for i in range(len(self._scenarios), number + 1):
            scenario = self.afresh(i)
            if self._note is not None:
                self._note(i, scenario)
            self._scenarios.append(scenario)
        return copy.deepcopy(self._scenarios[number])

    def first(self, count: int, extra: int) -> list[Any]:
        """Copies of so many, and then some that are neither kept nor noted."""
        return [*map(self, range(count)), *map(self.afresh, range(count, count + extra))]

    def afresh(self, number: int) -> Any:
        """What the sampler gives now from a scenario's seed."""
        seed = self._seed(number)
        try:  # a copy, since the sampler may fill the same object again
            return copy.deepcopy(self._draw(np.random.default_rng(seed)))
        except Exception as error:
            message = (
                f"the sampler raised {error!r} for scenario {number}. To replay it, call the "
                f"sampler with numpy.random.default_rng({seed})"
            )
            raise SimulationError(message, Status.MODEL_FAILED, number, seed=seed) from error
