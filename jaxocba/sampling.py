"""Samples by address: (key, replication, scenario, decision, index) fixes the simulator's key."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxocba.arrays import fence, take
from jaxocba.problem import Problem, PyTree
from jaxocba.sampler import Sampled
from jaxocba.threefry import STANDARD, UNROLLED, Words, follows_jax, threefry


def root_words(key: Array) -> Words:
    """Two words from a JAX key of any kind."""
    dtype = getattr(key, "dtype", np.dtype(object))
    typed = jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (key.shape == () if typed else dtype == np.uint32 and key.shape in ((2,), (4,))):
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r:.80}")
    data = jax.random.key_data(key) if typed else jnp.asarray(key)
    words = data[0], data[-1]
    return threefry(words, data[1], data[2]) if len(data) == 4 else words


def stored_seed(root: Words) -> int:
    """The number by which run and sweep directories know a key."""
    return int(root[0]) << 32 | int(root[1])


def stream(root: Words, replication: ArrayLike, scenario: ArrayLike) -> Words:
    """The key of a scenario's samples."""
    return threefry(threefry(root, 0, replication), 0, scenario)


def scenario_words(streams: Words) -> Words:
    """The keys from which sampled scenarios are drawn: an address that no decision has."""
    return threefry(streams, np.uint32(2**32 - 1), 0)


def scenarios(problem: Problem, streams: Words, numbers: Array) -> PyTree:
    """The scenarios with these numbers and streams: rows of the list, or the sampler's draws."""
    if not isinstance(sampler := problem.scenarios, Sampled):
        return take(sampler, numbers)
    return jax.vmap(sampler.draw)(jnp.stack(scenario_words(streams), axis=-1))


def sample_key(
    key: Array,
    *,
    scenario: ArrayLike,
    decision: ArrayLike,
    index: ArrayLike,
    replication: ArrayLike = 0,
) -> Array:
    """The key that the simulator gets for one sample of a run, to replay that sample alone.

    All four numbers count from 0.
    """
    words = threefry(stream(root_words(key), replication, scenario), decision, index)
    impl: Any = STANDARD if follows_jax() else UNROLLED
    return jax.random.wrap_key_data(jnp.stack(words, axis=-1), impl=impl)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """A simulator and its decisions, as the engines call it. They always maximise."""

    simulate: Any
    decisions: PyTree
    best: str = dataclasses.field(metadata={"static": True})

    @property
    def width(self) -> int:
        """The number of decisions."""
        return len(jax.tree.leaves(self.decisions)[0])

    def draw(self, streams: Words, scenarios: PyTree, pick: Array, index: Array) -> Array:
        """Sample number `index` of decision `pick`, in each of some scenarios."""
        words = jnp.stack(threefry(streams, pick, index), axis=-1)
        outputs = jax.vmap(self.simulate)(words, scenarios, take(self.decisions, pick))
        return fence(sign(self.best) * outputs)


def sign(best: str) -> int:
    """The factor between the user's outputs and the engines'."""
    return 1 if best == "max" else -1


def model(problem: Problem) -> Model:
    """The simulator of a problem that `capturing.problem` gave."""
    return Model(problem.simulate, problem.decisions, problem.best)


def every_cell(problem: Problem, root: Words, indices: Array) -> Array:
    """[indices, n, k] some samples of every cell in replication 0, in the engines' sign."""
    index, scenario, pick = jnp.meshgrid(indices, *map(jnp.arange, problem.shape), indexing="ij")
    if problem.feasible is not None:
        feasible = jnp.asarray(problem.feasible)
        pick = jnp.where(feasible[scenario, pick], pick, feasible.argmax(axis=1)[scenario])
    rows = take(
        (stream(root, 0, jnp.arange(problem.shape[0])), problem.scenarios), scenario.ravel()
    )
    return model(problem).draw(*rows, pick.ravel(), index.ravel()).reshape(index.shape)
