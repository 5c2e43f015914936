"""Tables copied from Markdown, with their fences, bars and rules."""

import io
import re
from collections.abc import Iterator

from jaxocba.reading.lines import Line, Notes, trimmed

_FENCE = re.compile(r"^ {0,3}(```+|~~~+) ?[\w+-]* *$", re.MULTILINE)
_RULE = re.compile(r"(?=.*[-=])(?=.*[|+])[-=:|+ \t]+")
_EMPHASIS = re.compile(r"(\*\*|`)([^*`]+)\1")


def unfenced(text: str, notes: Notes) -> str:
    """What stands within a code fence, on the same lines, or all the text if there is none."""
    fences = list(_FENCE.finditer(text)) if "```" in text or "~~~" in text else []
    if not fences or text.count('"', 0, fences[0].start()) % 2:  # within a quoted cell
        return text
    if len(fences) > 2:
        raise ValueError("there are several Markdown fences: keep one table in the file")
    start, end = fences[0].end(), fences[1].start() if fences[1:] else len(text)
    before, after = text[: fences[0].start()], text[fences[1].end() :] if fences[1:] else ""
    if not text[start:end].strip():  # only the closing fence was copied
        return before
    if before.strip() or after.strip():
        notes.append("skipped the text outside the Markdown fence")
    return "\n" * before.count("\n") + text[start:end]


def is_table(text: str) -> bool:
    """Whether the first line with a bar in it has a rule under it."""
    bar = text.find("|")
    if bar < 0 or text.count('"', 0, bar) % 2:
        return False
    under = text[bar : bar + 1_000_000].split("\n", 2)[1:2]
    return bool(under and _RULE.fullmatch(under[0]) and re.search("--|==|:-|-:|^[|]", under[0]))


def rows(text: str) -> Iterator[Line]:
    barred = 0
    for number, raw in enumerate(io.StringIO(text), 1):
        line = trimmed(raw)
        if _RULE.fullmatch(line) and (barred < 2 or re.search("---|===|:-|-:", line)):
            if barred > 1 and line.startswith("|") and "+" not in line:
                raise ValueError(f"line {number} begins a second table: keep one in the file")
            barred += barred == 1
            continue
        barred += "|" in line
        cells = re.split(r"(?<!\\)\|", line.removeprefix("|"))
        yield Line(number, [_plain(cell.strip().replace("\\|", "|")) for cell in cells])


def _plain(cell: str) -> str:
    return found[2] if (found := _EMPHASIS.fullmatch(cell)) else cell
