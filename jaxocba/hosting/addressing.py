"""The seeds of a run's samples and sampled scenarios, for a run driven from Python."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxocba._xla.compiling import compiled, own_settings
from jaxocba._xla.cpu import synchronous_device
from jaxocba._xla.threefry import Words, threefry
from jaxocba.core import addresses
from jaxocba.core.addresses import Address
from jaxocba.core.devices import fetch
from jaxocba.runs.run import Run


def settings() -> contextlib.ExitStack:
    """In float64, whatever JAX's setting, since Python simulators return that."""
    stack = own_settings()
    stack.enter_context(jax.enable_x64())
    return stack


class Seeds:
    """Those of one replication."""

    def __init__(self, run: Run, replication: int) -> None:
        scenarios, self.replication = run.question.scenarios, replication
        with settings():
            numbers = np.arange(scenarios.size + scenarios.extra)
            streams = addresses.stream(fetch(run.root), replication, numbers)
            self._scenarios = np.asarray(_seeds(addresses.scenario_words(streams)))
            simulated = tuple(word[: scenarios.size] for word in fetch(streams))
            self.streams = jax.device_put(simulated, synchronous_device())

    def of_samples(self, cells: np.ndarray) -> np.ndarray:
        """[samples, 4] from their addresses."""
        padded = np.pad(cells, ((0, (1 << (len(cells) - 1).bit_length()) - len(cells)), (0, 0)))
        with settings():  # a power of two, so that few sizes compile
            return np.asarray(_addressed(self.streams, padded))[: len(cells)]

    def of_sample(self, address: Address) -> int:
        return int(self.of_samples(np.array([address]))[0, 3])

    def of_scenario(self, scenario: int) -> int:
        """The seed from which it is drawn."""
        return int(self._scenarios[scenario])


def _seeds(words: Words) -> Array:
    """48 bits of some keys: few enough for a spreadsheet or a double to hold."""
    return (words[0] >> 16).astype(jnp.int64) << 32 | words[1].astype(jnp.int64)


def with_seeds(streams: Words, cells: Array) -> Array:
    """`Seeds.of_samples`, for compiled code."""
    scenario, decision, index = cells.T
    words = threefry((streams[0][scenario], streams[1][scenario]), decision, index)
    return jnp.column_stack([cells, _seeds(words)])


_addressed = compiled()(with_seeds)
