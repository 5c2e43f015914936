"""Averages over the scenarios of one table of means, from which an `Average` is computed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxocba.core.arrays import ratio
from jaxocba.core.sense import Sense


class Totals(NamedTuple):
    """Averages of oriented means over the scenarios.

    Attributes:
        best: [] of each scenario's best mean.
        means: [k] of each decision's mean, over the scenarios in which it is feasible.
        regrets: [k] of the best mean minus the decision's, over the same scenarios.
        leads: [k] the probability of the scenarios in which it is best. Tied decisions share one.
    """

    best: Array
    means: Array
    regrets: Array
    leads: Array


def totals(means: Array, feasible: Array, probabilities: Array) -> Totals:
    """Average the `feasible` ones of `means` [k, n], under the scenarios' `probabilities` [n]."""
    best = jnp.where(feasible, means, -jnp.inf).max(axis=0)
    is_best = feasible & (means == best)
    feasible_probability = feasible @ probabilities

    def where_feasible(values: Array) -> Array:
        return ratio(jnp.where(feasible, values, 0) @ probabilities, feasible_probability)

    return Totals(
        best=best @ probabilities,
        means=where_feasible(means),
        regrets=where_feasible(best - means),
        leads=is_best @ (probabilities / jnp.maximum(is_best.sum(axis=0), 1)),
    )


def decision_risks(margins: Array, probabilities: Array, sense: Sense) -> Array:
    """[k] P(a decision's mean exceeds the threshold), from the oriented `margins` [k, n]."""
    return sense.exceeds(sense.wins(margins)) @ probabilities
