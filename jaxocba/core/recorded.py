"""A column of a file of results, whose faults matter only if a question uses it."""

from collections.abc import Iterable, Sequence
from typing import Any

from jaxocba.core.cautions import caution


class Recorded(list[Any]):
    """A list of a column's values, or of its entries as text if they could not be parsed.

    Attributes:
        written: the entries as text, as the file has them.
        fault: why they could not be parsed, or None.
        doubts: a warning for each assumption that was made in parsing them.
        row_names: the labels of the file's rows, if it has them in a column with no name.
    """

    row_names: Sequence[str] = ()

    def __init__(
        self,
        values: Iterable[Any] = (),
        written: Sequence[str] = (),
        fault: str | None = None,
        doubts: Sequence[str] = (),
    ) -> None:
        super().__init__(values)
        self.written = written
        self.fault = fault
        self.doubts = doubts
        self._as_read = list(self)

    @property
    def edited(self) -> bool:
        """Whether the user has changed the list since it was read."""
        return self != self._as_read


def copied(column: Iterable[Any]) -> list[Any]:
    """A copy of a column. A `Recorded` one becomes a plain list if the user has changed it."""
    if isinstance(column, Recorded) and not column.edited:
        return Recorded(column, column.written, column.fault, column.doubts)
    return list(column)


def taken(column: list[Any], rows: Sequence[int]) -> list[Any]:
    """Some rows of a column, with its fault and its doubts if it is `Recorded`."""
    values = [column[row] for row in rows]
    if isinstance(column, Recorded):
        return Recorded(values, [column.written[row] for row in rows], column.fault, column.doubts)
    return values


def used(column: list[Any]) -> list[Any]:
    """A column's plain values, for a question that uses it. This reports its fault or doubts."""
    if isinstance(column, Recorded):
        if column.fault:
            raise ValueError(column.fault)
        for doubt in column.doubts:
            caution(doubt)
    return list(column)
