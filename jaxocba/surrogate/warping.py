"""A monotone map of each feature, so that a stationary kernel suits skewed ones too.

A feature becomes asinh((x - c) / s), with c at one end of its range, and is then standardised. A
large s leaves it linear, and a small one takes its logarithm, but still allows a value of 0. Of a
grid of such maps, the one is taken whose quantiles correlate best with a normal distribution's.
That is Filliben's (1975) probability plot correlation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxocba._xla.compiling import numpy_semantics
from jaxocba.core.arrays import ratio, real

_LINEAR = 100.0
_SCALES = np.append(_LINEAR, 10.0 ** -np.arange(0, 12.1, 0.5))  # as shares of the range
_QUANTILES = 256
# The map stays linear unless another raises the correlation by this much, which chance rarely does.
_LEAST_GAIN = 0.02


class Warp(NamedTuple):
    """[d] the map (asinh((x - origin) / scale) - mean) / sd of each feature."""

    origin: Array
    scale: Array
    mean: Array
    sd: Array

    @numpy_semantics
    def __call__(self, matrix: Array) -> Array:
        """[d, rows] from [rows, d]. A feature that was constant is 0, and so is the lack of any."""
        x = _columns(matrix)
        warped = jnp.arcsinh((x.T - self.origin) / self.scale)
        return jnp.where(self.sd == 0, 0 * warped, (warped - self.mean) / self.sd).T


@numpy_semantics
def fit(matrix: Array) -> Warp:
    """The warp for these features [rows, d]."""
    x = _columns(matrix)
    count = min(x.shape[1], _QUANTILES)
    ranks = np.round(np.linspace(0, x.shape[1] - 1, count)).astype(int)
    scores = ndtri(jnp.asarray((ranks + 0.5) / x.shape[1], real()))

    def best_map(quantiles: Array) -> tuple[Array, Array]:
        extent = quantiles[-1] - quantiles[0]
        origins = jnp.repeat(quantiles[np.array([0, -1])], len(_SCALES))
        scales = jnp.tile(jnp.asarray(_SCALES, real()), 2) * jnp.where(extent > 0, extent, 1)
        warped = jnp.arcsinh((quantiles - origins[:, None]) / scales[:, None])
        warped -= warped.mean(axis=1, keepdims=True)
        fit = ratio(warped @ scores, jnp.linalg.norm(warped, axis=1) * jnp.linalg.norm(scores))
        chosen = jnp.where(fit.max() > fit[0] + _LEAST_GAIN, fit.argmax(), 0)
        return origins[chosen], scales[chosen]

    origin, scale = jax.vmap(best_map)(jnp.sort(x, axis=1)[:, ranks])
    warped = jnp.arcsinh((x.T - origin) / scale)
    return Warp(origin, scale, warped.mean(axis=0), warped.std(axis=0))


def _columns(matrix: Array) -> Array:
    return jnp.asarray(matrix, real()).T if matrix.shape[1] else jnp.zeros((1, len(matrix)), real())
