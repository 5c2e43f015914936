"""Rules and randomised policies, written as a user would."""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class LeastEvidence(NamedTuple):
    """Samples the cell whose mean is the fewest standard errors from the threshold."""

    def init(self, key, table):
        return None

    def allocate(self, key, state, table):
        evidence = table.counts * (table.means - table.threshold) ** 2 / table.variances
        cell = jnp.argmin(jnp.where(table.feasible, evidence, jnp.inf))
        return *jnp.unravel_index(cell, evidence.shape), None


def least_evidence(cells, context):
    """`LeastEvidence` as a per-scenario policy."""
    evidence = jnp.where(context.feasible, cells.samples * cells.distance, jnp.inf)
    return -evidence.min(), evidence.argmin()


class Wanderer:
    """Its batches of `size` depend on its key, its state and the outputs, and repeat cells."""

    def __init__(self, size):
        self.size = size

    def init(self, key, table):
        return {"taste": jax.random.normal(key, table.counts.shape), "calls": 0}

    def allocate(self, key, state, table):
        taste = jnp.roll(state["taste"], state["calls"]) - jnp.abs(table.means - table.threshold)
        logits = jnp.where(table.feasible, taste, -jnp.inf).ravel()
        cells = jax.random.categorical(key, logits, shape=(self.size,))
        return *jnp.unravel_index(cells, taste.shape), state | {"calls": state["calls"] + 1}


class Fixed:
    """Returns what it is given."""

    def __init__(self, *returned):
        self.returned = returned

    def init(self, key, table):
        return 0

    def allocate(self, key, state, table):
        return self.returned


def thompson(cells, context):
    """A random pick from the posterior, in scenarios that take turns in a random order."""
    draw_key, turn_key = jax.random.split(context.key)
    noise = jax.random.normal(draw_key, cells.margin.shape)
    draw = cells.margin + noise * jnp.sqrt(cells.variance / cells.samples)
    used = jnp.sum(cells.samples, where=context.feasible)
    score = 3 * jax.random.uniform(turn_key) - used
    return score, jnp.argmax(jnp.where(context.feasible, draw, -jnp.inf))
