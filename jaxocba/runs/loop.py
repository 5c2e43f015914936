"""The steps of every run. Whoever has the source of samples drives them:

    state = init(run, pilot)
    while not state.finished:
        drawn = ...  # `state.due` samples, for `stage(run, state, ...)`
        state = plan(run, update(run, state, drawn))
    result = conclude(run, state, ...)

`native` does that in a `lax.while_loop`, and `hosting.allocator` from Python.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocba._xla.compiling import compiled
from jaxocba._xla.threefry import Words
from jaxocba.core import statistics
from jaxocba.core.arrays import padded, real, saturating_add
from jaxocba.core.pilot import Pilot
from jaxocba.core.statistics import Moments, Prior
from jaxocba.core.status import Status, first_fault
from jaxocba.engines.stage import Drawn, Inputs, Source, Stage, broken
from jaxocba.inference.evidence import standard_errors
from jaxocba.measures.base import Estimate, share
from jaxocba.measures.certainty import Certainty, certainty, narrow
from jaxocba.policies import Policy
from jaxocba.runs.result import Result
from jaxocba.runs.run import Run
from jaxocba.scenarios.base import Progress


class Trace(NamedTuple):
    """A run's answers so far. Marks not yet reached repeat the latest."""

    budgets: Array  # [marks] the samples used on reaching each mark
    path: Array  # [marks]
    exceeds: Array | None  # [marks, n] in a run of one stage
    discarded: Array


class State(NamedTuple):
    """All that a run knows between its stages."""

    pilot: Pilot
    prior: Prior
    moments: Moments
    estimate: Estimate
    checked: Certainty | None  # if there is a tolerance
    width: Array | None  # of the interval that steers the run
    in_play: Array | None  # [n] see `Scenarios.in_play`
    due: Array  # the next stage's marks, counted from its start
    finished: Array
    trace: Trace


def init(run: Run, pilot: Pilot, discarded: Any = 0) -> State:
    """After the initial stage. A run in stages begins with an empty one, to take stock."""
    question, n, marks = run.question, run.question.scenarios.size, len(run.marks)
    pilot, threshold = padded(pilot, n), jnp.asarray(question.measure.threshold, real())
    zero, nobody = jnp.zeros((), real()), jnp.zeros(n, bool)
    unknown = Certainty(jnp.zeros(2, real()), jnp.zeros(2, real()), jnp.stack([nobody] * 2))
    checked, width = (None, None) if question.tolerance is None else (unknown, zero)
    left = jnp.maximum(run.marks - pilot.moments.size.sum(dtype=jnp.int32), 0)
    return State(
        pilot=pilot,
        prior=pilot.prior(run.variance, question.sense.orient(threshold)),
        moments=pilot.moments,
        estimate=Estimate(zero, threshold, nobody, zero),
        checked=checked,
        width=width,
        in_play=question.scenarios.in_play(),
        due=jnp.zeros(1, jnp.int32) if run.staged else left,
        finished=jnp.array(False),
        trace=Trace(
            jnp.full(marks, -1, jnp.int32), jnp.zeros(marks, real()), None, jnp.int32(discarded)
        ),
    )


def stage(
    run: Run, state: State, source: Source, policy: Policy, values: Any, streams: Words
) -> Stage:
    """What an engine needs to draw the samples that are due."""
    scenarios, aim = run.question.scenarios, run.question.sense.orient(state.estimate.threshold)
    rule = jax.tree.map(lambda x: jnp.full(scenarios.size, x, real()), (aim, state.prior))
    inputs = Inputs(values, streams, scenarios.feasible, state.in_play, *rule)
    return Stage(source, scenarios.wrap(policy, run.initial), inputs)


def update(run: Run, state: State, drawn: Drawn) -> State:
    """Take in a stage's samples, and see whether the run is finished."""
    question, moments, trace = run.question, drawn.moments, state.trace
    sense, weights = question.sense, question.scenarios.weights
    trace = trace._replace(discarded=saturating_add(trace.discarded, drawn.discarded))
    if not run.staged:  # the engine has noted the verdicts at every mark
        exceeds = sense.exceeds(drawn.above)
        path = share(exceeds, weights)
        estimate = Estimate(path[-1], state.estimate.threshold, exceeds[-1], path[-1])
        trace = Trace(run.marks, path, exceeds, trace.discarded)
        return state._replace(
            moments=moments, estimate=estimate, finished=jnp.array(True), trace=trace
        )

    used, sampled = moments.size.sum(dtype=jnp.int32), moments.size > 0
    origin = sense.orient(jnp.asarray(question.measure.threshold, real()))
    margins = jnp.where(sampled, statistics.margin(moments, origin), -jnp.inf).max(axis=1)
    estimate = question.measure.estimate(margins, sampled.any(axis=1), weights, sense)
    ahead = run.marks > trace.budgets[-1]
    trace = trace._replace(
        budgets=jnp.where(ahead, used, trace.budgets),
        path=jnp.where(ahead, estimate.value, trace.path),
    )
    finished = (used >= run.marks[-1]) | broken(moments).any()
    state = state._replace(moments=moments, estimate=estimate, finished=finished, trace=trace)
    return state if question.tolerance is None else _check(run, state)


