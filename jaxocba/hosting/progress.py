"""A progress bar that says how much is left."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
from tqdm.auto import tqdm

from jaxocba.hosting.course import Course
from jaxocba.runs import forecast


@contextlib.contextmanager
def shown(course: Course) -> Iterator[Callable[[], None]]:
    """A function to call as samples come. With a tolerance, the bar ends at the forecast."""
    seen = None

    def update() -> None:
        nonlocal seen
        ledger = course.pacing.ledger
        tolerance = ledger.run.question.tolerance
        if tolerance is not None and ledger.begun and ledger.state is not seen:
            seen, used = ledger.state, int(np.sum(ledger.state.moments.size))
            if used:
                width = float(np.diff(np.asarray(ledger.state.checked.interval))[0])  # type: ignore[union-attr]
                needed = forecast.samples(
                    ledger.run.question,
                    np.asarray(seen.moments.size),
                    width,
                    float(tolerance),
                    ledger.run.method.deals,
                )
                bar.total = int(min(needed, ledger.budget)) if needed < np.inf else None
                bar.set_postfix_str(f"interval {width:.3g} wide", refresh=False)
        if course.pacing.done or bar.total is not None:
            bar.total = course.used if course.pacing.done else max(bar.total, course.used)
        bar.update(course.used - bar.n)

    ledger = course.pacing.ledger
    total = ledger.budget if ledger.run.question.tolerance is None else None
    with tqdm(total=total, initial=course.used, unit=" samples", smoothing=0.05) as bar:
        if course.reused:
            bar.set_description_str(f"{course.reused:,} reused")
        update()
        yield update
