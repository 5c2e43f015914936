"""The posterior of the means in scenarios that were never run."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxocba._xla.compiling import compiled, numpy_semantics
from jaxocba.core.arrays import real
from jaxocba.interfaces.estimator import Prediction
from jaxocba.interfaces.question import Question
from jaxocba.measures import is_selection
from jaxocba.surrogate import answers, averages, priors, random
from jaxocba.surrogate.gp.kernel import residual_kernel, surface_kernel
from jaxocba.surrogate.posterior import Posterior
from jaxocba.surrogate.settings import DRAWS_PER_STATE, Surrogate

_EFFECTS, _PENALTIES = range(2)  # streams of the posterior's own key, which nothing else draws from


@compiled(fast_compile=True)
@numpy_semantics
def predict(
    posterior: Posterior, question: Question, settings: Surrogate, features: Array, threshold: Array
) -> Prediction:
    """In scenarios with these standardised `features` [d, rows], which allow every decision.

    Each draw of the surface is evaluated there, and gets new random effects from their prior. All
    rows share those, so that a row's prediction does not depend on the others. The surface does not
    predict penalties, so a decision that had any has no standard error, and is a penalty in each
    draw with its observed share.
    """
    inputs, scale, sense = posterior.inputs, posterior.data.scale, question.sense
    _, unflatten = ravel_pytree(priors.of_means(inputs, settings, 1, has_effects=True).mean)
    thetas = posterior.draws.theta[::DRAWS_PER_STATE]
    coefficients = posterior.draws.coefficients.reshape(len(thetas), DRAWS_PER_STATE, -1)
    k, line = question.pairing.k, answers.line_of(posterior, question, threshold)
    rank = len(inputs.knots) + 1
    normals = random.normal(posterior.key_data, _EFFECTS, (*coefficients.shape[:2], rank + k))
    uniforms = random.uniform(posterior.key_data, _PENALTIES, (*coefficients.shape[:2], 1, k))
    ruled_out = uniforms < posterior.data.penalty_share()
    fixed_decision = averages.best_fixed_decision(posterior)
    is_regret = question.measure.is_average and question.measure.is_regret

    def surfaces(theta: Array, coefficients: Array) -> Array:
        kernel = surface_kernel(unflatten(theta), inputs, posterior.inducing)
        return kernel.table(features, coefficients)

    first = surfaces(thetas[0], coefficients[0])[0]  # The sums are about it, lest they cancel.

    def add(sums: Any, state: Any) -> tuple[Any, None]:
        theta, coefficients, normals, ruled_out = state
        surface, residual = surfaces(theta, coefficients), residual_kernel(unflatten(theta), inputs)
        effects = normals[:, :rank] @ residual.loadings.T
        means = surface + (effects + jnp.sqrt(residual.nugget) * normals[:, rank:])[:, None]
        means = jnp.where(ruled_out, posterior.data.floor, means)
        if is_selection(question.measure):  # The leader is known only at the end.
            verdicts = means == means.max(axis=2, keepdims=True)
        elif is_regret:
            verdicts = means.argmax(axis=2) != fixed_decision
        else:
            verdicts = sense.exceeds(sense.wins(means.max(axis=2) - line))
        prior_variance = (residual.loadings**2).sum(axis=1) + residual.nugget
        terms = surface - first, (surface - first) ** 2 + prior_variance, verdicts.astype(real())
        return jax.tree.map(lambda x, y: x + y.mean(axis=0) / len(thetas), sums, terms), None

    shape = first.shape if is_selection(question.measure) else first.shape[:1]
    zeros = jnp.zeros_like(first), jnp.zeros_like(first), jnp.zeros(shape, real())
    states = thetas, coefficients, normals, ruled_out
    (shift, square, probability), _ = lax.scan(add, zeros, states)
    leader = lax.argmax(first + shift, 1, jnp.int32)
    if is_selection(question.measure):
        probability = jnp.take_along_axis(probability, leader[:, None], axis=1)[:, 0]
    unbounded = (posterior.data.unknown | posterior.data.penalty).any(axis=0)
    errors = scale.unit * jnp.sqrt(jnp.maximum(square - shift**2, 0))
    return Prediction(
        means=sense.orient(scale.restore(first + shift)),
        standard_errors=jnp.where(unbounded, jnp.inf, errors),
        leader=leader,
        probability=jnp.where(jnp.isnan(shift).any(axis=1), jnp.nan, probability.clip(0, 1)),
    )
