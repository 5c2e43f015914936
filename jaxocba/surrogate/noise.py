"""The variance of one output in every cell, which the model of the means takes as given.

The log variance is a Gaussian process with fixed hyperparameters. It is fitted to the sample
variances s² by quasi-likelihood (McCullagh and Nelder, 1989), which assumes only

    E s² = σ²,    Var s² = 2 φ σ⁴ / dof.

The dispersion φ is 1 for normal outputs, and grows with their kurtosis. The prior is stiff on
purpose. Skewed outputs have a large s² just where their mean is extreme, so weights that followed
each s² would bias the means.

Paired outputs have common principal components (Flury, 1984): the axes of their covariance are the
same in every scenario, and the variance along each axis is modelled as above.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxocba.core import linalg
from jaxocba.core.arrays import ratio
from jaxocba.surrogate import priors
from jaxocba.surrogate.gp import inducing
from jaxocba.surrogate.gp.inducing import Candidates
from jaxocba.surrogate.gp.kernel import Inputs
from jaxocba.surrogate.gp.observations import Noise, observe
from jaxocba.surrogate.gp.regression import Regression, condition
from jaxocba.surrogate.settings import Surrogate

_SCORING_STEPS = 6
_LEAST_FACTOR = 0.2  # by which one step may multiply a variance


class NoiseFit(NamedTuple):
    """The `noise` of one output, and the `dispersion` φ."""

    noise: Noise
    dispersion: Array


def fit(
    squares: Array,
    differences: Array,
    dof: Array,
    inputs: Inputs,
    among: Candidates,
    settings: Surrogate,
) -> NoiseFit:
    """The noise that gave these sums of squares [n, k], which have the degrees of freedom `dof`.

    Args:
        differences: [n, pairs] those of the differences of paired outputs. Others have no pairs.
        among: where the inducing cells may lie.
    """
    axes, columns = None, None
    if differences.shape[1]:
        dof = jnp.broadcast_to(dof.max(axis=1, keepdims=True), dof.shape)
        axes, squares = _principal_components(squares, differences, dof[:, 0])
        # The axes are not the decisions, and each has a level of its own.
        inputs, columns = inputs._replace(decisions=jnp.zeros_like(inputs.decisions)), 0
    variances = ratio(squares, dof)
    level = ratio(variances.sum(axis=columns), (dof > 0).sum(axis=columns))
    smooth, dispersion = _smoothed(ratio(variances, level), dof, inputs, among, settings)
    # This is the posterior under a scaled inverse chi-squared prior around the smooth variance.
    prior_dof = settings.noise_dof * dispersion
    variance = (prior_dof * level * smooth + squares) / (prior_dof + dof)
    return NoiseFit(Noise(variance, axes), dispersion)


def _smoothed(
    variances: Array, dof: Array, inputs: Inputs, among: Candidates, settings: Surrogate
) -> tuple[Array, Array]:
    """The fitted variances and φ, by Fisher scoring from a constant variance of 1."""
    theta = priors.of_log_variance(inputs, settings)
    cells = inducing.select(theta, inputs, among, settings.inducing // 2)
    data = observe(variances, Noise(variances, None), dof)
    guess = jnp.zeros(len(cells.scenario), variances.dtype)

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        log_variance, _ = state
        errors = jnp.where(dof > 0, variances * jnp.exp(-log_variance) - 1, 0)
        dispersion = jnp.maximum(ratio((errors**2).sum(), ratio(2 * (dof > 0), dof).sum()), 1)
        working = data._replace(
            values=log_variance + errors, noise=Noise(ratio(2 * dispersion, dof), None)
        )
        found = condition(theta, Regression(inputs, working, cells, guess))
        (fitted,) = found.surface.table(inputs.scenarios, found.coefficients()[None])
        # The step is taken on the variance's own scale, where one large s² cannot overshoot.
        factor = jnp.maximum(1 + fitted - log_variance, _LEAST_FACTOR)
        return log_variance + jnp.log(factor), dispersion

    start = jnp.zeros_like(variances), jnp.ones((), variances.dtype)
    log_variance, dispersion = lax.fori_loop(0, _SCORING_STEPS, step, start)
    return jnp.exp(log_variance), dispersion


def _principal_components(squares: Array, differences: Array, dof: Array) -> tuple[Array, Array]:
    """The axes [k, k] of the mean covariance, and each scenario's sums of squares along them.

    For outputs with the sums of squares S_j, whose differences have D_jl, the combination q has
    (Σ q_j) Σ q_j S_j - Σ_{j<l} q_j q_l D_jl. In a contrast the common noise drops out exactly.
    """
    k = squares.shape[1]
    first, second = np.triu_indices(k, 1)
    weights = ratio(dof > 0, dof)
    own = weights @ squares
    apart = jnp.zeros((k, k), own.dtype).at[first, second].set(weights @ differences)
    _, axes = linalg.eigh((own[:, None] + own - apart - apart.T) / 2)
    along = (squares @ axes) * axes.sum(axis=0) - differences @ (axes[first] * axes[second])
    return axes, jnp.maximum(along, 0)
