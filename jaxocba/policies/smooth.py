"""Equations 12 to 14 with soft indicators, in the general form that `Parametric` also takes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba.policies.base import Context

NEVER = -1e30  # the log of 0, kept finite so that gradients are
_TINY = 1e-18  # degrees up to this count as 0


class Heads(NamedTuple):
    """What cells [k] add to priorities, supposing they are on a given side of the threshold."""

    own: Array  # to the cell's own priority
    shared: Array  # to that of every cell in its scenario


def priorities(
    above: Array, up: Heads, down: Heads, log_apsc: Array, dilution: Array | float, context: Context
) -> Array:
    """[k] with OCBA-2S's heads, log RPSC. `above` is the degree to which each cell is."""
    above = jnp.where(context.feasible, above, 0).astype(log_apsc.dtype)
    shared = jnp.sum(jnp.where(context.feasible, above * up.shared + (1 - above) * down.shared, 0))
    # The sum of APSC over the decisions above: the denominator of equation 14.
    log_total = jax.nn.logsumexp(_log(above) + log_apsc) - _log(jnp.minimum(above.sum(), 1))
    some_above = _log(above) + up.own - dilution * jnp.where(above.max() > _TINY, log_total, 0)
    none_above = _log(1 - above).sum() + down.own
    return jnp.logaddexp(some_above, none_above) + shared + jnp.log(context.weight)


def _log(x: Array) -> Array:
    return jnp.where(x > _TINY, jnp.log(jnp.maximum(x, _TINY)), NEVER)
