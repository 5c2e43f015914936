"""Random numbers from a key and a stream's number. They compile faster than `jax.random`'s."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfinv
from jax.typing import ArrayLike

from jaxocba._xla.fusion import fence
from jaxocba._xla.threefry import KeyData, threefry
from jaxocba.core.arrays import real


def fold_in(key_data: KeyData, number: ArrayLike) -> KeyData:
    """An independent key for each `number`."""
    return threefry(key_data, jnp.uint32(2**32 - 1), number)


def uniform(key_data: KeyData, stream: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Uniform on the open interval (0, 1), with the same 23 bits in either precision."""
    bits, _ = threefry(key_data, stream, jnp.arange(math.prod(shape), dtype=jnp.uint32))
    return fence(((bits >> 9).astype(real()) + 0.5) * 2.0**-23).reshape(shape)


def normal(key_data: KeyData, stream: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Standard normal."""
    return fence(2**0.5 * erfinv(2 * uniform(key_data, stream, shape) - 1))


def exponential(key_data: KeyData, stream: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Exponential with the mean 1."""
    return -jnp.log(uniform(key_data, stream, shape))
