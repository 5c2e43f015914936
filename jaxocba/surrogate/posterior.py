"""Draw from the posterior of all the means, and keep what the answers need of each draw."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxocba._xla.batching import batch_max
from jaxocba._xla.threefry import KeyData
from jaxocba.core.arrays import real, zeros_like_result
from jaxocba.core.statistics import Moments
from jaxocba.interfaces.question import Question
from jaxocba.measures import is_selection
from jaxocba.measures.totals import Totals, decision_risks
from jaxocba.surrogate import data, model, population, random, sampler
from jaxocba.surrogate.data import CellData
from jaxocba.surrogate.gp import draws as gp_draws
from jaxocba.surrogate.gp.kernel import CellIndex, Inputs
from jaxocba.surrogate.model import Fit
from jaxocba.surrogate.population import Extra
from jaxocba.surrogate.sampler import ChainState
from jaxocba.surrogate.settings import DRAWS_PER_STATE, Surrogate

# A posterior that only plans the next stage has this many draws, all at the hyperparameters' mode.
PLANNING_DRAWS = 32
_ROUNDS, _PLANNING_ROUNDS = 3, 2  # see `model.fit`
_FOR_FIT, _FOR_CHAIN, _FOR_MEANS, _FOR_POPULATION = range(4)  # the uses of a posterior's key
_PENALTIES = 1  # a stream of a state's key that `gp.draws` does not use


class Draws(NamedTuple):
    """The posterior's draws, standardised. They lie along the first axis, one chain after another.

    Attributes:
        best: [draws, n] each scenario's best mean, in float32 to save memory.
        winners: [draws, n] the decision that has it, or None unless the measure is a selection.
        strata: [draws, strata] the same for the extra scenarios' representatives, or None.
        totals: [draws, ...] the averages over the scenarios.
        theta: [draws, p] the flattened hyperparameters.
        coefficients: [draws, m] of the surface.
        risks: [draws, k] see `decision_risks`, or None unless the measure is a probability.
        means: [draws, k, n] every mean in float32, or None unless `infer` was asked to keep them.
    """

    best: Array
    winners: Array | None
    strata: Array | None
    totals: Totals
    theta: Array
    coefficients: Array
    risks: Array | None
    means: Array | None


class CellPosterior(NamedTuple):
    """[n, k] each cell's posterior mean and variance, and its probability of being the best."""

    mean: Array
    variance: Array
    leads: Array


class Posterior(NamedTuple):
    """All that is kept of a fit.

    Attributes:
        inputs: where the cells lie.
        inducing: the inducing cells.
        data: the samples.
        draws: of the means.
        cells: their summary for each cell.
        noise: [n, k] the variance of one output.
        dispersion: [] see `noise`.
        left_out_error: [n, k] each sample mean minus its prediction from all other cells.
        left_out_variance: [n, k] the variance of that error under the model.
        key_data: the key from which its random numbers come.
    """

    inputs: Inputs
    inducing: CellIndex
    data: CellData
    draws: Draws
    cells: CellPosterior
    noise: Array
    dispersion: Array
    left_out_error: Array
    left_out_variance: Array
    key_data: KeyData

    def for_planning(self) -> "Posterior":
        """With only the draws that every posterior has."""
        return self._replace(draws=jax.tree.map(lambda x: x[:PLANNING_DRAWS], self.draws))

    def draw_keys(self) -> KeyData:
        """[draws] the key of each draw's bootstrap."""
        return _draw_keys(self.key_data, jnp.arange(len(self.draws.best), dtype=jnp.int32))

    def leader(self) -> Array:
        """[n] the feasible decision with the best posterior mean."""
        return lax.argmax(jnp.where(self.data.feasible, self.cells.mean, -jnp.inf), 1, jnp.int32)


# It is jitted so that it is traced once, for its shapes and for its values.
@functools.partial(jax.jit, static_argnames="keep_means")
def infer(
    question: Question,
    settings: Surrogate,
    inputs: Inputs,
    extra_features: Array,
    moments: Moments,
    threshold: Array,
    key_data: KeyData,
    planning: Array,
    keep_means: bool = False,
) -> Posterior:
    """The posterior, given the samples' `moments`.

    Args:
        extra_features: [d, extra] those of the sampled scenarios that are never simulated.
        threshold: [] oriented, or NaN while there is none. It only serves to tell penalties.
        planning: [] whether it only has to plan the next stage. Only the first `PLANNING_DRAWS`
            draws are then made.
        keep_means: whether to keep every draw of every mean.
    """
    cells = data.summarise(question, moments, threshold, settings.detect_penalties)
    rounds = jnp.where(planning, _PLANNING_ROUNDS, _ROUNDS)
    fit = model.fit(question, inputs, cells, settings, random.fold_in(key_data, _FOR_FIT), rounds)
    extra = population.predict_extra(question, fit, extra_features)
    draws, summary = _sample(question, settings, fit, cells, extra, key_data, planning, keep_means)
    observed = fit.regression.data.observed
    left_out_variance = 1 / jnp.where(observed, fit.mode.precision, 1)
    return Posterior(
        inputs=inputs,
        inducing=fit.regression.inducing,
        data=cells,
        draws=draws,
        cells=summary,
        noise=fit.noise.noise.marginal(),
        dispersion=fit.noise.dispersion,
        left_out_error=fit.mode.alpha * left_out_variance,
        left_out_variance=left_out_variance,
        key_data=key_data,
    )


