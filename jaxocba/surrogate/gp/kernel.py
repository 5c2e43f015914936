"""The prior covariance of the cells' means.

For the scenarios i, i' with the features x, x', and the decisions j, j' with the features u, u':

    surface:         4 + σx² S + (σu² + σxu² S) D(ℓu)
    random effects:  [i = i'] (σa² + σb² D(ρ ℓu))

M is the Matérn 5/2 correlation with a length scale for each feature. The scenarios' kernel adds a
linear term to it: S = M(x, x'; ℓx) + β² x·x' / d, for d features. The decisions' correlation,
D(ℓ) = (1 - w) M(u, u'; ℓ) + w [j = j'], goes from smooth at w = 0 to independent at w = 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba._xla.fusion import fence
from jaxocba.core import linalg
from jaxocba.core.arrays import differentiable_rows

# The outputs are standardised, so this prior variance leaves their overall level free.
_INTERCEPT_VARIANCE = 4.0
# A covariance's diagonal is raised by these shares of itself, so that float32 can factorise it.
JITTER, _KNOT_JITTER = 1e-5, 1e-4
# Every cell's effect has this variance besides. Without it, smooth outputs with next to no noise
# would need more digits than float32 has.
_NUGGET = 1e-6
# With more features, distances come from a matrix product, which is quicker but less exact.
_MOST_UNROLLED = 12


class Inputs(NamedTuple):
    """Where the cells lie.

    Attributes:
        scenarios: [d, n] their standardised features.
        decisions: [e, k] theirs.
        knots: [r] the decisions on which the random effects' Matérn term has its Nyström basis.
    """

    scenarios: Array
    decisions: Array
    knots: Array


class CellIndex(NamedTuple):
    """Some cells, by their scenarios and decisions."""

    scenario: Array
    decision: Array


class Hyperparameters(NamedTuple):
    """The logarithms of the quantities in this module's formulas.

    Attributes:
        scenario_lengths: [d] ℓx.
        decision_lengths: [e] ℓu.
        slope: [] β.
        amplitudes: [3] σx, σu and σxu.
        independence: [] the square root of the odds w / (1 - w).
        effects: [2] σa and σb.
        effect_length: [] ρ.
        noise: [] a factor on every standard deviation of the noise.
    """

    scenario_lengths: Array
    decision_lengths: Array
    slope: Array
    amplitudes: Array
    independence: Array
    effects: Array
    effect_length: Array
    noise: Array


class SurfaceKernel(NamedTuple):
    """The covariance of any cell (x, j) with the m inducing cells: S(x, ·) factor[j] + offset[j].

    Attributes:
        log_lengths: [d] of M.
        linear: [] β² / d.
        points: [d, m] the features of the inducing cells' scenarios.
        factor: [k, m]
        offset: [k, m]
    """

    log_lengths: Array
    linear: Array
    points: Array
    factor: Array
    offset: Array

    def at(self, features: Array, decision: Array) -> Array:
        """[c, m] for c cells, given by their scenarios' features [d, c] and their decisions [c]."""
        factor, offset = (differentiable_rows(x, decision) for x in (self.factor, self.offset))
        return self._of_scenarios(features) * factor + offset

    def table(self, features: Array, coefficients: Array) -> Array:
        """[s, n, k] the surfaces with these coefficients [s, m], in n scenarios [d, n]."""
        weighted = coefficients[:, None] * self.factor
        varying = jnp.einsum("nm,skm->snk", self._of_scenarios(features), weighted)
        return varying + (coefficients @ self.offset.T)[:, None]

    def _of_scenarios(self, features: Array) -> Array:
        """[n, m] S."""
        trend = self.linear * features.T @ self.points
        return correlation(self.log_lengths, features, self.points) + trend


class ResidualKernel(NamedTuple):
    """Within a scenario, the random effects have the covariance loadings loadingsᵀ + nugget I.

    Attributes:
        loadings: [k, r + 1]
        nugget: []
        noise_factor: [] on every variance of the noise.
    """

    loadings: Array
    nugget: Array
    noise_factor: Array

    def times(self, table: Array) -> Array:
        """The random effects' covariance times each row of `table` [..., k]."""
        return table @ self.loadings @ self.loadings.T + self.nugget * table


