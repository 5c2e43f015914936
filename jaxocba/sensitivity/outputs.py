"""Samples of a problem that depends on parameters, each with its slope by every parameter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba._xla.program import Program
from jaxocba._xla.threefry import KeyData
from jaxocba.core.arrays import take
from jaxocba.engines.simulator import Model
from jaxocba.scenarios.base import Scenarios


class Setting(NamedTuple):
    """The parts of a problem that its parameters may move. See `smoothed.Point`."""

    model: Model
    weights: Array
    threshold: Array


class Perturbed(NamedTuple):
    """A problem near one value of its p parameters.

    Attributes:
        setting: from the parameters, as a vector, to their `Setting`.
        at: [p] their value.
        steps: [p] for central differences, or None for pathwise derivatives.
        scenarios, streams: as in a run, with a stream for each scenario.
    """

    setting: Program
    at: Array
    steps: Array | None
    scenarios: Scenarios
    streams: KeyData

    def model(self, parameters: Array) -> Model:
        """The model at these parameters, with any sampled scenarios drawn."""
        model = self.setting(parameters).model
        return model._replace(scenarios=self.scenarios.values(model.scenarios, self.streams))

    def with_slopes(self, function: Callable[[Array], Any]) -> tuple[Any, Any]:
        """[p, ...] a function of the parameters, and its slope by each of them.

        For a central difference, the first is the mean of the function at the two ends.
        """

        def along(direction: Array, step: Array | None) -> tuple[Any, Any]:
            if step is None:
                return jax.jvp(function, (self.at,), (direction,))
            up, down = (function(self.at + sign * step * direction) for sign in (1, -1))
            middle = jax.tree.map(lambda a, b: (a + b) / 2, up, down)
            return middle, jax.tree.map(lambda a, b: (a - b) / (2 * step), up, down)

        return jax.vmap(along)(jnp.eye(len(self.at), dtype=self.at.dtype), self.steps)

    def draw(self, scenario: Array, decision: Array, index: Array) -> Array:
        """[samples, p, 2] the oriented output at each address, and its slope.

        A sample has the same key at every value of the parameters.
        """

        def outputs(parameters: Array) -> Array:
            model = self.model(parameters)
            return model.simulator.draw(
                *take((self.streams, model.scenarios), scenario), decision, index
            )

        return jnp.stack(self.with_slopes(outputs), axis=-1).swapaxes(0, 1)
