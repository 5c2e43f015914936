"""Families of problems, as a user would write them: from a key to a problem with its truth.

Each threshold lies between two of the best means, at a random place among them.
"""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, random

import jaxocba as jo

N, K = 40, 4
Family = Callable[[Array], jo.Problem]


def _problem(
    key: Array,
    draw: Callable[[Array, Array], Array],
    means: Array,
    best: Literal["max", "min"] = "max",
    features: Any = (),
) -> jo.Problem:
    """`draw(key, mean)` on a table of means."""
    truth = means.max(axis=1) if best == "max" else means.min(axis=1)
    place_key, between_key = random.split(key)
    place = random.randint(place_key, (), N // 5, 4 * N // 5) + random.uniform(between_key)
    threshold = jnp.interp(place, jnp.arange(N), jnp.sort(truth))

    def simulate(key: Array, row: Array, decision: Array) -> Array:
        return draw(key, row[decision])

    return jo.Problem(simulate, means, range(K), threshold, best, truth=means, features=features)


def _normal(sd: float) -> Callable[[Array, Array], Array]:
    return lambda key, mean: mean + sd * random.normal(key)


def _lognormal(key: Array, mean: Array) -> Array:
    return mean * jnp.exp(0.8 * random.normal(key) - 0.32)


def _event(key: Array, rate: Array) -> Array:
    return random.uniform(key) < rate


def near_ties(key: Array) -> jo.Problem:
    """The decisions differ far less than the scenarios do."""
    keys = random.split(key, 3)
    means = random.uniform(keys[0], (N, 1), minval=-1) + 0.03 * random.normal(keys[1], (N, K))
    return _problem(keys[2], _normal(1), means)


def costs(key: Array) -> jo.Problem:
    """Lognormal costs, whose best setting differs between the scenarios."""
    keys = random.split(key, 3)
    misfit = jnp.arange(K) - random.uniform(keys[0], (N, 1), maxval=K - 1)
    means = jnp.exp(0.5 * random.normal(keys[1], (N, 1))) * (1 + 0.1 * misfit**2)
    return _problem(keys[2], _lognormal, means, "min")


def failures(key: Array) -> jo.Problem:
    """Events at rates from 2 to 40%."""
    keys = random.split(key, 3)
    logits = -2 + 0.8 * random.normal(keys[0], (N, 1)) + 0.3 * random.normal(keys[1], (N, K))
    return _problem(keys[2], _event, jax.nn.sigmoid(logits), "min")


def waits(key: Array) -> jo.Problem:
    """The time in an M/M/1 queue, which is exponential, by the load and a mix of jobs."""
    keys = random.split(key, 2)
    x = random.uniform(keys[0], (N, 2))
    service = 1 - 0.15 * (x[:, 1:] - jnp.linspace(0, 1, K)) ** 2
    means = 1 / (service - 0.2 - 0.5 * x[:, :1])
    return _problem(keys[1], lambda key, mean: mean * random.exponential(key), means, "min", x)


def profits(key: Array) -> jo.Problem:
    """A newsvendor's mean profit, by the demand and the price, in noisy markets."""
    keys = random.split(key, 2)
    x = random.uniform(keys[0], (N, 2))
    demand, price, orders = 16 + 14 * x[:, :1], 1.8 + 0.6 * x[:, 1:], jnp.linspace(7, 16, K)
    means = price * (orders - orders**2 / (2 * demand)) - orders
    return _problem(keys[1], _normal(8), means, "max", x)


def outbreaks(key: Array) -> jo.Problem:
    """The chance 1 - 1 / R of a large outbreak, by the contacts and by who complies."""
    keys = random.split(key, 2)
    x = random.uniform(keys[0], (N, 2))
    effect = 0.1 + 0.3 * jnp.abs(x[:, 1:] - jnp.linspace(0, 1, K))
    return _problem(keys[1], _event, 1 - 1 / ((1.9 + 1.2 * x[:, :1]) * (1 - effect)), "min", x)


def unrelated(key: Array) -> jo.Problem:
    """Features that say nothing of the means."""
    keys = random.split(key, 3)
    means = 0.4 * random.normal(keys[0], (N, K))
    return _problem(keys[1], _normal(1), means, "max", random.uniform(keys[2], (N, 2)))


def surfaces(key: Array) -> jo.Problem:
    """Random smooth means of two features, of random size, with random effects of their own."""
    keys = iter(random.split(key, 10))

    def log_uniform(low: float, high: float) -> Array:
        return low * (high / low) ** random.uniform(next(keys))

    x, waves = random.uniform(next(keys), (N, 2)), 8
    frequencies = log_uniform(0.5, 4) * random.normal(next(keys), (2, (K + 1) * waves))
    angles = x @ frequencies + 2 * jnp.pi * random.uniform(next(keys), ((K + 1) * waves,))
    parts = jnp.cos(angles).reshape(N, K + 1, waves).sum(axis=2)
    parts = (parts - parts.mean()) / parts[:, 0].std()
    means = parts[:, :1] + log_uniform(0.03, 0.5) * parts[:, 1:]
    means += log_uniform(0.01, 1) * random.normal(next(keys), (N, 1))
    return _problem(next(keys), _normal(1), log_uniform(0.1, 0.8) * means, "max", x)
