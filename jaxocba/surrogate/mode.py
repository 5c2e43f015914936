"""The mode of the hyperparameters' posterior, by the Levenberg-Marquardt method.

It is Newton's method with the average information as the curvature, damped so that each step stays
in a trust region (Nocedal and Wright, 2006, chapters 4 and 10).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxocba.core import linalg
from jaxocba.core.arrays import where_tree, zeros_like_result
from jaxocba.surrogate.gp.kernel import SurfaceKernel, with_jitter
from jaxocba.surrogate.gp.regression import Regression, condition, differentiate
from jaxocba.surrogate.priors import Prior

_LEAST_GAIN = 0.5  # in the log density. The search ends when the next step promises less.
_LONGEST_STEP = 1.2  # in any log hyperparameter
_CURVATURE_JITTER = 1e-4
# These multiples of |gradient| / radius are tried as the damping. 1 is always enough.
_DAMPINGS = 2.0 ** np.arange(-20, 2)


class Mode(NamedTuple):
    """The best hyperparameters that were found, and the posterior mean there.

    Attributes:
        theta: [p] flattened.
        log_density: [] of their posterior.
        gradient: [p] of that.
        curvature: [p, p] approximately minus its Hessian.
        kernel: of the surface.
        coefficients: [m] of its posterior mean.
        alpha: [n, k] as in `Derivatives`.
        precision: [n, k] likewise.
    """

    theta: Array
    log_density: Array
    gradient: Array
    curvature: Array
    kernel: SurfaceKernel
    coefficients: Array
    alpha: Array
    precision: Array

    def surface(self, features: Array) -> Array:
        """[n, k] the posterior mean surface in some scenarios [d, n]."""
        return self.kernel.table(features, self.coefficients[None])[0]


class _Search(NamedTuple):
    """The `steps` so far, the `best` point, the next `trial`, and the trust region's `radius`."""

    steps: Array
    best: Mode
    trial: Array
    radius: Array


def find_mode(regression: Regression, prior: Prior, start: Array, most_steps: int) -> Mode:
    """The best point of a search from `start` [p]."""
    (prior_mean, prior_sd), (_, unflatten) = prior.flat(), ravel_pytree(prior.mean)

    @jax.jit  # so that it is traced once
    def evaluate(theta: Array) -> Mode:
        found = condition(unflatten(theta), regression)
        slopes = differentiate(unflatten(theta), regression, found)
        return Mode(
            theta=theta,
            log_density=found.log_likelihood + prior.log_density(theta),
            gradient=slopes.score - (theta - prior_mean) / prior_sd**2,
            curvature=_positive(slopes.information) + jnp.diag(prior_sd**-2),
            kernel=found.surface,
            coefficients=found.coefficients(),
            alpha=slopes.alpha,
            precision=slopes.precision,
        )

    def step(search: _Search) -> _Search:
        best, tried = search.best, evaluate(search.trial)
        has_best = (search.steps > 0) & jnp.isfinite(best.log_density)
        improved = ~has_best | (tried.log_density > best.log_density)
        shortened = jnp.abs(search.trial - best.theta).max() / 3
        radius = jnp.where(improved, jnp.minimum(2 * search.radius, _LONGEST_STEP), shortened)
        best = where_tree(improved, tried, best)
        move = _damped_newton(best, radius)
        toward_prior = (prior.start() - best.theta).clip(-radius, radius)
        move = jnp.where(jnp.isfinite(move), move, toward_prior)
        return _Search(search.steps + 1, best, best.theta + move, radius)

    def unfinished(search: _Search) -> Array:
        move, best = search.trial - search.best.theta, search.best
        promised = move @ (best.gradient - best.curvature @ move / 2)
        converged = (search.steps > 0) & (promised < _LEAST_GAIN)
        return ~converged & (search.steps < most_steps)

    radius = jnp.asarray(_LONGEST_STEP, start.dtype)
    search = _Search(jnp.int32(0), zeros_like_result(evaluate, start), start, radius)
    return lax.while_loop(unfinished, step, search).best


def _damped_newton(at: Mode, radius: Array) -> Array:
    """[p] (curvature + λ I)⁻¹ gradient, with the least λ that keeps every entry within `radius`.

    Merely shortening Newton's step would let one flat direction hold back all the others.
    """
    values, vectors = linalg.eigh(at.curvature)
    dampings = jnp.linalg.norm(at.gradient) / radius * _DAMPINGS.astype(values.dtype)
    moves = (at.gradient @ vectors / (values + dampings[:, None])) @ vectors.T
    fits = jnp.abs(moves).max(axis=1) <= radius
    return moves[lax.argmax(fits, 0, jnp.int32)]


def _positive(information: Array) -> Array:
    """The same matrix, unless rounding has given it negative eigenvalues. Those change sign."""
    values, vectors = linalg.eigh(information)
    return with_jitter((vectors * jnp.abs(values)) @ vectors.T, _CURVATURE_JITTER)
