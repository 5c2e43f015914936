"""A broad family of random problems to train on."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba.core.problem import Problem

# For a standard normal Z: P(Z > 1/2), the density at 1/2, and from those the mean and the standard
# deviation of the hinge max(Z - 1/2, 0).
_TAIL = math.erfc(0.5 / 2**0.5) / 2
_DENSITY = math.exp(-0.125) / math.sqrt(2 * math.pi)
_HINGE_MEAN = _DENSITY - _TAIL / 2
_HINGE_SD = math.sqrt(1.25 * _TAIL - _DENSITY / 2 - _HINGE_MEAN**2)


def _simulate(key: Array, scenario: dict[str, Array], decision: Array) -> Array:
    normal = jax.random.normal(key)
    hinge = (jnp.maximum(normal - 0.5, 0) - _HINGE_MEAN) / _HINGE_SD
    noise = jnp.where(scenario["skew"] == 0, normal, scenario["skew"] * hinge)
    return scenario["mean"][decision] + scenario["sd"][decision] * noise


def random_problem(key: Array, scenarios: int = 64, decisions: int = 4) -> Problem:
    """A problem drawn at random, with its truth. The noise is about 1 and the threshold is 0.

    The best means are normal, with a standard deviation that is log-uniform from 0.03 to 5, and 10%
    to 90% of them exceed. Successive decisions fall behind by 0.03 to 3 on average, in a random
    order that all scenarios share. The cells' standard deviations are lognormal, with a sigma of
    0.01 to 0.4. In three problems of ten the noise is a standardised max(Z - 1/2, 0) or its
    negative: mostly one value, with a one-sided tail. It has no features.

    Args:
        key: a JAX key, which may be traced.
        scenarios: their number, n.
        decisions: their number, k.
    """
    keys, shape = iter(jax.random.split(key, 9)), (scenarios, decisions)

    def log_uniform(low: float, high: float) -> Array:
        return low * (high / low) ** jax.random.uniform(next(keys))

    # 1.28 is the normal distribution's 90% quantile.
    centre = jax.random.uniform(next(keys), minval=-1.28, maxval=1.28)
    best = log_uniform(0.03, 5) * (centre + jax.random.normal(next(keys), (scenarios,)))
    gaps = log_uniform(0.03, 3) * jax.random.uniform(next(keys), shape, maxval=2).at[:, 0].set(0)
    means = jax.random.permutation(next(keys), best[:, None] - gaps.cumsum(axis=1), axis=1)
    sd = jnp.exp(log_uniform(0.01, 0.4) * jax.random.normal(next(keys), shape))
    skew = jax.random.choice(next(keys), jnp.array([-1.0, 0, 1]), p=jnp.array([0.15, 0.7, 0.15]))
    rows = {"mean": means, "sd": sd, "skew": jnp.full(scenarios, skew)}
    return Problem(_simulate, rows, range(decisions), 0.0, truth=best, features=())