def dimension(features: Array) -> Array:
    """[] how many of the standardised `features` [d, rows] are not constant, and at least 1."""
    return jnp.maximum((features != 0).any(axis=1).sum(dtype=features.dtype), 1)


def surface_kernel(theta: Hyperparameters, inputs: Inputs, inducing: CellIndex) -> SurfaceKernel:
    decisions, w = inputs.decisions, jax.nn.sigmoid(2 * theta.independence)
    smooth = correlation(theta.decision_lengths, decisions, decisions[:, inducing.decision])
    same = jnp.arange(decisions.shape[1])[:, None] == inducing.decision
    between = (1 - w) * smooth + w * same
    by_scenario, by_decision, by_both = jnp.exp(2 * theta.amplitudes)
    return SurfaceKernel(
        log_lengths=theta.scenario_lengths,
        linear=jnp.exp(2 * theta.slope) / dimension(inputs.scenarios),
        points=inputs.scenarios[:, inducing.scenario],
        factor=by_scenario + by_both * between,
        offset=_INTERCEPT_VARIANCE + by_decision * between,
    )


def inducing_covariance(theta: Hyperparameters, inputs: Inputs, inducing: CellIndex) -> Array:
    """[m, m] K(inducing, inducing), with its jitter."""
    kernel = surface_kernel(theta, inputs, inducing)
    return with_jitter(kernel.at(kernel.points, inducing.decision), JITTER)


def residual_kernel(theta: Hyperparameters, inputs: Inputs) -> ResidualKernel:
    decisions, w = inputs.decisions, jax.nn.sigmoid(2 * theta.independence)
    lengths = theta.decision_lengths + theta.effect_length
    to_knots = correlation(lengths, decisions, decisions[:, inputs.knots])
    root = cholesky(with_jitter(differentiable_rows(to_knots, inputs.knots), _KNOT_JITTER))
    basis = linalg.solve_triangular(root, to_knots.T, lower=True).T
    of_scenario, of_cell = jnp.exp(theta.effects)
    intercept = jnp.full((len(basis), 1), of_scenario)
    smooth = of_cell * jnp.sqrt(jax.nn.sigmoid(-2 * theta.independence)) * basis
    return ResidualKernel(
        loadings=jnp.hstack([intercept, smooth]),
        nugget=of_cell**2 * w + _NUGGET,
        noise_factor=jnp.exp(2 * theta.noise),
    )


def correlation(log_lengths: Array, first: Array, second: Array) -> Array:
    """[a, b] the Matérn 5/2 correlations between some points [d, a] and others [d, b]."""
    precisions = jnp.exp(-2 * log_lengths)
    if len(precisions) <= _MOST_UNROLLED:
        terms = zip(precisions, first, second, strict=True)
        squared = sum(p * (a[:, None] - b) ** 2 for p, a, b in terms)
    else:
        norms = (precisions @ first**2)[:, None] + precisions @ second**2
        squared = jnp.abs(norms - 2 * (first.T * precisions) @ second)  # It may round to below 0.
    # Fused with a caller's indexing, this loop is not vectorised, and takes five times as long.
    return fence(_matern(squared))


@jax.custom_jvp
def _matern(squared_distance: Array) -> Array:
    s = jnp.sqrt(5 * squared_distance)
    return (1 + s + s * s / 3) * jnp.exp(-s)


@_matern.defjvp
def _matern_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivative is finite at 0, where that of the square root is not."""
    s = jnp.sqrt(5 * primals[0])
    decay = jnp.exp(-s)
    return (1 + s + s * s / 3) * decay, -5 / 6 * (1 + s) * decay * tangents[0]


def with_jitter(covariance: Array, share: float) -> Array:
    return covariance * (1 + share * jnp.eye(len(covariance), dtype=covariance.dtype))


def cholesky(covariance: Array) -> Array:
    return linalg.cholesky(covariance, symmetrize_input=False)


def inverse_of_lower(lower: Array) -> Array:
    return linalg.solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)
