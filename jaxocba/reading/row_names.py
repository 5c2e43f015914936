"""The unnamed first column that R and pandas write."""

from collections import Counter

from jaxocba.reading.lines import Line, Notes, as_text
from jaxocba.reading.rows import is_comment
from jaxocba.reading.values import Cells, looks_numeric


def over_row_names(header: Line, body: list[Line], delimiter: str | None, notes: Notes) -> Line:
    """R's write.table leaves the row names out of the header, which is then one cell short."""
    rows = [row for row in body if not is_comment(row)]
    if not rows or delimiter is None or header.at(0) == "":
        return header
    widths = Counter(len(row.cells) for row in rows)
    by_r = header.quoted and all(row.quoted for row in rows)
    longer = len(header.cells) + 1
    if max(widths) != longer or (len(widths) > 1 and not by_r):
        return header
    labels = [row.cells[0] for row in rows]
    counted = _counts(labels)
    certain = by_r and len(widths) == 1 and counted
    # 1,0,5 may be a row number and a decimal comma.
    split_number = delimiter == "," and not any("." in cell for row in rows for cell in row.cells)
    if not certain and (
        (len(set(labels)) < len(labels) or (len(widths) > 1 and not counted))
        or not (by_r or (counted and len(rows) > 1 and not split_number))
    ):
        if len(widths) > 1:
            return header
        raise ValueError(
            f"the rows have one cell more than the header on line {header.number}: add the name "
            "that is missing (first, if they begin with R's row names), or put quotes around "
            "values that hold the delimiter"
        )
    if counted and not certain:
        notes.append(
            f"the header on line {header.number} is one name short, so the first column was "
            "skipped as row numbers. If it is data, add the missing name"
        )
    return header._replace(cells=["", *header.cells])


def skip_row_names(cells: Cells, notes: Notes) -> bool:
    """Whether an unnamed first column is R's row names or pandas' index."""
    labels = [as_text(cell) for _, cell in cells]
    if _counts(labels):
        return True
    whole = all(label.lstrip("-").isdigit() for label in labels)
    if "" in labels or (all(map(looks_numeric, labels)) and not whole):
        return False  # measurements that have lost their name
    notes.append(
        f"skipped the unnamed column that begins with {labels[0][:40]!r} as row names. To keep "
        "it, give it a name in the header"
    )
    return True


def _counts(labels: list[str]) -> bool:
    return any(labels == [str(i + one) for i in range(len(labels))] for one in (0, 1))
