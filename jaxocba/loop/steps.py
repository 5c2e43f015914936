"""The steps of every run. Whoever has the source of samples drives them:

    state = init(run, pilot, ...)
    while not state.finished:
        drawn = ...  # `state.stage_checkpoints[-1]` samples, where `state.allocation` puts them
        state = allocate(run, update(run, state, drawn))
    result = conclude(run, state, ...)

`jax_loop` does that in a `lax.while_loop`, and `hosting` from Python. The paper's own run has one
stage after the initial one, and its engine runs all of Algorithm 1 inside that.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba._xla.compiling import compiled
from jaxocba.core import addresses
from jaxocba.core.arrays import padded, real, saturating_add, where_tree
from jaxocba.core.pilot import Pilot
from jaxocba.core.status import Fault, Status, first_fault
from jaxocba.engines.stage import StageResult, non_finite
from jaxocba.interfaces.question import Question
from jaxocba.loop.result import Result
from jaxocba.loop.state import LoopState, Run, Trace
from jaxocba.measures.base import Estimate, share


def init(run: Run, pilot: Pilot, features: Any, replication: Any, discarded: Any = 0) -> LoopState:
    """The state after the initial stage `pilot`, which may be empty.

    In a run in stages, the first stage after a pilot draws nothing, and only updates the estimator.
    """
    question, n, records = run.question, run.question.scenarios.size, len(run.checkpoints)
    key_data = addresses.estimator_key_data(run.root, replication)
    estimator_state = run.estimator.init(question, padded(pilot, n), features, key_data)
    if run.staged:
        checkpoints = jnp.where(run.allocator.initial > 0, 0, run.schedule.stage_ends[:1])
    else:
        checkpoints = jnp.maximum(run.checkpoints - pilot.moments.size.sum(dtype=jnp.int32), 0)
    has_true_verdicts = question.measure.is_probability and not question.scenarios.grows
    trace = Trace(
        budgets=jnp.full(records, -1, jnp.int32),
        path=jnp.zeros(records, real()),
        exceeds=jnp.zeros((records, n), bool) if has_true_verdicts else None,
        discarded=jnp.int32(discarded),
    )
    allocation = run.allocator.init(question, estimator_state)
    return LoopState(
        estimator_state=estimator_state,
        allocation=allocation,
        stage_checkpoints=checkpoints,
        finished=jnp.array(False),
        trace=trace,
    )


def update(run: Run, state: LoopState, drawn: StageResult) -> LoopState:
    """Take in a stage's samples, record the estimate, and see whether the run is finished."""
    trace = state.trace._replace(discarded=saturating_add(state.trace.discarded, drawn.discarded))
    if not run.staged:
        return _after_only_stage(run, state._replace(trace=trace), drawn)

    used = run.question.pairing.draws(drawn.moments.size)
    reported = run.schedule.is_reported(used)
    before = state.estimator_state
    after = run.estimator.update(run.question, before, drawn.moments, reported)
    # Under `vmap`, a run that has finished is stepped along with the others, and must not change.
    after = where_tree(state.finished, before, after)

    ahead = run.checkpoints > trace.budgets[-1]
    trace = trace._replace(
        budgets=jnp.where(ahead, used, trace.budgets),
        path=jnp.where(ahead, after.estimate.value, trace.path),
    )
    if trace.exceeds is not None:
        exceeds = jnp.where(ahead[:, None], after.estimate.exceeds, trace.exceeds)
        trace = trace._replace(exceeds=exceeds)
    if trace.leaders is not None:
        leader = run.estimator.leader(run.question, after)
        trace = trace._replace(leaders=jnp.where(ahead[:, None], leader, trace.leaders))
    finished = after.converged | (used >= run.checkpoints[-1]) | non_finite(after.moments).any()
    finished |= drawn.failed
    return state._replace(estimator_state=after, finished=state.finished | finished, trace=trace)


