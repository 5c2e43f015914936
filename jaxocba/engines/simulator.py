"""A JAX simulator as the engines' source of samples."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba._xla.fusion import fence
from jaxocba._xla.program import Program
from jaxocba._xla.threefry import KeyData, threefry
from jaxocba.core.arrays import take
from jaxocba.core.problem import PyTree
from jaxocba.core.sense import Sense


class Simulator(NamedTuple):
    """The `Source` that calls the user's simulator, with the key of each sample's address.

    Attributes:
        simulate: the traced simulator. It takes a key's two words, a scenario and a decision.
        decisions: the problem's decisions, whose leaves have the leading axis k.
        sense: whether the best decision has the largest mean or the smallest.
    """

    simulate: Program
    decisions: PyTree
    sense: Sense

    @property
    def num_decisions(self) -> int:
        return len(jax.tree.leaves(self.decisions)[0])

    def draw(self, streams: KeyData, scenarios: PyTree, pick: Array, index: Array) -> Array:
        key_data = jnp.stack(threefry(streams, pick, index), axis=-1)
        outputs = jax.vmap(self.simulate)(key_data, scenarios, take(self.decisions, pick))
        return fence(self.sense.orient(outputs))


class Model(NamedTuple):
    """The user's side of a run, traced by `capturing.model`.

    Attributes:
        simulator: the traced simulator, with the table of decisions.
        scenarios: the table of scenarios, or the program that samples them.
        features: what `Run.features` gives.
    """

    simulator: Simulator
    scenarios: Any
    features: Any = None
