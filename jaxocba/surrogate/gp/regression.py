"""The posterior of the weights w, and the marginal likelihood of y ~ N(0, Σ), Σ = F Fᵀ + V.

With A = I + Fᵀ V⁻¹ F, the posterior is w ~ N(A⁻¹ Fᵀ V⁻¹ y, A⁻¹). Woodbury's identity gives Σ⁻¹ and
det Σ from A and the blocks of V (Rasmussen and Williams, 2006, chapters 2, 5 and 8).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxocba.core import linalg
from jaxocba.surrogate.gp.kernel import (
    CellIndex,
    Hyperparameters,
    Inputs,
    ResidualKernel,
    SurfaceKernel,
    cholesky,
    inducing_covariance,
    inverse_of_lower,
    residual_kernel,
    surface_kernel,
    with_jitter,
)
from jaxocba.surrogate.gp.observations import Block, Observations, fold, residual_covariance

_PRECISION_JITTER = 1e-6


class Regression(NamedTuple):
    """All that the likelihood depends on, besides the hyperparameters.

    Attributes:
        inputs: where the cells lie.
        data: what was observed.
        inducing: [m] the inducing cells.
        guess: [m] of the surface at those cells. It only affects rounding: the sums of squares are
            taken about it, since in float32 those about 0 would cancel where the noise is small.
    """

    inputs: Inputs
    data: Observations
    inducing: CellIndex
    guess: Array


class Conditioned(NamedTuple):
    """The posterior of w for given hyperparameters.

    Attributes:
        surface: the prior's kernel.
        residual: likewise.
        whitener: [m, m] L⁻¹, so that F = K(cells, inducing) whitenerᵀ.
        mean: [m] of w.
        root: [m, m] the covariance of w is rootᵀ root.
        log_likelihood: [] log p(y), up to a constant.
    """

    surface: SurfaceKernel
    residual: ResidualKernel
    whitener: Array
    mean: Array
    root: Array
    log_likelihood: Array

    def coefficients(self) -> Array:
        """[m] those of the posterior mean surface, for `SurfaceKernel.table`."""
        return self.mean @ self.whitener


class Derivatives(NamedTuple):
    """Of the log marginal likelihood, by the p flattened hyperparameters and by the data.

    Attributes:
        score: [p] its gradient.
        information: [p, p] the average of its observed and its expected information.
        alpha: [n, k] Σ⁻¹ y.
        precision: [n, k] the diagonal of Σ⁻¹. Given all other cells, a cell's value has the error
            alpha / precision and the variance 1 / precision (Rasmussen and Williams, eq. 5.12).
    """

    score: Array
    information: Array
    alpha: Array
    precision: Array


def condition(theta: Hyperparameters, regression: Regression) -> Conditioned:
    inputs, data, inducing, guess = regression
    surface, residual = surface_kernel(theta, inputs, inducing), residual_kernel(theta, inputs)
    whitener = inverse_of_lower(cholesky(inducing_covariance(theta, inputs, inducing)))
    m, start = len(whitener), whitener @ guess

    def add(sums: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
        features = _cross_covariance(surface, inputs, block) @ whitener.T
        errors = block.read(data.values) - features @ start
        lower = cholesky(residual_covariance(residual, data.noise, block))
        both = linalg.solve_triangular(lower, jnp.column_stack([features, errors]), lower=True)
        return sums[0] + both.T @ both, sums[1] + jnp.log(jnp.diag(lower)).sum()

    zero = jnp.zeros((), guess.dtype)
    gram, half_log_det = fold(add, (jnp.full((m + 1, m + 1), zero), zero), data)
    lower = cholesky(with_jitter(gram[:m, :m] + jnp.eye(m, dtype=guess.dtype), _PRECISION_JITTER))
    root = inverse_of_lower(lower)
    step = root @ (gram[:m, m] - start)
    quadratic = gram[m, m] + start @ start - step @ step  # yᵀ Σ⁻¹ y
    return Conditioned(
        surface=surface,
        residual=residual,
        whitener=whitener,
        mean=start + step @ root,
        root=root,
        log_likelihood=-quadratic / 2 - half_log_det - jnp.log(jnp.diag(lower)).sum(),
    )


class _Sums(NamedTuple):
    """What `differentiate` gathers from the blocks. U has the columns (∂V / ∂θ) alpha."""

    by_kernels: tuple[SurfaceKernel, ResidualKernel]  # the score by each entry of the two kernels
    variates: Array  # Uᵀ V⁻¹ U
    projected: Array  # Fᵀ V⁻¹ U
    alpha: Array
    precision: Array


def differentiate(theta: Hyperparameters, regression: Regression, fit: Conditioned) -> Derivatives:
    """The derivatives at `theta`, where `condition` gave `fit`.

    The score is tr((alpha alphaᵀ - Σ⁻¹) ∂Σ) / 2, which is written out here because a loop of
    unknown length has no reverse-mode derivative. The information is the average information of
    Gilmour, Thompson and Cullis (1995), (∂Σ alpha)ᵀ Σ⁻¹ (∂Σ alpha) / 2. In it the surface's part of
    ∂Σ alpha is taken at the inducing cells only.
    """
    inputs, data, inducing, _ = regression
    flat, unflatten = ravel_pytree(theta)
    m, d = len(fit.mean), len(theta.scenario_lengths)
    covariance, coefficients = fit.root.T @ fit.root, fit.coefficients()
    # V does not depend on the scenarios' length scales, which come first.
    tangents = jax.jacfwd(
        lambda rest: residual_kernel(unflatten(jnp.append(flat[:d], rest)), inputs)
    )(flat[d:])

    def add(sums: _Sums, block: Block) -> _Sums:
        def of_residual(kernel: ResidualKernel) -> Array:
            return residual_covariance(kernel, data.noise, block)

        cross, cross_vjp = jax.vjp(lambda x: _cross_covariance(x, inputs, block), fit.surface)
        residual, residual_vjp = jax.vjp(of_residual, fit.residual)
        half = inverse_of_lower(cholesky(residual))
        inverse, features = half.T @ half, cross @ fit.whitener.T
        alpha = inverse @ (block.read(data.values) - features @ fit.mean)
        weighted = inverse @ features
        solved = weighted @ covariance  # Σ⁻¹ F
        precision = inverse - solved @ weighted.T  # this block of Σ⁻¹
        (by_surface,) = cross_vjp((jnp.outer(alpha, fit.mean) - solved) @ fit.whitener)
        (by_residual,) = residual_vjp((jnp.outer(alpha, alpha) - precision) / 2)

        def variate(tangent: ResidualKernel) -> Array:
            return jax.jvp(of_residual, (fit.residual,), (tangent,))[1] @ alpha

        variates = jax.vmap(variate, -1, -1)(tangents)
        return _Sums(
            by_kernels=jax.tree.map(jnp.add, sums.by_kernels, (by_surface, by_residual)),
            variates=sums.variates + variates.T @ inverse @ variates,
            projected=sums.projected + weighted.T @ variates,
            alpha=block.write(sums.alpha, alpha),
            precision=block.write(sums.precision, jnp.diag(precision)),
        )

    p, table = len(flat) - d, jnp.zeros_like(data.values)
    empty = _Sums(
        by_kernels=jax.tree.map(jnp.zeros_like, (fit.surface, fit.residual)),
        variates=jnp.zeros((p, p), flat.dtype),
        projected=jnp.zeros((m, p), flat.dtype),
        alpha=table,
        precision=table,
    )
    sums = fold(add, empty, data)

    def among_inducing(flat: Array) -> Array:
        return inducing_covariance(unflatten(flat), inputs, inducing)

    def kernels(flat: Array) -> tuple[SurfaceKernel, ResidualKernel, Array]:
        at = unflatten(flat)
        surface = surface_kernel(at, inputs, inducing)
        return surface, residual_kernel(at, inputs), among_inducing(flat)

    learnt = jnp.eye(m, dtype=flat.dtype) - covariance  # Fᵀ Σ⁻¹ F
    by_inducing = fit.whitener.T @ (learnt - jnp.outer(fit.mean, fit.mean)) @ fit.whitener / 2
    (score,) = jax.vjp(kernels, flat)[1]((*sums.by_kernels, by_inducing))

    shifts = fit.whitener @ jax.jacfwd(lambda x: among_inducing(x) @ coefficients)(flat)
    projected = jnp.pad(sums.projected, ((0, 0), (d, 0)))
    mixed = shifts.T @ covariance @ projected
    within = jnp.pad(sums.variates, (d, 0)) - projected.T @ covariance @ projected
    information = (shifts.T @ learnt @ shifts + mixed + mixed.T + within) / 2
    return Derivatives(score, information, sums.alpha, sums.precision)


def _cross_covariance(kernel: SurfaceKernel, inputs: Inputs, block: Block) -> Array:
    """K(the block's cells, inducing), and 0 in the padding."""
    return block.filled[:, None] * kernel.at(inputs.scenarios[:, block.scenario], block.decision)