def allocate(run: Run, state: LoopState) -> LoopState:
    """Set the size of the next stage, and ask the allocator where its samples go."""
    if not run.staged:
        return state
    ends, used = run.schedule.stage_ends, state.trace.budgets[-1]
    samples = jnp.where(state.finished, 0, jnp.where(ends > used, ends, ends[-1]).min() - used)
    allocation = run.allocator.allocate(run.question, state.estimator_state, samples)
    return state._replace(allocation=allocation, stage_checkpoints=samples[None])


# It is compiled by itself, so that all simulators, policies and engines share the code.
@compiled(fast_compile=True)
def conclude(run: Run, state: LoopState, invalid: Fault) -> Result:
    """The result, without its `scenarios`. `invalid` says whether and where the policy failed."""
    question, pairing, moments = run.question, run.question.pairing, state.moments
    estimate, intervals = state.estimator_state.estimate, state.estimator_state.intervals
    cells = run.estimator.conclude(question, state.estimator_state)
    feasible = question.scenarios.feasible
    lacks_decision = jnp.array(False) if feasible is None else ~feasible.any(axis=1)
    overspent = pairing.draws(moments.size) > run.checkpoints[-1]
    status, fault = first_fault(
        {
            Status.INVALID_INPUT: Fault.first_in(~(_is_valid(question) & cells.valid)),
            Status.NO_FEASIBLE_DECISION: Fault.first_in(lacks_decision),
            Status.BUDGET_TOO_SMALL: Fault.first_in(overspent),
            Status.NON_FINITE_OUTPUT: Fault.first_in(non_finite(moments)[:, : pairing.k]),
            Status.INVALID_POLICY: invalid,
            Status.FIT_FAILED: Fault.first_in(jnp.asarray(cells.fit_failed)),
        }
    )

    def unless_failed(x: Array) -> Array:
        return jnp.where(status == Status.OK.value, x, jnp.nan)

    path = unless_failed(state.trace.path)
    if intervals is not None:
        intervals = intervals._replace(interval=unless_failed(intervals.interval))
    return Result(
        value=path[-1],
        probability=unless_failed(estimate.probability),
        threshold=estimate.threshold,
        exceeds=estimate.exceeds,
        leader=cells.leader,
        counts=moments.size[:, : pairing.k],
        means=cells.means,
        standard_errors=cells.standard_errors,
        misfit=None if cells.diagnostics is None else cells.diagnostics.misfit,
        diagnostics=cells.diagnostics,
        scenarios=None,
        budgets=state.trace.budgets * pairing.cost,
        path=path,
        discarded=state.trace.discarded * pairing.cost,
        status=status,
        fault=fault,
        _question=question,
        _estimator=run.estimator,
        _fit=cells.fit,
        _running_intervals=intervals,
    )


def _after_only_stage(run: Run, state: LoopState, drawn: StageResult) -> LoopState:
    """The engine has recorded the verdicts at every checkpoint, and P* is their share."""
    exceeds = run.question.sense.exceeds(drawn.above)
    path = share(exceeds, run.question.scenarios.weights)
    estimate = Estimate(
        value=path[-1],
        threshold=state.estimator_state.estimate.threshold,
        exceeds=exceeds[-1],
        probability=path[-1],
    )
    return state._replace(
        estimator_state=state.estimator_state._replace(moments=drawn.moments, estimate=estimate),
        finished=jnp.array(True),
        trace=state.trace._replace(budgets=run.checkpoints, path=path, exceeds=exceeds),
    )


def _is_valid(question: Question) -> Array:
    """[] the checks on arguments that could not be made while they were traced."""
    weights = jnp.ones(1) if question.scenarios.weights is None else question.scenarios.weights
    fractions = jnp.asarray(jax.tree.leaves((question.measure.level, question.confidence)), real())
    return (
        jnp.isfinite(question.measure.threshold)
        & jnp.isfinite(weights).all()
        & (weights.min() >= 0)
        & weights.any()
        & ((fractions > 0) & (fractions < 1)).all()
    )
