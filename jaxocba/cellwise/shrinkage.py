"""The group of cells toward whose mean variance each cell's variance is shrunk.

A few samples say little about a variance, so cells borrow from each other. One pooled variance
would do if all cells were alike, but a few of very high variance would inflate every standard
error. So a cell's *group* leaves out the cells whose variance is persistently far above its own.
A cell whose variance is high because of one outlier stays in, since the others may only not have
had theirs yet. These rules are heuristics.

Variances are compared by *octave*, o(x) = round(log2(x / pooled variance)). Let Q be the lower
quartile of the octaves of the noisy cells' positive sample variances. A variance x is *high* if
o(x) > Q + 5, where 5 is `_GROUP_SPAN`. A cell's group holds the noisy cells with

    o(their `_persistent_variance`) <= max(o(the cell's own sample variance), Q) + 5.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxocba.core import statistics
from jaxocba.core.arrays import segment_sum
from jaxocba.core.pilot import Pilot
from jaxocba.core.statistics import Moments

_OCTAVES = 128  # Variances are sorted into this many octaves.
_POOLED_OCTAVE = 100  # The pooled variance is in this one.
# A group reaches this many octaves above its cell. With two degrees of freedom, a sample variance
# is 2**5 times too small in 3% of cells.
_GROUP_SPAN = 5
_UNSHRUNK_RATIO = 8  # A persistent variance over this many times the group's mean is not shrunk.
_REPEATED_OUTLIERS = 2.5  # Outliers have come repeatedly if their effective number is above this.
# The pilot's outliers are peculiar to their cells if the other cells' later samples have less than
# this fraction of the squares that such outliers would bring, and that is this improbable.
_ABSENT_FRACTION, _ABSENT_P_VALUE = 0.1, 0.1
# Cells with outliers are few if they are at most this share of all cells, plus this number.
_FEW_SHARE, _FEW_COUNT = 0.03, 3
_ROUNDING = 1e-4  # What is left of a sum of squares is rounding error below this fraction of it.


class LaterSamples(NamedTuple):
    """Each cell's samples after the pilot. The fields are [n, k].

    Attributes:
        size: how many there are.
        mean_shift: how far they have moved the cell's sample mean.
        squares: the sum of their squared deviations from their own mean.
    """

    size: Array
    mean_shift: Array
    squares: Array

    @property
    def degrees_of_freedom(self) -> Array:
        return jnp.maximum(self.size - 1, 0)


def later_samples(pilot: Moments, moments: Moments, mean_shift: Array) -> LaterSamples:
    """Take the pilot out of `moments`: total squares = pilot's + later ones' + those between."""
    size = jnp.where(pilot.size > 0, moments.size - pilot.size, 0)
    between = pilot.size * mean_shift**2 / jnp.maximum(size, 1)
    within = moments.size * (moments.variance - between)
    return LaterSamples(size, mean_shift, jnp.maximum(within - pilot.size * pilot.variance, 0))


class Groups(NamedTuple):
    """Each cell's group.

    Attributes:
        sums: takes some arrays [n, k], and stacks their sums over each cell's group.
        persistent_variance: [n, k] the variance by which a cell is admitted to groups.
        late_outlier: [n, k] the cells whose variance has risen far since the pilot.
    """

    sums: Callable[..., Array]
    persistent_variance: Array
    late_outlier: Array

    def prior_variance(self, sample_variance: Array, pooled: Array) -> Array:
        """[n, k] s_g², the mean sample variance in each cell's group, over the `pooled` one.

        A cell whose persistent variance is far above that mean gets its own sample variance.
        """
        total, count = self.sums(sample_variance / pooled, jnp.ones_like(sample_variance))
        mean = total / count
        stands_out = self.persistent_variance / pooled > _UNSHRUNK_RATIO * mean
        return jnp.where(stands_out, sample_variance / pooled, jnp.where(mean > 0, mean, 1))


def one_group(members: Array) -> Groups:
    """All the `members` [n, k] form one group, as if their variances were equal."""
    return Groups(
        sums=lambda *arrays: jnp.stack([jnp.sum(x, where=members) for x in arrays]),
        persistent_variance=jnp.zeros(members.shape),
        late_outlier=jnp.zeros_like(members),
    )


def find_groups(
    pilot: Pilot, later: LaterSamples, sample_variance: Array, noisy: Array, pooled: Array
) -> tuple[Groups, Groups]:
    """Group the `noisy` cells [n, k].

    Each cell has a sample variance, a pilot variance and a persistent variance. With the octave o,
    the quartile Q and "high" as at the top of this file, the masks are:

    | Mask | Holds where | Effect |
    |---|---|---|
    | `low` | persistent is not high | the cell is in every group |
    | `pilot_outlier` | `low`, and pilot is high | see `peculiar` |
    | `peculiar` [] | `_outliers_are_peculiar` | those cells' persistent becomes their pilot |
    | `late_outlier` | o(sample) > max(o(pilot), Q) + 5 | `skewness.py` measures its jumps |
    | `has_outlier` | persistent is still not high, but sample is | see `few` |
    | `few` [] | at most 3% of the noisy cells, plus 3, have one | see the second result |

    Returns:
        The groups for the interval, which must allow that an outlier seen in a few cells may come
        in any, and those for the reported standard errors. If `few`, the latter replace every
        persistent variance by max(persistent, sample), which leaves those few cells out.
    """

    def octave(variance: Array) -> Array:
        rounded = jnp.floor(jnp.log2(variance / pooled) + 0.5) + _POOLED_OCTAVE
        return jnp.nan_to_num(rounded).clip(0, _OCTAVES - 1).astype(jnp.int32)

    def cumulative_sums(variance: Array, *arrays: Array) -> Array:
        """[arrays, octaves] sums over the cells up to each octave. One pass compiles faster."""
        columns = jnp.where(noisy, jnp.stack(arrays), 0).astype(sample_variance.dtype)
        columns = columns.reshape(len(arrays), -1).T
        by_octave = segment_sum(columns, octave(variance).ravel(), _OCTAVES)
        return jnp.cumsum(by_octave, axis=0).T

    (count_up_to,) = cumulative_sums(sample_variance, sample_variance > 0)
    quartile = jnp.argmax(4 * count_up_to >= count_up_to[-1])
    own_octave, last_low_octave = octave(sample_variance), quartile + _GROUP_SPAN
    top_of_group = jnp.minimum(jnp.maximum(own_octave, quartile) + _GROUP_SPAN, _OCTAVES - 1)

    size = pilot.moments.size
    pilot_variance = pilot.moments.variance * size / jnp.maximum(size - 1, 1)
    persistent = _persistent_variance(pilot, later, pilot_variance)
    low = noisy & (octave(persistent) <= last_low_octave)
    pilot_outlier = low & (octave(pilot_variance) > last_low_octave)
    peculiar = _outliers_are_peculiar(pilot.moments, later, low, pilot_outlier)
    persistent = jnp.where(pilot_outlier & peculiar, pilot_variance, persistent)

    late_outlier = own_octave > jnp.maximum(octave(pilot_variance), quartile) + _GROUP_SPAN
    has_outlier = noisy & (octave(persistent) <= last_low_octave) & (own_octave > last_low_octave)
    few = has_outlier.sum() <= _FEW_SHARE * noisy.sum() + _FEW_COUNT
    with_outliers = jnp.where(few, jnp.maximum(sample_variance, persistent), persistent)

    def grouped_by(variance: Array) -> Groups:
        return Groups(
            sums=lambda *arrays: cumulative_sums(variance, *arrays)[:, top_of_group],
            persistent_variance=variance,
            late_outlier=late_outlier,
        )

    return grouped_by(persistent), grouped_by(with_outliers)


def _persistent_variance(pilot: Pilot, later: LaterSamples, pilot_variance: Array) -> Array:
    """[n, k] a variance that a single outlier cannot raise.

    It is the smaller of the pilot's and the later samples' variances, or the latter if outliers
    have come repeatedly. It is at least the pilot's trimmed variance. For the later deviations x
    from the pilot's mean, (sum x)² / sum x² is the number of outliers if those dominate both sums.
    """
    later_variance = later.squares / jnp.maximum(later.degrees_of_freedom, 1)
    sum_of_deviations = later.mean_shift * (pilot.moments.size + later.size)
    between = sum_of_deviations**2 / jnp.maximum(later.size, 1)
    repeated = later.size * between > _REPEATED_OUTLIERS * (later.squares + between)
    variance = jnp.where(repeated, later_variance, jnp.minimum(pilot_variance, later_variance))
    return jnp.maximum(_trimmed_variance(pilot), variance)


def _trimmed_variance(pilot: Pilot) -> Array:
    """[n, k] the variance of the pilot's outputs without the one farthest from their mean."""
    size = pilot.moments.size
    squares = size * pilot.moments.variance
    low, high = (statistics.margin(pilot.moments, end.value) for end in (pilot.low, pilot.high))
    left = squares - jnp.maximum(low**2, high**2) * size / jnp.maximum(size - 1, 1)
    return jnp.where(left > _ROUNDING * squares, left, 0) / jnp.maximum(size - 2, 1)