def _sample(
    question: Question,
    settings: Surrogate,
    fit: Fit,
    cells: CellData,
    extra: Extra | None,
    key_data: KeyData,
    planning: Array,
    keep_means: bool,
) -> tuple[Draws, CellPosterior]:
    """Run the chains one after another, and draw the means at each state after the warm-up."""
    warmup = jnp.where(planning, 0, settings.warmup)
    per_chain = warmup + settings.draws // DRAWS_PER_STATE
    transitions = jnp.where(
        planning, PLANNING_DRAWS // DRAWS_PER_STATE, settings.chains * per_chain
    )

    @jax.jit
    def draw_at(state: ChainState, number: Array) -> tuple[Draws, CellPosterior]:
        draws, summary = _draws_at(question, fit, cells, extra, state, key_data, number)
        return (draws if keep_means else draws._replace(means=None)), summary

    class Progress(NamedTuple):
        states: Array  # how many have given draws
        draws: Draws
        summary: CellPosterior

    def keep(progress: Progress, state: ChainState) -> Progress:
        new, summary = draw_at(state, progress.states)
        row = progress.states * DRAWS_PER_STATE
        draws = jax.tree.map(
            lambda x, y: lax.dynamic_update_slice_in_dim(x, y, row, 0), progress.draws, new
        )
        states = progress.states + 1
        return Progress(
            states, draws, _mixture(progress.summary, summary, 1 / states.astype(real()))
        )

    def step(turn: Array, carry: tuple[ChainState, Progress]) -> tuple[ChainState, Progress]:
        state, progress = carry
        key = random.fold_in(random.fold_in(key_data, _FOR_CHAIN), turn)
        place = turn % per_chain
        state = sampler.transition(fit, state, key, restart=place == 0, stay_at_mode=planning)
        return state, lax.cond(place >= warmup, keep, lambda x, _: x, progress, state)

    state = sampler.no_state(fit)
    one, summary = zeros_like_result(draw_at, state, jnp.int32(0))
    count = settings.chains * settings.draws
    draws = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), one)
    start = state, Progress(jnp.int32(0), draws, summary)
    _, done = lax.fori_loop(jnp.int32(0), batch_max(transitions.astype(jnp.int32)), step, start)
    return done.draws, done.summary


def _draws_at(
    question: Question,
    fit: Fit,
    cells: CellData,
    extra: Extra | None,
    state: ChainState,
    key_data: KeyData,
    number: Array,
) -> tuple[Draws, CellPosterior]:
    """The draws at the chains' state with this `number`, and the cells' posterior given it."""
    key = random.fold_in(random.fold_in(key_data, _FOR_MEANS), number)
    centre, drawn = gp_draws.draw(state.conditioned, fit.regression, key, DRAWS_PER_STATE)
    mean, means = (
        jnp.where(cells.exact, cells.mean, x.surface + x.effects) for x in (centre, drawn)
    )
    variance = ((means - mean) ** 2).mean(axis=0)
    is_penalty = random.uniform(key, _PENALTIES, means.shape) < cells.penalty_share()
    means = jnp.where(is_penalty & (cells.size == 0), cells.floor, means)
    allowed = jnp.where(cells.feasible, means, -jnp.inf)
    best = allowed.max(axis=2)
    keys = _draw_keys(key_data, number * DRAWS_PER_STATE + jnp.arange(DRAWS_PER_STATE))
    strata = None
    if extra is not None:
        strata = population.best_of_strata(question, extra, state.conditioned.surface, drawn, keys)

    def averaged(means: Array, key: KeyData) -> Totals:
        return population.averaged(question, extra, means, cells.feasible, key)

    def risks(means: Array, key: KeyData) -> Array:
        line = cells.scale.standardise(question.sense.orient(question.measure.threshold))
        margins = means.T.astype(jnp.float32) - line.astype(jnp.float32)
        return decision_risks(margins, population.probabilities(question, key), question.sense)

    draws = Draws(
        best=best.astype(jnp.float32),
        winners=lax.argmax(allowed, 2, jnp.int32) if is_selection(question.measure) else None,
        strata=strata,
        totals=jax.vmap(averaged)(means, keys),
        theta=jnp.tile(state.theta, (DRAWS_PER_STATE, 1)),
        coefficients=drawn.coefficients,
        risks=jax.vmap(risks)(allowed, keys) if question.measure.is_probability else None,
        means=allowed.swapaxes(1, 2).astype(jnp.float32),
    )
    leads = (allowed == best[..., None]).mean(axis=0, dtype=real())
    return draws, CellPosterior(mean, variance, leads)


def _mixture(old: CellPosterior, new: CellPosterior, share: Array) -> CellPosterior:
    """The moments of the mixture in which `new` has this `share`."""
    gap = new.mean - old.mean
    variance = (1 - share) * old.variance + share * new.variance
    return CellPosterior(
        mean=old.mean + share * gap,
        variance=variance + jnp.where(share < 1, share * (1 - share) * gap**2, 0),
        leads=old.leads + share * (new.leads - old.leads),
    )


def _draw_keys(key_data: KeyData, numbers: Array) -> KeyData:
    return random.fold_in(random.fold_in(key_data, _FOR_POPULATION), numbers)
