"""What is wrong with a run's outputs, in words."""

from collections.abc import Iterator

import numpy as np

from jaxocba.core.cautions import Caution
from jaxocba.core.precision import REMEDY
from jaxocba.interfaces.estimator import Diagnostics
from jaxocba.interfaces.question import Question

_MOST_R_HAT = 1.2
# Outputs are heavy-tailed from this dispersion on. Each unit of it then needs so many samples.
_HEAVY_TAILED, _SAMPLES_PER_DISPERSION = 20, 200


class OutputWarning(Caution):
    """One of `output_faults`."""


def output_faults(
    question: Question,
    *,
    counts: np.ndarray,
    means: np.ndarray,
    errors: np.ndarray,
    threshold: np.ndarray,
    diagnostics: Diagnostics | None,
) -> list[str]:
    """A sentence or two for each fault that the arrays of one run's `Result` show."""
    found = (
        _never_varied(question, counts, means, errors, threshold),
        _too_coarse(means, errors, threshold),
        *(() if diagnostics is None else _of_surrogate(diagnostics, counts.sum())),
    )
    return [text for text in found if text]


def _never_varied(
    question: Question,
    counts: np.ndarray,
    means: np.ndarray,
    errors: np.ndarray,
    threshold: np.ndarray,
) -> str | None:
    """The warning for cells whose outputs never varied, if any of them leaves the answer open."""
    unknown = np.isinf(errors)
    if question.measure.is_probability:  # one decision that wins by its own samples is enough
        wins = question.sense.exceeds(means > threshold)
        unknown &= ~(wins & ~unknown).any(axis=1, keepdims=True)
    if not unknown.any():
        return None
    if counts.max() == 1:
        return (
            "No cell has two samples, so noise cannot be told from real differences, and the "
            "interval allows anything. Repeat some runs with other seeds. If the outputs are "
            "exact, declare that with deterministic=True or --deterministic."
        )
    (i, j), count, cells = np.argwhere(unknown)[0], unknown.sum(), np.sum(~np.isnan(means))
    where = "any cell" if count == cells else f"{count:,} of {cells:,} cells"
    rounding = f", or noise too small for float32 ({REMEDY})" if means.dtype == np.float32 else ""
    return (
        f"The outputs never vary in {where}, such as scenario {i}, decision {j}, so those settle "
        "nothing. The likely cause is a fixed seed inside the model, which must take all its "
        "randomness from the generator, seed or key that it is given. It may also be a rare event "
        f"that has not occurred yet{rounding}. If such outputs are exact, declare that with "
        "Problem(deterministic=True) or --deterministic."
    )


def _of_surrogate(diagnostics: Diagnostics, samples: int) -> Iterator[str]:
    if diagnostics.misfit > 1:
        yield (
            "The surrogate failed its check: several cells lie far from what the others predict, "
            f"by about {diagnostics.misfit:.2g} standard deviations. So the estimate is in doubt, "
            "and the interval is a wide one that does not need the model. Features that explain "
            "those cells would mend it, and so would a policy with no model, such as 'ocba-2s'."
        )
    if diagnostics.fallback:  # The rest are doubts about an interval that was not used.
        return
    dispersion = diagnostics.dispersion
    if dispersion > _HEAVY_TAILED and samples < _SAMPLES_PER_DISPERSION * dispersion:
        yield (
            "A few rare outputs make up most of the noise, and the run has seen too few of them "
            "for its means to be near normal. The interval may be too narrow until there are about "
            f"{_SAMPLES_PER_DISPERSION * dispersion:,.0f} samples."
        )
    if diagnostics.r_hat > _MOST_R_HAT:
        yield (
            f"The surrogate's Markov chains disagree, with an R-hat of {diagnostics.r_hat:.2f}, so "
            "the interval is rough. Larger `draws` and `warmup` in Surrogate() would mend that."
        )


def _too_coarse(means: np.ndarray, errors: np.ndarray, threshold: np.ndarray) -> str | None:
    """The warning for means whose verdict is decided by the float type's rounding, if any."""
    step = np.spacing(np.abs(threshold))
    near = np.abs(means - threshold) <= 2 * step
    if not (near & (errors < step) & ((errors > 0) | (step > 1))).any():
        return None
    wider = f", or {REMEDY}" if threshold.dtype == np.float32 else ""
    return (
        f"Near the threshold, {threshold.dtype} has steps of {step:.2g}, which is too coarse for "
        f"some verdicts: subtract a constant from the outputs{wider}."
    )
