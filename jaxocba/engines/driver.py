"""One run from start to end: the initial stage, the variance rule, and then an engine."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba import sampling, statistics
from jaxocba.arrays import T, real, saturating_add, take, total
from jaxocba.engines import level, sequential
from jaxocba.engines.initial import initial_stage
from jaxocba.engines.lanes import Layout
from jaxocba.engines.shards import ALONE, Shards
from jaxocba.engines.table import Allocation, Setting, Task, assess, lowest_rank
from jaxocba.policies.base import Policy
from jaxocba.problem import Problem
from jaxocba.statistics import Moments, Prior
from jaxocba.threefry import Words


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """The choices that are compiled in."""

    unrolled: bool
    layout: Layout | None  # None for the sequential engine
    shards: Shards = ALONE


class Order(NamedTuple):
    """The values that a compiled run takes."""

    problem: Problem
    root: Words
    initial: Any
    prior_weight: Any
    marks: Any  # the budgets at which verdicts are noted, rising to the whole budget


class Start(NamedTuple):
    """A run after its initial stage: this device's share of it."""

    setting: Setting
    moments: Moments
    spent: Array


def relative_weights(problem: Problem) -> Array | None:
    """The scenarios' weights with mean 1, and positive so that policies may divide by them."""
    if problem.weights is None:
        return None
    weights = jnp.asarray(problem.weights).astype(real())
    return jnp.maximum(weights * (len(weights) / total(weights)), 2.0**-60)


def rule(order: Order, moments: Moments, count: int) -> tuple[Array, Prior]:
    """The threshold and the variance rule, `count` times, from all of the initial stage."""
    threshold = sampling.sign(order.problem.best) * jnp.asarray(order.problem.threshold, real())
    prior = Prior(order.prior_weight, statistics.pooled_variance(moments, threshold))
    return jax.tree.map(lambda x: jnp.full(count, x, real()), (threshold, prior))


def begin(order: Order, plan: Plan, replication: Array) -> Start:
    """Run the initial stage, which no policy influences."""
    problem, (n, k) = order.problem, order.problem.shape
    numbers = jnp.minimum(plan.shards.local(n), n - 1)
    values, feasible, weights = take(
        (problem.scenarios, problem.feasible, relative_weights(problem)), numbers
    )
    streams = sampling.stream(order.root, replication, numbers)
    model = sampling.model(problem, plan.unrolled)
    moments = initial_stage(model, values, streams, feasible, order.initial)
    fixed = rule(order, _whole(moments, plan, n), len(numbers))
    cells = n * k if problem.feasible is None else problem.feasible.sum(dtype=jnp.int32)
    return Start(
        Setting(values, streams, feasible, weights, *fixed),
        moments,
        jnp.int32(cells * order.initial),
    )


def finish(order: Order, plan: Plan, start: Start, policy: Policy) -> tuple[Allocation, Array]:
    """Spend the rest of the budget. Also gives [n]: where the policy's answer is invalid."""
    n = order.problem.shape[0]
    task = Task(sampling.model(order.problem, plan.unrolled), policy, start.setting)
    marks = jnp.maximum(order.marks - start.spent, 0)
    if plan.layout is None:
        done = sequential.allocate(task, start.moments, marks)
    else:
        done = level.allocate(task, start.moments, marks, plan.layout, plan.shards, n)
    invalid = assess(task, done.moments).rank == lowest_rank()
    moments, above, invalid = _whole((done.moments, done.above.T, invalid), plan, n)
    stand_ins = n * order.problem.shape[1] * order.initial - start.spent  # for infeasible cells
    return Allocation(moments, above.T, saturating_add(done.discarded, stand_ins)), invalid


def _whole(tree: T, plan: Plan, n: int) -> T:
    return jax.tree.map(lambda x: x[:n], plan.shards.gather(tree))
