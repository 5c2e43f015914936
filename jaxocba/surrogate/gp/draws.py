"""Exact posterior draws of all the cells' means, for given hyperparameters."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxocba._xla.threefry import KeyData
from jaxocba.core import linalg
from jaxocba.surrogate import random
from jaxocba.surrogate.gp.kernel import cholesky
from jaxocba.surrogate.gp.observations import Block, fold, residual_covariance
from jaxocba.surrogate.gp.regression import Conditioned, Regression


class Means(NamedTuple):
    """A cell's mean is its surface plus its random effect.

    Attributes:
        coefficients: [..., m] of the surface, for `SurfaceKernel.table`.
        surface: [..., n, k]
        effects: [..., n, k]
    """

    coefficients: Array
    surface: Array
    effects: Array


def draw(
    fit: Conditioned, regression: Regression, key_data: KeyData, count: int
) -> tuple[Means, Means]:
    """The posterior mean, and `count` draws.

    The weights are drawn first. The random effects then follow by Matheron's rule (Wilson et al.,
    2020): draw effects and noise from their priors, and add the regression of the effects on what
    that draw leaves of the data. Without any randomness, the same steps give the posterior mean.
    """
    data, residual = regression.data, fit.residual
    (n, k), m, rank = data.values.shape, len(fit.mean), residual.loadings.shape[1]
    normals = random.normal(key_data, 0, (count, m + n * (rank + 2 * k)))
    normals = jnp.pad(normals, ((1, 0), (0, 0)))
    for_weights, by_scenario = normals[:, :m], normals[:, m:].reshape(count + 1, n, -1)
    for_loadings, for_nugget, for_noise = jnp.split(by_scenario, [rank, rank + k], axis=2)

    coefficients = (fit.mean + for_weights @ fit.root) @ fit.whitener
    surface = fit.surface.table(regression.inputs.scenarios, coefficients)
    effects = for_loadings @ residual.loadings.T + jnp.sqrt(residual.nugget) * for_nugget
    noise = jnp.sqrt(residual.noise_factor * data.noise.variance) * for_noise
    if data.noise.axes is not None:
        noise = noise @ data.noise.axes.T

    def solve(table: Array, block: Block) -> Array:
        lower = cholesky(residual_covariance(residual, data.noise, block))
        return block.write(table, linalg.cho_solve(lower, block.read(table)))

    left = jnp.where(data.observed, data.values - surface - effects - noise, 0)
    solved = jnp.moveaxis(fold(solve, jnp.moveaxis(left, 0, -1), data), -1, 0)
    effects += residual.times(solved)
    mean = Means(coefficients[0], surface[0], effects[0])
    return mean, Means(coefficients[1:], surface[1:], effects[1:])
