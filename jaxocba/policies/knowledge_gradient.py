"""The knowledge gradient, for the best decision in every scenario. It is a `SmoothPolicy`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from jaxocba.core.statistics import Cells
from jaxocba.policies.context import Context

_ASYMPTOTIC_FROM = 5.0  # Beyond this, the normal loss function cancels in float32.
_LARGEST_Z = 1e9  # for a cell with no rival, or with no variance


class KnowledgeGradient(NamedTuple):
    """The policy "knowledge-gradient" of Frazier, Powell and Dayanik (2008), across scenarios.

    It aims at each scenario's best decision, and ignores the threshold. It samples the cell where
    one more sample is expected to lower the opportunity cost the most, which is by

        w t L(|Ȳ - Ȳ'| / t),    with t² = s² / (m (m + 1)).

    Here Ȳ' is the best sample mean of the scenario's other decisions, t is the standard deviation
    of the change in Ȳ from one more sample, and L(z) = φ(z) - z Φ(-z) is the normal loss function.
    The means have independent flat priors, and the variances are plugged in.
    """

    def priorities(self, cells: Cells, context: Context) -> Array:
        """[k] the log of each cell's knowledge gradient."""
        means = jnp.where(context.feasible, cells.margin, -jnp.inf)
        is_leader = jnp.arange(len(means)) == jnp.argmax(means)
        rival = jnp.where(is_leader, jnp.where(is_leader, -jnp.inf, means).max(), means.max())
        variance = cells.variance / (cells.samples * (cells.samples + 1))
        change = jnp.sqrt(jnp.maximum(variance, jnp.finfo(variance.dtype).tiny))
        z = jnp.minimum(jnp.abs(cells.margin - rival), _LARGEST_Z * change) / change
        z = jnp.where(cells.variance > 0, z, _LARGEST_Z)
        return jnp.log(context.weight * change) + log_normal_loss(z)


def log_normal_loss(z: Array) -> Array:
    """log L(z) for z >= 0. Far out it uses Laplace's continued fraction for Mills's ratio."""
    near, far = jnp.minimum(z, _ASYMPTOTIC_FROM), jnp.maximum(z, _ASYMPTOTIC_FROM)
    # Φ(-z) / φ(z) = 1 / (z + 1 / tail), so L(z) / φ(z) = 1 / (z tail + 1).
    tail = far + 2 / (far + 3 / (far + 4 / (far + 5 / far)))
    return jnp.where(
        z < _ASYMPTOTIC_FROM,
        jnp.log(norm.pdf(near) - near * norm.sf(near)),
        norm.logpdf(far) - jnp.log1p(far * tail),
    )
