"""The parts of a run: its inputs, the initial stage with the variance rule, and an engine."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocba import sampling, statistics
from jaxocba.arrays import T, batch_max, real, take, total
from jaxocba.engines import level, sequential
from jaxocba.engines.initial import initial_stage
from jaxocba.engines.lanes import Layout
from jaxocba.engines.shards import ALONE, Shards
from jaxocba.engines.table import Allocation, Setting, Task, assess, lowest_rank
from jaxocba.measures import Goal
from jaxocba.pilot import Pilot
from jaxocba.problem import Problem, first_scenarios
from jaxocba.sampler import Sampled
from jaxocba.statistics import Moments, Prior
from jaxocba.threefry import Words


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """The choices that are compiled in."""

    layout: Layout | None  # None for the sequential engine
    shards: Shards = ALONE
    # For sampled scenarios: smaller tables, in rising order, to use while those drawn fit in them.
    tiers: tuple[tuple[int, Layout], ...] = ()


class Order(NamedTuple):
    """The values that a compiled run takes."""

    problem: Problem
    root: Words
    initial: Any
    prior: Prior
    marks: Any  # the budgets at which the estimate is noted, rising to the whole budget
    goal: Goal
    # () for a run stored in format 1, which was steered by an interval that took all cells to be
    # alike. To meet its stored samples again, it goes on being steered by that one too.
    format_1: tuple[()] | None = None

    @property
    def staged(self) -> bool:
        """Whether the run is steered at each mark."""
        return is_staged(self.problem, self.goal)


def is_staged(problem: Problem, goal: Goal) -> bool:
    """See `Order.staged`."""
    fixed = goal.measure is None and goal.tolerance is None
    return isinstance(problem.scenarios, Sampled) or not fixed


class Start(NamedTuple):
    """A run after its initial stage. `setting` and `moments` are this device's share."""

    setting: Setting
    moments: Moments
    origin: Pilot
    spent: Array
    discarded: Array


def relative_weights(problem: Problem) -> Array | None:
    """The scenarios' weights with mean 1, and positive so that policies may divide by them.

    Sampled scenarios have the weight 1 once they are drawn, and 0 before.
    """
    if isinstance(problem.scenarios, Sampled):
        return (jnp.arange(problem.shape[0]) < first_scenarios(problem)).astype(real())
    if problem.weights is None:
        return None
    weights = jnp.asarray(problem.weights).astype(real())
    return jnp.maximum(weights * (len(weights) / total(weights)), 2.0**-60)


def rule(order: Order, origin: Pilot, count: int) -> tuple[Array, Prior]:
    """The threshold and the variance rule, `count` times, from all of the initial stage."""
    threshold = sampling.sign(order.problem.best) * jnp.asarray(order.problem.threshold, real())
    prior = order.prior._replace(variance=statistics.pooled_variance(origin.moments, threshold))
    if prior.slope is not None:
        prior = prior._replace(slope=statistics.pooled_slope(origin.moments, origin.lean))
    return jax.tree.map(lambda x: jnp.full(count, x, real()), (threshold, prior))


def padded(tree: T, n: int) -> T:
    """With empty rows up to `n`, for the scenarios that are not drawn yet."""
    return jax.tree.map(lambda x: jnp.pad(x, ((0, n - len(x)), (0, 0))), tree)


def begin(order: Order, plan: Plan, replication: Array) -> Start:
    """Run the initial stage, which no policy influences."""
    problem, (n, k) = order.problem, order.problem.shape
    numbers = jnp.minimum(plan.shards.local(n), n - 1)
    feasible, weights = take((problem.feasible, relative_weights(problem)), numbers)
    streams = sampling.stream(order.root, replication, numbers)
    values = sampling.scenarios(problem, streams, numbers)
    first = jax.tree.map(lambda x: x[: first_scenarios(problem)], (values, streams, feasible))
    model = sampling.model(problem)
    local = padded(initial_stage(model, order.initial, *first), len(numbers))
    origin = whole(local, plan, n)
    setting = Setting(values, streams, feasible, weights, *rule(order, origin, len(numbers)))
    spent = origin.moments.size.sum(dtype=jnp.int32)
    stand_ins = (
        jnp.int32(first_scenarios(problem) * k * order.initial) - spent
    )  # for infeasible cells
    return Start(setting, local.moments, origin, spent, stand_ins)


def allocate(plan: Plan, task: Task, moments: Moments, marks: Array, n: int) -> Allocation:
    """Draw `marks[-1]` more samples for this device's share of `n` scenarios."""
    if plan.layout is None:
        return sequential.allocate(task, moments, marks)
    if not plan.tiers:
        return level.allocate(task, moments, marks, plan.layout, plan.shards, n)

    def within(rows: int, layout: Layout) -> Allocation:
        setting, part = jax.tree.map(lambda x: x[:rows], (task.setting, moments))
        done = level.allocate(
            Task(task.model, task.policy, setting), part, marks, layout, ALONE, rows
        )
        return Allocation(padded(done.moments, n), padded(done.above.T, n).T, done.discarded)

    drawn = batch_max(jnp.count_nonzero(jnp.asarray(task.setting.weight)))
    tier = sum((drawn > rows).astype(jnp.int32) for rows, _ in plan.tiers)
    return lax.switch(
        tier, [functools.partial(within, *x) for x in (*plan.tiers, (n, plan.layout))]
    )


def invalid(task: Task, moments: Moments) -> Array:
    """[n] where the policy gives a NaN score or a pick that is not feasible."""
    return assess(task, moments).rank == lowest_rank()


def whole(tree: T, plan: Plan, n: int) -> T:
    """Every device's rows."""
    return jax.tree.map(lambda x: x[:n], plan.shards.gather(tree))