def _outliers_are_peculiar(
    pilot: Moments, later: LaterSamples, low: Array, pilot_outlier: Array
) -> Array:
    """[] whether the later samples reject the idea that any cell may have the pilot's outliers.

    Let the `low` cells have N0 pilot samples, and those without a pilot outlier N1 later samples.
    Let S0 be the pilot sums of squares of the cells with one. Two conditions must hold:

    - The N1 samples' sum of squares is below 0.1 (N1 / N0) sum S0.
    - (N0 / (N0 + N1))^K < 0.1. That is the chance that K outliers at a common rate all fall in the
      pilot, and K = (sum S0)² / sum S0² is their effective number.

    Args:
        pilot: the moments of the initial stage.
        later: the samples since.
        low: [n, k] the cells whose persistent variance is not high.
        pilot_outlier: [n, k] those among them whose pilot variance is high.
    """
    others = low & ~pilot_outlier
    squares = pilot.size * pilot.variance
    # One stacked sum compiles faster than five.
    terms = jnp.stack([pilot.size, later.size, later.squares, squares, squares**2])
    masks = jnp.stack([low, others, others, pilot_outlier, pilot_outlier])
    pilot_size, later_size, later_squares, outlier_squares, outlier_fourth_powers = jnp.sum(
        terms, axis=(1, 2), where=masks
    )
    absent = later_squares < _ABSENT_FRACTION * outlier_squares * later_size / pilot_size
    outliers = outlier_squares**2 / outlier_fourth_powers
    return absent & (outliers * jnp.log1p(later_size / pilot_size) > -jnp.log(_ABSENT_P_VALUE))
