"""Counter-based random numbers: a sample's address fixes the key that the simulator gets.

With T(key, a, b) the Threefry-2x32 block cipher (Salmon, Moraes, Dror and Shaw, 2011),

    stream = T(T(root, 0, replication), 0, scenario),    key = T(stream, decision, index).

So a sample does not depend on when it is drawn, nor on the engine, the batch or the device.
Policies that are compared under one root key see common random numbers.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxocba._xla.threefry import (
    STANDARD,
    KeyData,
    jax_keys_are_partitionable,
    threefry,
    unrolled_impl,
)

Address = tuple[int, int, int]  # the scenario, the decision, and the sample's index in that cell

# No scenario or decision has these numbers.
_RESERVED = np.uint32(2**32 - 1)
_FOR_POLICY = np.uint32(2**32 - 2)


def root_key_data(key: Array) -> KeyData:
    """The two words of a run's root key, from a JAX key of any kind, typed or raw."""
    dtype = getattr(key, "dtype", np.dtype(object))
    typed = jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    is_one_key = key.shape == () if typed else dtype == np.uint32 and key.shape in ((2,), (4,))
    if not is_one_key:
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r:.80}")
    words = jax.random.key_data(key) if typed else jnp.asarray(key)
    key_data = words[0], words[-1]
    if len(words) == 4:  # An "rbg" key has four words, which are hashed down to two.
        return threefry(key_data, words[1], words[2])
    return key_data


def stored_seed(root: KeyData) -> int:
    """The number by which run and sweep directories know a root key."""
    return int(root[0]) << 32 | int(root[1])


def stream(root: KeyData, replication: ArrayLike, scenario: ArrayLike) -> KeyData:
    """The key from which the keys of all a scenario's samples are derived."""
    return threefry(threefry(root, 0, replication), 0, scenario)


def scenario_key_data(streams: KeyData) -> KeyData:
    """The keys from which sampled scenarios themselves are drawn."""
    return threefry(streams, _RESERVED, 0)


def estimator_key_data(root: KeyData, replication: ArrayLike) -> KeyData:
    """The key of the estimator's own random numbers."""
    return stream(root, replication, _RESERVED)


def policy_key_data(streams: KeyData, samples: ArrayLike) -> Array:
    """[..., 2] the key that a policy gets in a scenario, after so many `samples`."""
    return jnp.stack(threefry(streams, _FOR_POLICY, samples), axis=-1)


def sample_key(
    key: Array,
    *,
    scenario: ArrayLike,
    decision: ArrayLike,
    index: ArrayLike,
    replication: ArrayLike = 0,
) -> Array:
    """The key that a JAX simulator gets for one sample of a run.

    Call the simulator with it to replay that sample alone. The key depends on these five arguments
    and on nothing else, so it is the same under every policy, engine and number of devices. It is
    derived from them by Threefry-2x32, JAX's default generator. All four numbers count from 0, and
    may be traced.

    Args:
        key: the key that the run was given.
        scenario: the index of the scenario.
        decision: the index of the decision.
        index: how many samples that cell had before this one.
        replication: the index of the replication, in a study.

    Returns:
        A typed JAX key.

    Raises:
        TypeError: if `key` is not one JAX key.
    """
    key_data = threefry(stream(root_key_data(key), replication, scenario), decision, index)
    impl: Any = STANDARD if jax_keys_are_partitionable() else unrolled_impl()
    return jax.random.wrap_key_data(jnp.stack(key_data, axis=-1), impl=impl)
