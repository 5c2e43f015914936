"""From a column's cells to numbers, booleans or text."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

Cells = list[tuple[int, Any]]  # with their line numbers

_SPACES = " \u00a0\u202f\u2009'\u2019"  # all separate thousands somewhere
_BOOLEANS = {"true": True, "false": False}
_DECORATED = re.compile(r"[-+(\u2212]?[$€£¥]?\s?[-\u2212]?[\d.,]*\d\s?(%|[$€£¥]|-|\))?")
_MISSING = re.compile(r"(?i)[-+]?(nan|inf|infinity)|#(N/A|[A-Z/0]+[!?])")


def _pattern(mark: str) -> re.Pattern[str]:
    other, mark = ("," if mark == "." else "."), re.escape(mark)
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+|\d+)"
    return re.compile(rf"[-+\u2212]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER = {mark: _pattern(mark) for mark in ".,"}


def looks_numeric(cell: Any) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return not isinstance(cell, str) or any(form.fullmatch(cell) for form in _NUMBER.values())


def decimal_mark(columns: Iterable[Cells], delimiter: str | None) -> str:
    """The decimal mark that the table's numbers show."""
    proof: dict[str, tuple[int, str]] = {}
    unclear = None
    for cells in columns:
        if not all(looks_numeric(cell) for _, cell in cells):
            continue
        for number, cell in cells:
            if isinstance(cell, str) and ("." in cell or "," in cell):
                marks = [mark for mark, form in _NUMBER.items() if form.fullmatch(cell)]
                if len(marks) == 1:
                    proof.setdefault(marks[0], (number, cell))
                elif "," in cell or delimiter == ";":  # elsewhere a point is taken as decimal
                    unclear = unclear or (number, cell)
    if len(proof) == 2:
        (a, point), (b, comma) = proof["."], proof[","]
        raise ValueError(f"line {a} has {point!r} but line {b} has {comma!r}: use one decimal mark")
    if unclear and not proof:
        raise ValueError(
            f"line {unclear[0]} has {unclear[1]!r}, whose mark may be decimal or for thousands: "
            "say which is decimal with --decimal . or --decimal ,"
        )
    return next(iter(proof), ".")


def parse_column(name: str, cells: Cells, mark: str) -> list[Any]:
    """The column's values, which are all of one kind."""
    values: list[Any] = [_value(cell, mark) for _, cell in cells]
    padded = [cell for cell in cells if re.fullmatch(r"0\d+", str(cell[1]))]
    if padded and all(str(cell).isdigit() for _, cell in cells):
        raise _refusal(name, padded[0], "may be a number or a code")
    kinds = [type(value) for value in values]
    for cell, value in zip(cells, values, strict=True):
        if (
            isinstance(value, str)
            and (_DECORATED.fullmatch(value) or _MISSING.fullmatch(value))
            and not _is_date(value)
        ):
            raise _refusal(name, cell, "is not a plain number")
        if isinstance(value, Decimal) and not math.isfinite(value):
            raise _refusal(name, cell, "is too large")
    if len(set(kinds)) > 1:
        odd = str if str in kinds else bool
        raise _refusal(name, cells[kinds.index(odd)], "is not of the same kind as the other values")
    if kinds[0] is not Decimal:
        return values
    whole = all(value == value.to_integral_value() and abs(value) < 2**63 for value in values)
    return list(map(int if whole else float, values))


def _value(cell: Any, mark: str) -> Decimal | bool | str:
    if not isinstance(cell, str):
        return cell if isinstance(cell, bool) else Decimal(repr(cell))
    if not _NUMBER[mark].fullmatch(cell):
        return _BOOLEANS.get(cell.lower(), cell)
    digits = re.sub(rf"[^-+\deE{mark}]", "", cell.replace("\u2212", "-"))
    return Decimal(digits.replace(",", "."))


def _is_date(text: str) -> bool:
    return re.fullmatch(r"\d+\.\d\d?\.\d+", text) is not None


def _refusal(name: str, cell: tuple[int, Any], reason: str) -> ValueError:
    return ValueError(
        f"line {cell[0]}, column {name!r}: {cell[1]!r} {reason}. Correct it, or keep the column "
        f"as text with --text {name!r}"
    )
