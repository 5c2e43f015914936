"""One column's cells as numbers or categories. Whatever is missing is refused."""

import re
from typing import Any

import numpy as np

from jaxocba.core.checks import LARGEST_OUTPUT
from jaxocba.core.recorded import Recorded, used

_MOST_CATEGORIES = 20


def values(column: Any, name: str, source: str, may_be_text: bool = False) -> np.ndarray:
    """A column as finite floats, or if it `may_be_text` and has no number, as a few categories."""
    try:
        cells = np.asarray(used(column), dtype=object) if isinstance(column, Recorded) else column
    except ValueError as error:  # The reader's remedy, to keep the column as text, does not apply.
        raise ValueError(re.sub(r",? or keep .*", "", str(error))) from None
    place = f"{source}, column {name!r}"
    if cells.dtype.kind == "O":
        numbers = [_number(x) for x in cells]
        words = [row for row, x in enumerate(numbers) if x is None]
        if words and may_be_text and all(x is None or np.isnan(x) for x in numbers):
            _require_finite(np.array([0 if x is None else x for x in numbers]), place)
            if len(set(cells)) > _MOST_CATEGORIES:
                raise ValueError(
                    f"{place} is text with over {_MOST_CATEGORIES} values: if it is not an input, "
                    "name it in `ignore`"
                )
            return cells.astype(str)
        if words:
            raise ValueError(
                f"{place} has {cells[words[0]]!r} in draw {words[0] + 1}, among numbers. Correct "
                "it, or write every category as a word"
            )
        cells = np.array(numbers)
    if cells.dtype.kind not in "biuf":
        raise ValueError(f"{place} must hold real numbers, not {cells.dtype}")
    return _require_finite(cells.astype(float), place)


def _number(cell: Any) -> float | None:
    """The cell's number, NaN if it is missing, and None if it is a word."""
    if cell is None or str(cell).strip() in ("", "NA", "<NA>"):
        return np.nan
    try:
        return float(cell)
    except (TypeError, ValueError):
        return None


def _require_finite(numbers: np.ndarray, place: str) -> np.ndarray:
    if len(missing := np.flatnonzero(np.isnan(numbers))):
        raise ValueError(
            f"{place} is missing in {len(missing):,} of the draws, first in draw {missing[0] + 1}. "
            "Leaving out failed draws can bias the answer, so mend them, or remove them from every "
            "table. If the column is not needed, name it in `ignore`"
        )
    if len(huge := np.flatnonzero(np.abs(numbers) > LARGEST_OUTPUT)):
        raise ValueError(
            f"{place} is {numbers[huge[0]]} in draw {huge[0] + 1}, which is out of range"
        )
    return numbers
