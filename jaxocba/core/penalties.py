"""Penalties: cells whose output, such as -1e9, only says that the decision is ruled out.

A cell is taken for a penalty if it loses by a large multiple of the *extent* of the ordinary cells:
how far their means lie from the threshold, plus their noise. This is a heuristic, and the multiples
were set by hand. The two estimators apply it differently, because their mistakes have opposite
costs.

- The surrogate shares its scales among all cells, so one missed penalty ruins its fit.
  `below_gap` is therefore eager, and needs no cell to have varied.
- The sample means are unharmed by a penalty, and ask only whether a constant cell is exact. A
  false answer would settle a verdict on one draw of a fixed seed, so `far_below_varying_cells` is
  cautious, and compares only with cells whose noise has been seen.

Outputs are oriented, so that a penalty is always low.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxocba.core import statistics
from jaxocba.core.statistics import Moments

# These three are in extents of the ordinary cells.
_GAP = 30  # `below_gap` needs a gap this wide.
_FLOOR_DEPTH = 1.5  # The floor lies this far below the lowest ordinary cell.
_LOSS = 1000  # A cell that has not shown its noise must lose by this much.
# At least one cell in this many is ordinary, so that a few high outliers do not condemn the rest.
_ORDINARY_ONE_IN = 10


class Penalties(NamedTuple):
    """The penalties in a table.

    Attributes:
        cells: [n, k] which cells they are.
        floor: [] a mean below all ordinary ones, which can stand for a penalty in a draw.
    """

    cells: Array
    floor: Array


def below_gap(moments: Moments, threshold: Array, is_average: bool = False) -> Penalties:
    """The cells below the first wide gap in the sample means, sorted from the highest.

    The ordinary cells are those above the gap. Their extent is their range or the lowest one's
    distance from the threshold, whichever is larger, plus their largest standard deviation.

    A rare loss also makes a gap, but does not repeat. So the cells below it must vary little. If
    none of them has two samples, the gap must be far wider.

    Args:
        moments: [n, k] of the cells' samples.
        threshold: oriented, or NaN if there is none.
        is_average: whether the measure averages over all scenarios. If every decision then has a
            penalty somewhere, their size is part of the answer, and none is reported.
    """
    sampled, zero = moments.size > 0, 0 * moments.anchor[0, 0]
    means = jnp.where(sampled, statistics.margin(moments, zero), -jnp.inf)
    # From here on, position i describes the split in which the i + 1 highest cells are ordinary.
    losses, variances = lax.sort((-means.ravel(), moments.variance.ravel()), num_keys=1)
    distance = jnp.fmax(losses - losses[0], jnp.abs(losses + threshold))
    extent = distance + jnp.sqrt(lax.cummax(variances))
    gaps = jnp.diff(losses, append=jnp.inf)
    enough_above = _ORDINARY_ONE_IN * jnp.arange(len(losses)) >= sampled.sum()
    wide = (gaps > _GAP * extent) & jnp.isfinite(gaps) & (extent > 0) & enough_above
    last_ordinary = jnp.argmax(wide)
    cells = sampled & wide.any() & (-means > losses[last_ordinary])
    gap = gaps[last_ordinary]
    repeats = jnp.max(moments.variance, where=cells, initial=0) < (gap / 2) ** 2
    cells &= jnp.where(
        (cells & (moments.size > 1)).any(), repeats, gap > _LOSS * extent[last_ordinary]
    )
    cells &= ~(is_average & cells.any(axis=0).all())
    return Penalties(cells, floor=-losses[last_ordinary] - _FLOOR_DEPTH * extent[last_ordinary])


def far_below_varying_cells(moments: Moments, margin: Array) -> Array:
    """[n, k] the cells that are far below the threshold on the scale of the cells that vary.

    The ordinary cells are those whose outputs vary, and their extent is their largest value of
    |margin| + standard deviation. If no cell varies, none is reported.

    Args:
        moments: [n, k] of the cells' samples.
        margin: [n, k] the sample means minus the threshold.
    """
    varying = (moments.size > 0) & ~statistics.is_constant(moments)
    extent = jnp.max(jnp.abs(margin) + jnp.sqrt(moments.variance), where=varying, initial=0)
    return varying.any() & (margin < -_LOSS * extent)
