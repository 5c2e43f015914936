"""The unrolled generator and unrolled policies mean what the originals do."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxocba._xla.threefry import threefry
from jaxocba._xla.threefry import unrolled_impl as fast_keys
from jaxocba._xla.unroll import unrolled_vmap
from tests.support.families import KEY


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # the known answers that Random123 publishes for threefry2x32 with 20 rounds
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(key, counter, expected):
    assert tuple(map(int, threefry(tuple(np.uint32(key)), *np.uint32(counter)))) == expected


@pytest.mark.usefixtures("x64")
def test_unrolled_keys_give_the_bits_of_jax():
    def draws(key):
        key = jax.random.fold_in(jax.random.split(key, (2, 3))[1, 2], 7)
        return [jax.random.bits(key, (3, 5), f"uint{width}") for width in (8, 16, 32, 64)]

    chex.assert_trees_all_equal(
        draws(jax.random.key(5, impl=fast_keys())), draws(jax.random.key(5))
    )


@pytest.mark.parametrize("k", [2, 3, 8, 20])
def test_an_unrolled_lookup_finds_each_place(k):
    x, i = jax.random.normal(KEY, (k, 3 * k)), jnp.arange(-k, 2 * k)
    found = jax.jit(unrolled_vmap(lambda x, i: x[i], k))(x, i)
    np.testing.assert_array_equal(found, np.asarray(x)[np.r_[:k, :k, [-1] * k], np.arange(3 * k)])


def test_unrolling_keeps_a_functions_meaning():
    def function(x, i):
        kept = jnp.where(x > 0, x, jnp.arange(5) * x.min())
        rest = jnp.sort(x)[1], jnp.cumsum(kept), x @ x, x[::-1].argmin(), jax.nn.relu(x).prod()
        return kept.sum(), x.argmax(), x[i], x[-1], (x > 1).any(), jnp.clip(x, -1, 1), rest

    x, i = jnp.round(2 * jax.random.normal(KEY, (50, 5))), jnp.arange(50) % 9 - 3
    chex.assert_trees_all_equal(unrolled_vmap(function, 5)(x.T, i), jax.vmap(function, 0, -1)(x, i))
