"""Fit the model to a run's samples: the noise, the inducing cells and the hyperparameters' mode.

A fit depends only on the cells' moments and a key. Nothing is carried over from an earlier stage,
so the order of the samples does not matter.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxocba._xla.threefry import KeyData
from jaxocba.core.arrays import ratio, where_tree, zeros_like_result
from jaxocba.interfaces.question import Question
from jaxocba.surrogate import noise, priors
from jaxocba.surrogate.data import CellData
from jaxocba.surrogate.gp import inducing
from jaxocba.surrogate.gp.inducing import Candidates
from jaxocba.surrogate.gp.kernel import Inputs
from jaxocba.surrogate.gp.observations import Noise, observe
from jaxocba.surrogate.gp.regression import Regression
from jaxocba.surrogate.mode import Mode, find_mode
from jaxocba.surrogate.noise import NoiseFit
from jaxocba.surrogate.priors import Prior
from jaxocba.surrogate.settings import Surrogate

_MOST_STEPS = 10  # of the search for the mode, in one round
# If no scenario is run twice, the size of the noise is a hyperparameter with this vague a prior.
_FREE_NOISE_SD = 2.0


class Fit(NamedTuple):
    """All that the sampler needs. `noise` is that of one output."""

    regression: Regression
    prior: Prior
    mode: Mode
    noise: NoiseFit


def fit(
    question: Question,
    inputs: Inputs,
    cells: CellData,
    settings: Surrogate,
    key_data: KeyData,
    rounds: Any,
) -> Fit:
    """Each of the `rounds` chooses inducing cells under the hyperparameters, and improves those."""
    once = question.scenarios.once
    counts = jnp.where(cells.penalty, 0, cells.size)
    among = inducing.candidates(counts, cells.feasible, settings.inducing, key_data)
    if once:  # All that the surface leaves is then noise, which starts as a constant.
        level = jnp.ones((), cells.mean.dtype)
        axes = jnp.eye(question.pairing.k, dtype=level.dtype) if question.pairing.kind else None
        noise_fit = NoiseFit(Noise(jnp.ones_like(cells.mean), axes), dispersion=level)
        prior = priors.of_means(inputs, settings, _FREE_NOISE_SD, has_effects=False)
    else:
        noise_fit = noise.fit(cells.squares, cells.differences, cells.dof, inputs, among, settings)
        dof = jnp.maximum(cells.dof[:, : question.pairing.slots].sum(), 1)
        noise_sd = jnp.sqrt(noise_fit.dispersion / (2 * dof))
        prior = priors.of_means(inputs, settings, noise_sd, has_effects=True)
    data = observe(cells.mean, noise_fit.noise, counts)
    _, unflatten = ravel_pytree(prior.mean)

    @jax.jit  # so that it is traced once
    def improve(theta: Array, surface: Array, noise_fit: NoiseFit) -> Fit:
        chosen = inducing.select(unflatten(theta), inputs, among, settings.inducing)
        of_means = _noise_of_means(noise_fit.noise, cells, once)
        guess = surface[chosen.scenario, chosen.decision]
        regression = Regression(inputs, data._replace(noise=of_means), chosen, guess)
        return Fit(regression, prior, find_mode(regression, prior, theta, _MOST_STEPS), noise_fit)

    def one_round(turn: Array, before: Fit) -> Fit:
        surface, noise_fit = before.mode.surface(inputs.scenarios), before.noise
        if once:
            refitted = _noise_of_residuals(question, cells, surface, inputs, among, settings)
            noise_fit = where_tree(turn > 0, refitted, noise_fit)
        return improve(before.mode.theta, surface, noise_fit)

    blank = zeros_like_result(improve, prior.start(), cells.mean, noise_fit)
    start = blank._replace(mode=blank.mode._replace(theta=prior.start()), noise=noise_fit)
    return lax.fori_loop(jnp.int32(0), jnp.int32(rounds + once), one_round, start)


def _noise_of_means(noise: Noise, cells: CellData, once: bool) -> Noise:
    variance = noise.variance / jnp.maximum(cells.size, 1)
    if once:
        return noise._replace(variance=variance)
    noiseless = cells.exact
    if noise.axes is not None:
        noiseless = noiseless.all(axis=1, keepdims=True)
    return noise._replace(variance=jnp.where(noiseless, 0, variance))


def _noise_of_residuals(
    question: Question,
    cells: CellData,
    surface: Array,
    inputs: Inputs,
    among: Candidates,
    settings: Surrogate,
) -> NoiseFit:
    """The noise's shape, with each squared residual as a sample variance. Its mean is 1."""
    counted = (cells.size > 0) & ~cells.penalty
    residuals = question.pairing.with_differences(jnp.where(counted, cells.mean - surface, 0))
    squares, differences = jnp.split(residuals**2, [question.pairing.k], axis=1)
    found = noise.fit(squares, differences, counted.astype(surface.dtype), inputs, among, settings)
    variance = ratio(found.noise.variance, found.noise.variance.mean())
    return found._replace(noise=found.noise._replace(variance=variance))
