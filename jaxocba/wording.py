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


def goal(result: Result) -> float | None:
    """The next width to aim at: the tolerance if that was missed, or else half the present one."""
    width = float(np.diff(result.interval)[0])
    if not 0 < width < np.inf:
        return None
    missed = result.converged is not None and not result.converged
    return float(result._question.tolerance) if missed else float(f"{width / 2:.2g}")


def forecast(result: Result) -> str | None:
    """What the `goal` would take."""
    if (width := goal(result)) is None:
        return None
    samples, seconds = result.forecast(width)
    if samples == np.inf:
        return None
    time = f", or {duration(seconds)} more" if seconds else ""
    about = float(f"{samples:.2g}")
    return f"An interval {width:.3g} wide needs about {about:,.0f} samples in all{time}."


def duration(seconds: float) -> str:
    """Roughly, in a unit that suits it."""
    units = ("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1)
    name, size = next((unit for unit in units if seconds >= 2 * unit[1]), units[-1])
    return f"{float(f'{seconds / size:.2g}'):,g} {name}"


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
