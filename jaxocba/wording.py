"""A result in words, for the command and the report."""

import warnings
from typing import Any

import numpy as np

from jaxocba.precision import REMEDY
from jaxocba.result import Result

_WIDE, _NARROW = 0.1, 0.01


def exact(value: Any) -> str:
    """The shortest text that gives a number back, in its own precision."""
    return str(np.asarray(value)[()]).removesuffix(".0")


def subject(result: Result) -> str:
    """What `result.value` estimates."""
    if (measure := result.measure) is None:
        return f"P(best mean > {exact(result.threshold)})"
    return f"{type(measure).__name__} at {100 * float(exact(measure.level)):.12g}% of the best mean"


def number(result: Result, value: float) -> str:
    """A value of the subject, with enough digits to tell the interval's ends apart."""
    width = float(np.diff(result.interval)[0])
    places = 2 - int(np.floor(np.log10(width))) if 0 < width < np.inf else None
    if result.measure is None:
        edge = min(value, 1 - value)  # a small chance is not shown as none
        leading = 1 - int(np.floor(np.log10(edge))) if edge > 0 else 0
        return f"{value:.{max(places or 4, leading, 4)}f}"
    if places is None:
        return exact(np.asarray(value, result.value.dtype))
    return f"{value:.{max(places, 0)}f}"


def interval(result: Result) -> str:
    low, high = (number(result, float(end)) for end in result.interval)
    return f"{100 * float(exact(result.confidence)):.12g}% interval: {low} to {high}"


def pooled(result: Result, value: float) -> str:
    return f"Pooled estimate, which corrects for noise: {number(result, float(value))}"


def scenarios(result: Result) -> str:
    exceeds, settled = np.asarray(result.exceeds), np.asarray(result.settled)
    kind = "scenarios" if result.scenarios is None else "scenarios drawn"
    line = "the threshold" if result.measure is None else "the VaR"
    return (
        f"{exceeds.sum():,} of {len(exceeds):,} {kind} exceed {line}. "
        f"Settled: {np.sum(settled & exceeds):,} that do and {np.sum(settled & ~exceeds):,} that "
        f"do not. Open: {np.sum(~settled):,}."
    )


def cautions(result: Result) -> list[str]:
    """What is wrong with a run's outputs."""
    return [text for text in (_never_varied(result), _too_fine(result)) if text]


def cautioned(result: Result) -> Result:
    """`result`, after a warning for each of its `cautions`."""
    for text in cautions(result):
        warnings.warn(text, OutputWarning, stacklevel=3)
    return result


class OutputWarning(UserWarning):
    """One of `cautions`."""


def _never_varied(result: Result) -> str | None:
    means, unknown = np.asarray(result.means), np.isinf(np.asarray(result.standard_errors))
    if result.measure is None:  # one decision that wins by its own samples is enough
        threshold = np.asarray(result.threshold)
        wins = means > threshold if result._evidence.best == "max" else means <= threshold
        unknown &= ~(wins & ~unknown).any(axis=1, keepdims=True)
    if not unknown.any():
        return None
    (i, j), count, cells = np.argwhere(unknown)[0], unknown.sum(), np.count_nonzero(result.counts)
    where = "any cell" if count == cells else f"{count:,} of {cells:,} cells"
    rounding = f", or noise too small for float32 ({REMEDY})" * (means.dtype == np.float32)
    return (
        f"The outputs never vary in {where}, such as scenario {i}, decision {j}, so those settle "
        "nothing. The likely cause is a fixed seed inside the model, which must take all its "
        "randomness from the generator, seed or key that it is given. It may also be a rare event "
        f"that has not occurred yet{rounding}. If such outputs are exact, declare that with "
        "Problem(deterministic=True) or --deterministic."
    )


def _too_fine(result: Result) -> str | None:
    threshold, errors = np.asarray(result.threshold), np.asarray(result.standard_errors)
    step = np.spacing(np.abs(threshold))
    near = np.abs(np.asarray(result.means) - threshold) <= 2 * step
    if not (near & (errors < step) & ((errors > 0) | (step > 1))).any():
        return None
    wider = f", or {REMEDY}" * (threshold.dtype == np.float32)
    return (
        f"Near the threshold, {threshold.dtype} has steps of {step:.2g}, which is too coarse for "
        f"some verdicts: subtract a constant from the outputs{wider}."
    )


def warning(result: Result) -> str | None:
    """The `cautions` and the `shortfall`, if there are any."""
    return " ".join(filter(None, [*cautions(result), shortfall(result)])) or None


def shortfall(result: Result) -> str | None:
    """Why the budget was too small, if it was."""
    width, value = float(np.diff(result.interval)[0]), float(result.value)
    start = "The budget was too small:"
    if result.converged is not None:
        if result.converged:
            return None
        return f"{start} it ran out with the interval {width:.3g} wide, short of the tolerance."
    if result.measure is not None:
        return None if width < np.inf else f"{start} the samples do not bound the answer."
    if width <= max(min(_WIDE, value, 1 - value), _NARROW):
        return None
    return f"{start} the interval is {width:.2g} wide, so the estimate may be far off."
