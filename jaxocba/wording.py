"""A result in words, for the command and the report."""

import numpy as np

from jaxocba.core.precision import exact
from jaxocba.runs.cautions import cautions
from jaxocba.runs.result import Result

_WIDE, _NARROW = 0.1, 0.01


def subject(result: Result) -> str:
    """What `result.value` estimates."""
    return result._question.measure.words()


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
