"""Which cells are taken for penalties."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxocba.core import penalties, statistics


def test_penalties_lie_below_a_wide_gap_and_far_from_the_threshold():
    def found(means, aim):
        means = jnp.array(means, float)[None]
        moments = statistics.Moments(jnp.full(means.shape, 2), means, 0 * means, 1 + 0 * means)
        return np.flatnonzero(jax.jit(penalties.below_gap)(moments, aim).cells).tolist()

    assert found([1, -1e9, 2, -1e6, -5], 0.0) == [1, 3]
    assert found([1, -1e9, 2, -1e6, -5], np.nan) == [1, 3]
    assert found([1, 1e9, 2, -3, -5], 0.0) == []
    assert found([1, -1e6, 2, -1e6, -5], -5e5) == []


def test_a_rare_loss_is_no_penalty():
    def found(last):
        outputs = [*([x, x + 1] for x in range(9)), last]
        columns = [[[f(x) for x in outputs]] for f in (len, np.mean, lambda _: 0.0, np.var)]
        return jax.jit(penalties.below_gap)(statistics.Moments(*map(jnp.array, columns)), 0.0).cells

    assert found([-1000, -1001])[0, -1]
    assert found([-1e9])[0, -1]
    assert not found([-2000, 1]).any()
    assert not found([-1000]).any()
