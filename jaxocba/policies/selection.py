"""Ranking and selection inside a scenario: what the three OCBA-based rivals share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxocba.core.arrays import largest, settle
from jaxocba.core.statistics import Cells


class Entrant(NamedTuple):
    """A decision, as the search for the best one sees it."""

    samples: Array
    margin: Array
    variance: Array
    error2: Array  # the variance of the sample mean
    tie2: Array  # the squared gap that stands in for a gap of exactly 0


class Standing(NamedTuple):
    """A scenario's decisions, measured against the leader."""

    leader: Array  # [] the decision with the largest sample mean
    rivals: Array  # [k] which decisions are feasible and not the leader
    gap2: Array  # [k] the squared distance of each mean from the leader's


def entrant(cell: Cells) -> Entrant:
    """Describe a cell."""
    # More samples never break a tie between constants, so count them one deviation apart.
    tie2 = jnp.where(cell.constant, cell.variance, 0)
    return Entrant(cell.samples, cell.margin, cell.variance, cell.variance / cell.samples, tie2)


def standing(cells: Entrant, feasible: Array) -> Standing:
    """Find the leader and every decision's distance from it."""
    _, leader = largest(jnp.where(feasible, cells.margin, -jnp.inf))
    gap2 = (cells.margin[leader] - cells.margin) ** 2
    rivals = feasible & (jnp.arange(len(feasible), dtype=leader.dtype) != leader)
    return Standing(leader, rivals, jnp.where(gap2 == 0, cells.tie2, gap2))


def ocba_step(cells: Entrant, field: Standing) -> Array:
    """The decision furthest behind its OCBA share: the largest weight / samples."""
    leader, rivals, gap2 = field
    closeness = jnp.where(rivals & (cells.variance > 0), 1 / gap2, 0)
    need, rival = largest(jnp.where(rivals, cells.error2 * closeness, -1))
    pressure = jnp.sum(cells.variance * closeness * closeness)  # the sum of w_j^2 / s_j^2
    need = settle(need)
    leader_need = settle(jnp.sqrt(cells.variance[leader] * pressure) / cells.samples[leader])
    # A noisy rival tied with the leader has an infinite weight, and goes first.
    first = (leader_need == need) & (leader < rival) & (need < jnp.inf)
    return jnp.where((leader_need > need) | first, leader, rival)
