"""Tables that compare policies, and how to print and save any table."""

import csv
import io
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxocba.core.files import write_bytes
from jaxocba.studies.speed_up import speed_up
from jaxocba.studies.study import ERRORS, Study

Row = dict[str, Any]


def comparison(studies: Mapping[str, Study], baseline: str = "ocba-2s") -> list[Row]:
    """A row for each policy: its final errors, and the speed-up of `baseline` over it."""
    rows = []
    for name, study in studies.items():
        row: Row = {"policy": name, "replications": len(study.path)}
        for measure in ERRORS:
            value, error = getattr(study.errors(), measure)
            row |= {measure: float(value[-1]), f"{measure}_se": float(error[-1])}
        if baseline in studies:
            for measure in ("bias", "mae", "misclassified"):
                factor = 1.0 if name == baseline else speed_up(studies[baseline], study, measure)
                row[f"speed_up_{measure}"] = factor
        rows.append(row)
    return rows


def text(rows: Sequence[Row], labels: Collection[str] = ()) -> str:
    """Rows as aligned text. A column `x_se` is shown beside `x`, and `labels` in full."""

    def cell(row: Row, name: str) -> str:
        value = row[name]
        if name in labels or not isinstance(value, float):
            return str(value)
        if f"{name}_se" in row:
            return f"{value:.4f} +- {row[f'{name}_se']:.4f}"
        if np.isnan(value):
            return "-"
        return f"{value:.4g}" if abs(value) < 1e4 else f"{value:,.0f}"

    names = [name for name in rows[0] if not name.endswith("_se")]
    lines = [names, *([cell(row, name) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def write_csv(columns: Mapping[str, Sequence[Any]], path: Path, *, marked: bool) -> None:
    """Write columns as CSV. Text that a spreadsheet would run as a formula gets an apostrophe.

    Args:
        marked: whether to begin with a byte order mark, by which Excel knows UTF-8, but which some
            other programs trip on. A file that is not all ASCII always gets one.
    """

    def without_formula(value: Any) -> Any:
        if isinstance(value, int | float):
            return value
        text = str(value)
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text

    text, rows = io.StringIO(), [columns, *zip(*columns.values(), strict=True)]
    csv.writer(text).writerows(map(without_formula, row) for row in rows)
    plain = not marked and text.getvalue().isascii()
    write_bytes(path, text.getvalue().encode("utf-8" if plain else "utf-8-sig", errors="replace"))


def save(rows: Sequence[Row], path: Path, digits: int | None = None) -> None:
    """Write rows of measurements as CSV: exactly, or to some significant `digits`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0], lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow(
            {k: f"{v:.{digits}g}" if digits and isinstance(v, float) else v for k, v in row.items()}
        )
    write_bytes(path, text.getvalue().encode())
