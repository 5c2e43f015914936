"""The `Method` in which one model of all the cells chooses the samples and gives the answer."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxocba._xla.batching import batch_max
from jaxocba._xla.threefry import Words, threefry
from jaxocba.core.pilot import Pilot
from jaxocba.core.problem import Problem
from jaxocba.core.statistics import Moments
from jaxocba.engines.dealing import Deal, Hand, deal
from jaxocba.engines.stage import Source
from jaxocba.inference.evidence import like_numpy
from jaxocba.inference.surrogate import features, model
from jaxocba.inference.surrogate.features import Features, standardised
from jaxocba.inference.surrogate.model import FEW, MANY, Fit, Inputs
from jaxocba.measures import aiming, posterior
from jaxocba.measures.base import Estimate
from jaxocba.measures.certainty import Certainty, Question, narrow, unknown
from jaxocba.measures.population import Population
from jaxocba.runs import schedule
from jaxocba.runs.run import Report, Run, State
from jaxocba.runs.schedule import Record
from jaxocba.scenarios import kind_of
from jaxocba.scenarios.base import Scenarios

LEAST = 16  # samples
_FIRST = 128  # in the first stage, unless the cells are few
# From one stage's budget to the next. Smaller steps gain nothing, except that a run stops sooner.
_RATIO, _CHECKS = 1.5, 1.25
_MOST_CELLS = 2**24  # past which a deal's arcs are too coarse


class Belief(NamedTuple):
    inputs: Inputs
    extra: Array  # [d, scenarios] the features of sampled ones that are never simulated
    words: Words
    fit: Fit
    deal: Deal


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Surrogate:
    """See `Method`."""

    ends: Any  # of the stages
    answers: Any  # [stages] whether the estimate after each is wanted at its best

    deals: ClassVar[bool] = True

    @staticmethod
    def scenarios(problem: Problem, budget: int, initial: int) -> Scenarios:
        return kind_of(problem).at_once(problem, budget)

    @classmethod
    def schedule(
        cls,
        question: Question,
        k: int,
        budget: int,
        initial: int,
        record: Record | None,
        usual: int,
        start: int,
    ) -> tuple[Self, np.ndarray]:
        cells, checks = question.scenarios.size * k, question.tolerance is not None
        if budget < LEAST:
            raise ValueError(f"a budget of {budget:,} is too small: the surrogate needs {LEAST}")
        if cells > _MOST_CELLS:
            raise ValueError(f"the surrogate takes at most {_MOST_CELLS:,} cells, not {cells:,}")
        pairs = int(np.clip(cells, LEAST // 2, _FIRST // 2))
        steps = schedule.geometric(pairs, pairs, budget, _CHECKS if checks else _RATIO)
        least, ends = max(LEAST, start), 2 * steps.astype(int)
        wanted = [budget] if record is None else schedule.recorded(least, budget, record)
        ends = np.union1d([*ends[ends < budget], *[start] * (start >= LEAST)], wanted).astype(
            np.int32
        )
        answers = checks & (ends >= start) | np.isin(ends, wanted)
        return cls(ends, answers), ends if record is None else np.array(wanted)

    def features(self, problem: Problem) -> Features:
        return features.of(problem)

    def initial_cost(self, run: Run, k: int) -> int:
        return 0

    def stops(self, run: Run) -> Any:
        return self.ends

    @like_numpy
    def init(self, run: Run, state: State, pilot: Pilot, features: Features, words: Words) -> State:
        question, (n, k) = run.question, pilot.moments.size.shape
        feasible = True if question.scenarios.feasible is None else question.scenarios.feasible
        columns, own = standardised(features.scenarios, n), standardised(features.decisions, k)
        masks = (jnp.broadcast_to(x, (n, k)).T for x in (feasible, question.deterministic))
        inputs = Inputs(columns[:, :n], model.relate(own), *masks)
        first = deal(aiming.even(inputs), words[0])
        # Only then are there true verdicts to compare them with.
        keeps = question.measure.counts and not question.scenarios.grows
        exceeds = jnp.zeros((len(run.marks), n), bool) if keeps else None
        return state._replace(
            belief=Belief(inputs, columns[:, n:], words, model.start(inputs), first),
            checked=unknown(question),
            due=jnp.asarray(self.ends[:1]),
            trace=state.trace._replace(exceeds=exceeds),
        )

    def stage(
        self, run: Run, state: State, source: Source, policy: Any, values: Any, streams: Words
    ) -> Hand:
        return Hand(source, values, streams, state.belief.deal)

    @like_numpy
    def learn(self, run: Run, state: State) -> State:
        question, belief, used = run.question, state.belief, state.moments.size.sum(dtype=jnp.int32)
        known = question.measure.counts | belief.fit.moments.size.any()
        aim = jnp.where(known, question.sense.orient(state.estimate.threshold), jnp.nan)
        thorough = batch_max(jnp.asarray(self.answers)[jnp.argmax(self.ends >= used)])
        chain, rest = threefry(belief.words, 0, used), threefry(belief.words, 1, used)
        count = jnp.where(thorough, MANY, FEW)
        fit, basis, draws = model.refit(belief.inputs, belief.fit, state.moments, aim, chain, count)
        listing, few = posterior.Listing(question, fit), jax.tree.map(lambda x: x[:FEW], draws)
        rough = posterior.estimate(listing, few.best)

        def answer() -> tuple[Estimate, Certainty | None]:
            scenarios = listing
            if question.scenarios.grows:
                scenarios = Population(question, fit, draws, basis, belief.extra, rest)
            found = posterior.estimate(scenarios, draws.best)
            return found, posterior.certainty(scenarios, belief.inputs, draws, found)

        estimate, checked = lax.cond(thorough, answer, lambda: (rough, state.checked))
        shares = aiming.shares(question, belief.inputs, fit, few, rough.threshold)
        new = belief._replace(fit=fit, deal=deal(shares, rest[0])), estimate, checked
        # Under `vmap`, a run that has stopped is stepped along with the others.
        old = belief, state.estimate, state.checked
        belief, estimate, checked = jax.tree.map(lambda *x: jnp.where(state.finished, *x), old, new)
        met = question.tolerance is not None and narrow(checked.interval, question.tolerance)
        finished = state.finished | met
        return state._replace(belief=belief, estimate=estimate, checked=checked, finished=finished)

    def plan(self, run: Run, state: State) -> State:
        return state  # the deal needs the draws, which `learn` does not keep

    def invalid(self, stage: Hand, moments: Moments) -> Array:
        return jnp.zeros(len(moments.size), bool)

    @like_numpy
    def report(self, run: Run, state: State) -> Report:
        fit, inputs = state.belief.fit, state.belief.inputs
        errors = jnp.where(fit.exact, 0, fit.frame.unit * fit.check.misfit * jnp.sqrt(fit.variance))
        errors = jnp.where(fit.unknown[:, None] & ~fit.exact, jnp.inf, errors)
        means = jnp.where(fit.exact.T, fit.moments.anchor, fit.frame.outward(fit.mean).T)
        return Report(
            leader=lax.argmax(jnp.where(inputs.feasible, fit.mean, -jnp.inf), 0, jnp.int32),
            means=jnp.where(inputs.feasible.T, run.question.sense.orient(means), jnp.nan),
            standard_errors=jnp.where(inputs.feasible, errors, jnp.nan).T,
            evidence=None,
            misfit=fit.check.misfit,
            sound=jnp.isfinite(inputs.features).all() & jnp.isfinite(state.belief.extra).all(),
        )
