"""Between the stages of a run: take stock, and set the next stage up.

A run has stages when it may stop early, when its threshold follows the value at risk, or when it
draws scenarios. JAX and host runs share these functions.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxocba import growth, measures, statistics
from jaxocba.arrays import real
from jaxocba.engines.driver import Order
from jaxocba.engines.table import Setting, broken
from jaxocba.inference.certainty import Certainty, certainty, side_risk
from jaxocba.inference.evidence import Evidence, gather
from jaxocba.pilot import Pilot
from jaxocba.problem import Problem
from jaxocba.sampler import Sampled
from jaxocba.sampling import sign
from jaxocba.statistics import Moments
from jaxocba.verdicts import share, verdicts


class Ledger(NamedTuple):
    """A run's answers so far. Marks not yet reached repeat the latest."""

    budgets: Array  # [marks] the samples used on reaching each mark
    path: Array  # [marks]
    threshold: Array  # in the user's sign
    exceeds: Array  # [n]
    checked: Certainty | None  # if there is a tolerance
    width: Array  # of the interval that steers the run
    finished: Array


def blank(order: Order) -> Ledger:
    """The ledger before the first review."""
    zero, marks, n = jnp.zeros((), real()), len(order.marks), order.problem.shape[0]
    unknown = Certainty(jnp.zeros(2, real()), jnp.zeros((2, n), bool))
    return Ledger(
        budgets=jnp.full(marks, -1, jnp.int32),
        path=jnp.zeros(marks, real()),
        threshold=zero,
        exceeds=jnp.zeros(n, bool),
        checked=None if order.goal.tolerance is None else unknown,
        width=zero,
        finished=jnp.array(False),
    )


def evidence(
    problem: Problem, origin: Pilot, moments: Moments, threshold: Array, alike: bool = False
) -> Evidence:
    """What the samples say about the user's `threshold`."""
    return gather(problem, origin, moments, sign(problem.best) * threshold, alike=alike)


def review(order: Order, origin: Pilot, moments: Moments, ledger: Ledger) -> Ledger:
    """Enter the answer from all scenarios' `moments`."""
    problem, goal, flip = order.problem, order.goal, sign(order.problem.best)
    used, sampled = moments.size.sum(dtype=jnp.int32), moments.size > 0
    threshold = jnp.asarray(problem.threshold, real())
    margins = jnp.where(sampled, statistics.margin(moments, flip * threshold), -jnp.inf).max(axis=1)
    if goal.measure is None:
        present = sampled.any(axis=1)
        exceeds = present & verdicts(problem, statistics.above(margins, problem.best))
        value = share(problem, exceeds, present)
    else:  # the problem's threshold is 0, so margins are means
        value, threshold = measures.evaluate(goal.measure, flip * margins, problem.weights)
        exceeds = flip * margins > threshold
    finished, checked, width = (used >= order.marks[-1]) | broken(moments).any(), None, ledger.width
    if goal.tolerance is not None:
        checked = steers = certainty(evidence(problem, origin, moments, threshold), goal, value)
        if order.format_1 is not None:
            steers = certainty(evidence(problem, origin, moments, threshold, True), goal, value)
        finished |= narrow(checked.interval, goal.tolerance) & narrow(
            steers.interval, goal.tolerance
        )
        width = jnp.diff(steers.interval)[0]
    due = order.marks > ledger.budgets[-1]
    budgets, path = jnp.where(due, used, ledger.budgets), jnp.where(due, value, ledger.path)
    return Ledger(budgets, path, threshold, exceeds, checked, width, finished)


def narrow(interval: Array, tolerance: Array) -> Array:
    """Whether [..., 2] is within `tolerance`, but for rounding: 15 / 500 must meet 0.03."""
    return interval[..., 1] - interval[..., 0] <= tolerance * (1 + 1e-4)


def allowance(order: Order, ledger: Ledger) -> Array:
    """How many samples the next stage gets."""
    used = ledger.budgets[-1]
    mark = jnp.where(order.marks > used, order.marks, order.marks[-1]).min()
    return jnp.where(ledger.finished, 0, mark - used)


def steer(
    order: Order, origin: Pilot, setting: Setting, moments: Moments, ledger: Ledger
) -> Setting:
    """The `setting` for the next stage."""
    problem = order.problem
    threshold = sign(problem.best) * ledger.threshold
    setting = setting._replace(threshold=jnp.full_like(setting.threshold, threshold))
    if not isinstance(problem.scenarios, Sampled):
        return setting
    (most, k), samples = problem.shape, allowance(order, ledger)
    budget = (ledger.budgets[-1] + samples).astype(real())
    if ledger.checked is None:
        known = evidence(problem, origin, moments, ledger.threshold, alike=True)
        wanted = growth.least_error(moments, known, threshold, setting.common_prior(), budget)
    else:
        risk = side_risk(order.goal, sampled=True)
        wanted = growth.narrowest(moments, ledger.path[-1], ledger.width, risk, budget)
    drawn = moments.size.any(axis=1).sum(dtype=jnp.int32)
    affordable = drawn + samples // (k * order.initial)
    count = jnp.clip(jnp.minimum(wanted, most).astype(jnp.int32), drawn, affordable)
    return setting._replace(weight=(jnp.arange(most, dtype=jnp.int32) < count).astype(real()))
