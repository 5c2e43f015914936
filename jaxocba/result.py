"""The outcome of one run."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxocba import statistics
from jaxocba.arrays import real, total
from jaxocba.engines.table import Allocation, broken
from jaxocba.problem import Problem
from jaxocba.sampling import sign
from jaxocba.statistics import Prior
from jaxocba.status import Status, first_fault, raise_for


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """What `estimate` returns: a pytree of arrays, in the user's sign.

    Attributes:
        probability: [] the estimate of P*: the share of scenarios that `exceeds` marks, by weight.
        exceeds: [n] whether the best sample mean is greater than the threshold.
        leader: [n] the decision with the best sample mean. It is not certified as the best
            decision: the method does not try to find that.
        counts: [n, k] samples in each cell. They sum to the budget.
        means: [n, k] sample means, NaN where the decision is not feasible.
        standard_errors: [n, k] of those means, under the run's variance rule.
        budgets: [records] the budgets at which the estimate was recorded.
        path: [records] the estimate at each of them. The last is `probability`.
        discarded: [] simulator evaluations beyond the budget, which play no part in the result.
        status: [] a `Status`. Unless it is OK, `probability` and `path` are NaN.
        fault: [2] the scenario and decision that the status refers to, or -1.
    """

    probability: Array
    exceeds: Array
    leader: Array
    counts: Array
    means: Array
    standard_errors: Array
    budgets: Array
    path: Array
    discarded: Array
    status: Array
    fault: Array

    def raise_for_status(self) -> None:
        """Raise `SimulationError` unless the status is OK. Call it on results made under `jit`."""
        raise_for(self.status, self.fault)


def leading(problem: Problem, result: Result) -> tuple[np.ndarray, np.ndarray]:
    """[n] the mean and the standard error of each scenario's leading decision."""
    if result.means.shape != problem.shape:
        raise ValueError(
            f"the result has the shape {result.means.shape}, and the problem {problem.shape}"
        )
    cells = np.arange(problem.shape[0]), np.asarray(result.leader)
    return np.asarray(result.means)[cells], np.asarray(result.standard_errors)[cells]


def share(problem: Problem, marked: Array) -> Array:
    """The probability of the scenarios marked in [..., n]."""
    if problem.weights is None:
        part = marked.sum(axis=-1, dtype=jnp.int32).astype(real())
        whole = jnp.asarray(marked.shape[-1], real())
    else:
        weights = jnp.broadcast_to(jnp.asarray(problem.weights, real()), marked.shape)
        part, whole = total(jnp.where(marked, weights, 0).T).T, total(weights.T).T
    # XLA would multiply by the reciprocal of a shared divisor, and miss 50 / 500 = 0.1.
    return part / jnp.maximum(part, whole)


def verdicts(problem: Problem, above: Array) -> Array:
    """Whether scenarios exceed the threshold, given whether a decision is on the winning side."""
    return above if problem.best == "max" else ~above


def true_verdicts(problem: Problem) -> Array:
    """[n] which scenarios exceed the threshold, for a problem that has its `truth`."""
    return jnp.asarray(problem.truth, real()) > jnp.asarray(problem.threshold, real())


@jax.jit
def true_probability(problem: Problem) -> Array:
    """P*, for a problem that has its `truth`."""
    return share(problem, true_verdicts(problem))


def summarise(
    problem: Problem, done: Allocation, prior: Prior, marks: Array, invalid: Array
) -> Result:
    """The result of a run. `invalid` [n] marks scenarios where the policy failed."""
    moments, sampled = done.moments, done.moments.size > 0
    threshold = jnp.asarray(problem.threshold).astype(real())
    weights = jnp.ones(1) if problem.weights is None else jnp.asarray(problem.weights)
    status, fault = first_fault(
        {
            Status.INVALID_INPUT: ~(
                jnp.isfinite(threshold)
                & jnp.isfinite(weights).all()
                & (weights.min() >= 0)
                & weights.any()
            ),
            Status.NO_FEASIBLE_DECISION: ~sampled.any(axis=1),
            Status.BUDGET_TOO_SMALL: moments.size.sum(dtype=jnp.int32) > marks[-1],
            Status.NON_FINITE_OUTPUT: broken(moments),
            Status.INVALID_POLICY: invalid,
        }
    )
    exceeds = verdicts(problem, done.above)
    path = jnp.where(status == Status.OK.value, share(problem, exceeds), jnp.nan)
    means = statistics.margin(moments, jnp.zeros_like(threshold))
    margins = statistics.margin(moments, sign(problem.best) * threshold)
    errors = jnp.sqrt(statistics.variance(moments, prior) / moments.size.astype(real()))
    return Result(
        probability=path[-1],
        exceeds=exceeds[-1],
        leader=jax.lax.argmax(jnp.where(sampled, margins, -jnp.inf), 1, jnp.int32),
        counts=moments.size,
        means=jnp.where(sampled, sign(problem.best) * means, jnp.nan),
        standard_errors=jnp.where(sampled, errors, jnp.nan),
        budgets=marks,
        path=path,
        discarded=done.discarded,
        status=status,
        fault=fault,
    )
