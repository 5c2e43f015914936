"""Log RPSC (equations 12 to 14) with soft indicators, in the general form that `Parametric` takes.

Each cell is above the threshold to a degree between 0 and 1. Where every degree is 0 or 1, the
result is the hard rule's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxocba.policies.context import Context

LOG_ZERO = -1e30  # This stands for log 0. It is finite, so that gradients are finite too.
_TINY = 1e-18  # Degrees up to this count as 0.


class Contributions(NamedTuple):
    """What cells [k] add to log priorities, supposing that they are on one side of the threshold.

    Attributes:
        own: what each adds to its own priority. In OCBA-2S that is log APSC.
        shared: what each adds to the priority of every cell in its scenario. In OCBA-2S that is its
            factor in the product of equation 14: log APSC above the threshold, and 0 below.
    """

    own: Array
    shared: Array


def priorities(
    above: Array,
    if_above: Contributions,
    if_below: Contributions,
    log_apsc: Array,
    power: Array | float,
    context: Context,
) -> Array:
    """[k] the log priorities of one scenario's cells.

    With a_j the degree to which cell j is above, its priority is the log of

        w exp(shared) (a_j exp(if_above.own_j) / D**power + product(1 - a_l) exp(if_below.own_j)).

    Here shared = sum(a_l if_above.shared_l + (1 - a_l) if_below.shared_l), and
    D = sum(a_l APSC_l) / min(sum(a_l), 1) is the denominator of equation 14. The first term is that
    of equations 13 and 14, and the second is that of equation 12.
    """
    above = jnp.where(context.feasible, above, 0).astype(log_apsc.dtype)
    mixed = above * if_above.shared + (1 - above) * if_below.shared
    shared = jnp.sum(jnp.where(context.feasible, mixed, 0))
    log_d = jax.nn.logsumexp(_log(above) + log_apsc) - _log(jnp.minimum(above.sum(), 1))
    some_above = _log(above) + if_above.own - power * jnp.where(above.max() > _TINY, log_d, 0)
    none_above = _log(1 - above).sum() + if_below.own
    return jnp.logaddexp(some_above, none_above) + shared + jnp.log(context.weight)


def _log(x: Array) -> Array:
    """The logarithm, with a finite value and gradient at 0."""
    return jnp.where(x > _TINY, jnp.log(jnp.maximum(x, _TINY)), LOG_ZERO)