def _check(run: Run, state: State) -> State:
    question, estimate = run.question, state.estimate

    def sure(alike: bool) -> Certainty:
        evidence = question.evidence(state.pilot, state.moments, estimate.threshold, alike)
        return certainty(question, evidence, estimate.value, estimate.probability)

    checked = sure(False)
    steers = checked if run.format_1 is None else sure(True)
    met = narrow(checked.interval, question.tolerance) & narrow(steers.interval, question.tolerance)
    width = jnp.diff(steers.probability)[0]
    return state._replace(checked=checked, width=width, finished=state.finished | met)


def plan(run: Run, state: State) -> State:
    """Decide the next stage's size, and which scenarios are in play."""
    question, estimate, used = run.question, state.estimate, state.trace.budgets[-1]
    mark = jnp.where(run.marks > used, run.marks, run.marks[-1]).min()
    samples = jnp.where(state.finished, 0, mark - used)
    progress = Progress(
        moments=state.moments,
        threshold=question.sense.orient(estimate.threshold),
        prior=state.prior,
        evidence=lambda: question.evidence(state.pilot, state.moments, estimate.threshold, True),
        probability=estimate.probability,
        rarity=question.measure.rarity,
        width=state.width,
        risk=question.risk,
        initial=run.initial,
        samples=samples,
    )
    return state._replace(in_play=question.scenarios.in_play(progress), due=samples[None])


@compiled()  # apart, so that all simulators, policies and engines share it
def conclude(run: Run, state: State, invalid: Array) -> Result:
    """The result, without its `scenarios`. `invalid` [n] marks where the policy failed."""
    question, moments, estimate = run.question, state.moments, state.estimate
    feasible, sampled = question.scenarios.feasible, moments.size > 0
    weights = jnp.ones(1) if question.scenarios.weights is None else question.scenarios.weights
    fractions = jnp.asarray(jax.tree.leaves((question.measure.level, question.confidence)), real())
    status, fault = first_fault(
        {
            Status.INVALID_INPUT: ~(
                jnp.isfinite(question.measure.threshold)
                & jnp.isfinite(weights).all()
                & (weights.min() >= 0)
                & weights.any()
                & ((fractions > 0) & (fractions < 1)).all()
            ),
            Status.NO_FEASIBLE_DECISION: jnp.array(False)
            if feasible is None
            else ~feasible.any(axis=1),
            Status.BUDGET_TOO_SMALL: moments.size.sum(dtype=jnp.int32) > run.marks[-1],
            Status.NON_FINITE_OUTPUT: broken(moments),
            Status.INVALID_POLICY: invalid,
        }
    )

    def unless_failed(x: Array) -> Array:
        return jnp.where(status == Status.OK.value, x, jnp.nan)

    path, checked, orient = unless_failed(state.trace.path), state.checked, question.sense.orient
    margins = statistics.margin(moments, orient(estimate.threshold))
    evidence = question.evidence(state.pilot, moments, estimate.threshold)
    return Result(
        value=path[-1],
        probability=unless_failed(estimate.probability),
        threshold=estimate.threshold,
        exceeds=estimate.exceeds,
        leader=lax.argmax(jnp.where(sampled, margins, -jnp.inf), 1, jnp.int32),
        counts=moments.size,
        means=jnp.where(
            sampled, orient(statistics.margin(moments, jnp.zeros((), real()))), jnp.nan
        ),
        standard_errors=jnp.where(
            sampled, standard_errors(evidence, moments, state.prior), jnp.nan
        ),
        scenarios=None,
        budgets=state.trace.budgets,
        path=path,
        discarded=state.trace.discarded,
        status=status,
        fault=fault,
        _question=question,
        _evidence=evidence,
        _checked=checked and checked._replace(interval=unless_failed(checked.interval)),
    )
