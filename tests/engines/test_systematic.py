"""The engine that samples the cells in given proportions."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxocba.core import statistics
from jaxocba.engines import systematic


def test_any_start_of_an_allocation_follows_the_shares_in_pairs():
    shares = np.random.default_rng(0).random((7, 3)) * (np.arange(3) != 1)
    shares /= shares.sum()
    cells = np.asarray(
        systematic.from_shares(jnp.asarray(shares), jnp.uint32(5)).cells(jnp.arange(4000))
    )
    assert (cells[::2] == cells[1::2]).all()
    for size in (100, 1000, 4000):
        counts = np.bincount(cells[:size], minlength=21).reshape(7, 3)
        assert not counts[:, 1].any()
        assert np.abs(counts - size * shares).max() < 6


def test_the_sums_keep_the_moments_of_outputs_near_a_million():
    rng, moments = np.random.default_rng(0), statistics.empty((2, 2))
    cells, outputs = rng.integers(3, size=600), np.float32(1e6 + rng.normal(size=600))
    index = np.array([np.sum(cells[:t] == cell) for t, cell in enumerate(cells)])
    stage = jax.jit(
        lambda moments, *samples: (
            systematic.ShiftedSums.start(moments, 2).add(*samples).moments(moments)
        )
    )
    for part in np.split(np.arange(600), 3):
        moments = stage(moments, cells[part], index[part], outputs[part, None])
    own = [outputs[cells == cell].astype(float) - 1e6 for cell in range(3)]
    assert moments.size.ravel().tolist() == [*map(len, own), 0]
    means = statistics.margin(moments, jnp.float32(1e6)).ravel()[:3]
    np.testing.assert_allclose(means, [x.mean() for x in own], atol=1e-4)
    np.testing.assert_allclose(moments.variance.ravel()[:3], [x.var() for x in own], rtol=1e-4)
