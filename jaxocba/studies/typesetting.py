"""A table of numbers with standard errors, as plain text, HTML or LaTeX."""

import math
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

from jaxocba.studies.study import MeanWithError

_MOST_DECIMALS = 8
_LATEX = str.maketrans(
    {x: f"\\{x}" for x in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "\n": " "}  # A line break would take [ or * as its own.
)


class Block(NamedTuple):
    """Some rows under a title. `rows` has the entries of each, by its label."""

    title: str
    rows: dict[str, list[MeanWithError]]


def text(heads: Sequence[str], blocks: Sequence[Block]) -> str:
    """In aligned columns. It is ASCII but for the labels, so that any terminal can print it."""
    table = [[["", *heads], *_entries(block)] for block in blocks]
    table = [[[x.replace("±", "+-") for x in row] for row in rows] for rows in table]
    columns = zip(*(row for rows in table for row in rows), strict=True)
    widths = [max(map(len, column)) for column in columns]
    parts = []
    for block, rows in zip(blocks, table, strict=True):
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        parts.append("\n".join([block.title.replace("±", "+-"), *lines]))
    return "\n\n".join(parts)


def html(heads: Sequence[str], blocks: Sequence[Block]) -> str:
    """As a `table` element, for a notebook."""

    def row(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(x)}</{tag}>' for x in cells)}</tr>"

    lines = [row("th", ["", *heads])]
    for block in blocks:
        title = f'<th colspan="{len(heads) + 1}" style="text-align:left">{escape(block.title)}</th>'
        lines += [f"<tr>{title}</tr>", *(row("td", cells) for cells in _entries(block))]
    return "\n".join(["<table>", *lines, "</table>"])


def latex(heads: Sequence[str], blocks: Sequence[Block]) -> str:
    """As a `tabular` with the rules of `booktabs`."""

    def number(entry: str) -> str:
        return "$" + entry.replace("±", r"\pm").replace("inf", r"\infty") + "$"

    lines = [rf"\begin{{tabular}}{{l{'r' * len(heads)}}}", r"\toprule"]
    lines.append(" & ".join(["Policy", *heads]) + r" \\")
    for block in blocks:
        title = rf"\emph{{{block.title.translate(_LATEX)}}}"
        lines += [r"\midrule", rf"\multicolumn{{{len(heads) + 1}}}{{l}}{{{title}}} \\"]
        for label, *entries in _entries(block):
            lines.append(" & ".join([label.translate(_LATEX), *map(number, entries)]) + r" \\")
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _entries(block: Block) -> list[list[str]]:
    return [[str(label), *map(_with_error, row)] for label, row in block.rows.items()]


def _with_error(entry: MeanWithError) -> str:
    """The error to two significant digits, and the value to the same decimal place."""
    value, error = map(float, entry)
    if math.isnan(value):
        return "-"
    if math.isinf(value) or math.isnan(error):
        return f"{value:.3g}"
    if error in (0, math.inf):
        return f"{value:.3g} ± {error:.0f}"
    decimals = min(max(1 - math.floor(math.log10(error)), 0), _MOST_DECIMALS)
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
