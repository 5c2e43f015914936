"""From a run's initial stage to its `Result`."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocba import statistics, steering
from jaxocba.arrays import batch_max, real, saturating_add
from jaxocba.engines import driver
from jaxocba.engines.driver import Order, Plan, Start
from jaxocba.engines.table import Setting, Task, broken
from jaxocba.inference.evidence import standard_errors
from jaxocba.pilot import Pilot
from jaxocba.policies import Policy
from jaxocba.result import Result
from jaxocba.sampler import Sampled
from jaxocba.sampling import model, sign
from jaxocba.statistics import Moments
from jaxocba.status import Status, first_fault
from jaxocba.steering import Ledger
from jaxocba.verdicts import share, verdicts


def conclude(order: Order, plan: Plan, start: Start, policy: Policy) -> tuple[Result, Array | None]:
    """Finish a run. One without stages also gives [records, n]: the verdicts at each record."""
    task = Task(model(order.problem), policy, start.setting)
    n, exceeds = order.problem.shape[0], None
    if order.staged:
        task, moments, ledger, discarded = _in_stages(order, plan, start, task)
    else:
        marks = jnp.maximum(order.marks - start.spent, 0)
        moments, above, discarded = driver.allocate(plan, task, start.moments, marks, n)
        exceeds = verdicts(order.problem, driver.whole(above.T, plan, n).T)
        ledger = recorded(order, exceeds)
    moments, invalid = driver.whole((moments, driver.invalid(task, moments)), plan, n)
    discarded = saturating_add(discarded, start.discarded)
    result = summarise(order, start.origin, task.setting, moments, ledger, invalid, discarded)
    return result, exceeds


def _in_stages(
    order: Order, plan: Plan, start: Start, task: Task
) -> tuple[Task, Moments, Ledger, Array]:
    n = order.problem.shape[0]
    State = tuple[Setting, Moments, Ledger, Array]

    def stage(state: State) -> State:
        setting, moments, ledger, discarded = state
        # The first pass draws nothing and only reviews, so that `review` is compiled once.
        samples = jnp.where(ledger.budgets[-1] < 0, 0, steering.allowance(order, ledger))
        now = Task(task.model, task.policy, setting)
        done = driver.allocate(plan, now, moments, samples[None], n)
        everything = driver.whole(done.moments, plan, n)
        ledger = steering.review(order, start.origin, everything, ledger)
        setting = steering.steer(order, start.origin, setting, everything, ledger)
        return setting, done.moments, ledger, saturating_add(discarded, done.discarded)

    first = task.setting, start.moments, steering.blank(order), jnp.int32(0)
    last = lax.while_loop(lambda state: batch_max(~state[2].finished), stage, first)
    return Task(task.model, task.policy, last[0]), *last[1:]


def recorded(order: Order, exceeds: Array) -> Ledger:
    """The ledger of a run without stages, from its verdicts [records, n]."""
    threshold, path = jnp.asarray(order.problem.threshold, real()), share(order.problem, exceeds)
    return Ledger(order.marks, path, threshold, exceeds[-1], None, path[-1], jnp.array(True))


def summarise(
    order: Order,
    origin: Pilot,
    setting: Setting,
    moments: Moments,
    ledger: Ledger,
    invalid: Array,
    discarded: Array,
) -> Result:
    """The result of a run. `invalid` [n] marks scenarios where the policy failed."""
    problem, goal, sampled = order.problem, order.goal, moments.size > 0
    drawing, flip = isinstance(problem.scenarios, Sampled), sign(problem.best)
    weights = jnp.ones(1) if problem.weights is None else jnp.asarray(problem.weights)
    fractions = jnp.asarray(jax.tree.leaves((goal.measure, goal.confidence)), real())
    status, fault = first_fault(
        {
            Status.INVALID_INPUT: ~(
                jnp.isfinite(jnp.asarray(problem.threshold))
                & jnp.isfinite(weights).all()
                & (weights.min() >= 0)
                & weights.any()
                & ((fractions > 0) & (fractions < 1)).all()
            ),
            Status.NO_FEASIBLE_DECISION: jnp.array(False) if drawing else ~sampled.any(axis=1),
            Status.BUDGET_TOO_SMALL: moments.size.sum(dtype=jnp.int32) > order.marks[-1],
            Status.NON_FINITE_OUTPUT: broken(moments),
            Status.INVALID_POLICY: invalid,
        }
    )

    def unless_failed(x: Array) -> Array:
        return jnp.where(status == Status.OK.value, x, jnp.nan)

    path, checked = unless_failed(ledger.path), ledger.checked
    means = statistics.margin(moments, jnp.zeros((), real()))
    margins = statistics.margin(moments, flip * ledger.threshold)
    evidence = steering.evidence(problem, origin, moments, ledger.threshold)
    errors = standard_errors(evidence, moments, setting.common_prior())
    probability = path[-1] if goal.measure is None else share(problem, ledger.exceeds)
    return Result(
        value=path[-1],
        probability=unless_failed(probability),
        threshold=ledger.threshold,
        exceeds=ledger.exceeds,
        leader=lax.argmax(jnp.where(sampled, margins, -jnp.inf), 1, jnp.int32),
        counts=moments.size,
        means=jnp.where(sampled, flip * means, jnp.nan),
        standard_errors=jnp.where(sampled, errors, jnp.nan),
        scenarios=setting.values if drawing else None,
        budgets=ledger.budgets,
        path=path,
        discarded=discarded,
        status=status,
        fault=fault,
        _goal=goal,
        _evidence=evidence,
        _checked=checked and checked._replace(interval=unless_failed(checked.interval)),
    )
