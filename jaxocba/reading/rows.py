"""Which lines under the header are not rows: comments, units and footers."""

import re
from collections.abc import Collection

from jaxocba.reading.lines import Line, Notes, as_text, cite
from jaxocba.reading.values import FAILED, MISSING, is_decorated, looks_like_value

_UNIT = re.compile(
    r"[(\[].*[)\]]|(in |per |1?/)\D+|[^\d\s/]+/[^\s/]+|[-%‰°]|°[CF]"
    r"|[kM]?([$€£¥]|USD|EUR|GBP|CHF)"
    r"|[kcmµMG]?(m[23²³]?|g|s|[lL]|Wh?|Pa|Hz|J|N|V)|t|h|d|K|min|yr?"
    r"|(?i:(second|minute|hour|day|week|month|year|unit|dollar|euro|tonne|bed)s?|percent|count)"
)
_FOOTNOTE = re.compile(
    r"(?i)(sources?|notes?|quelle|generated|exported|created|printed|updated)( on| at| by|\s*:)"
    r"|[*†©]+ |[(\[]\d+ rows"
)


def is_comment(line: Line) -> bool:
    """Whether the line begins with a # that is not in quotes, nor a spreadsheet's error."""
    first = line.at(0)
    marked = isinstance(first, str) and first.startswith("#")
    return marked and not line.quoted and not FAILED.fullmatch(first)


def has_values(line: Line) -> bool:
    return any(map(looks_like_value, line.cells))


def value_columns(header: Line, body: list[Line], text: Collection[str]) -> list[int]:
    """The named columns that hold mostly numbers or booleans."""
    sample = body[:50]
    found = []
    for i, name in enumerate(header.cells):
        cells = [cell for line in sample if (cell := line.at(i)) != ""]
        count = sum(map(looks_like_value, cells))
        if name != "" and as_text(name) not in text and count and 2 * count >= len(cells):
            found.append(i)
    return found


def data_rows(header: Line, body: list[Line], text: Collection[str], notes: Notes) -> list[Line]:
    """The body without what is plainly no row of the table."""
    for line in body:
        if line.cells == header.cells:
            raise ValueError(f"line {line.number} repeats the header: remove it")
        if line.at(0) in ("..", "...") and set(line.filled) <= {"..", "..."}:
            raise ValueError(f"line {line.number} stands for rows left out: save the whole table")
    plain = [line for line in body if not is_comment(line)]
    valued = value_columns(header, [line for line in plain if has_values(line)][:50], text)
    if plain and len(plain) < len(body):
        body = _without_comments(header, body, valued, notes)
    body = _without_footer(header, body, valued, notes)
    body = _without_units(header, body, valued, notes)
    _note_gaps(header, body, notes)
    return body


def _without_comments(
    header: Line, body: list[Line], valued: list[int], notes: Notes
) -> list[Line]:
    def may_be_a_label(line: Line) -> bool:  # such as #1 or #ff0000
        if 0 in valued or re.match(r"#+( |$)", line.cells[0]):
            return False
        fits = len(line.cells) <= len(header.cells)
        return fits and all(looks_like_value(line.at(i)) for i in valued)

    marked = [line for line in body if is_comment(line)]
    if kept := [line for line in marked if may_be_a_label(line)]:
        notes.append(f"read {cite(kept)} as data. A comment begins with # and a space")
    if skipped := [line for line in marked if not may_be_a_label(line)]:
        notes.append(f"skipped {cite(skipped)} as comments. If # begins a value, put it in quotes")
    gone = {line.number for line in skipped}
    return [line for line in body if line.number not in gone]


def _without_footer(header: Line, body: list[Line], valued: list[int], notes: Notes) -> list[Line]:
    def is_prose(line: Line) -> bool:
        lacks_values = not any(looks_like_value(line.at(i)) for i in valued)
        return bool(line.cells) and lacks_values and (bool(valued) or len(line.filled) == 1)

    def opens_footer(line: Line) -> bool:
        first = as_text(line.filled[0])
        if _FOOTNOTE.match(first):
            return bool(valued) or line.apart or ":" in first
        if not valued or MISSING.fullmatch(first) or is_decorated(first):
            return False
        short = len(line.filled) < len(header.filled)
        sentence = len(line.filled) == 1 and (len(first.split()) > 3 or ": " in first)
        return sentence or (line.apart and (short or len(first.split()) > 1))

    end = len(body)
    while end > 1 and is_prose(body[end - 1]):
        end -= 1
    # A line without values that directly follows the rows may be a row that lacks them.
    end = next((i for i in range(end, len(body)) if opens_footer(body[i])), len(body))
    if body[end:]:
        notes.append(f"skipped {cite(body[end:])} as a footer")
    return body[:end]


def _without_units(header: Line, body: list[Line], valued: list[int], notes: Notes) -> list[Line]:
    cells = [cell for i in valued if (cell := body[0].at(i)) != ""]
    if len(body) < 2 or has_values(body[0]) or not has_values(body[1]):
        return body
    if any(map(is_decorated, cells)):
        return body
    unitless = set(body[0].filled) == {"-"}
    if not header.number or (all(map(MISSING.fullmatch, cells)) and not (cells and unitless)):
        return body
    if all(len(cell) < 40 and _UNIT.fullmatch(cell) for cell in cells):
        notes.append(f"skipped {cite(body[:1])} as a row of units")
        return body[1:]
    if len(valued) == 1 < len(header.filled):
        hint = f", or keep the column as text with --text {as_text(header.at(valued[0]))!r}"
    else:
        hint = ""
    raise ValueError(
        f"{cite(body[:1])} has no numbers, unlike the rows under it. It may be a row of units or "
        f"a second header, or line {header.number} may be a title: keep one line of names{hint}"
    )


def _note_gaps(header: Line, body: list[Line], notes: Notes) -> None:
    gaps = [i for i, line in enumerate(body) if i and line.apart]
    if len(header.filled) == 1 and gaps and not (body[0].apart and len(gaps) == len(body) - 1):
        notes.append(
            f"skipped the empty line above {cite([body[i] for i in gaps])}. In a single column "
            "it may be a missing value"
        )
    elif len(gaps) == 1 and 2 * gaps[0] > len(body):
        notes.append(
            f"read {cite(body[gaps[0] :])} as data, though after an empty line. Remove whatever "
            "is not part of the table"
        )
