"""Random tables, as several programs save them."""

import csv
import io
import random
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import openpyxl
import pandas as pd

from jaxocba.reading import read_table

Table = dict[str, list[Any]]

NAMES = ["rate", "cost", "x1", "beds", "größe", "n", "a.b", "p_2", "site", "load", "id"]
PHRASES = ["unit cost", "rate (%)", "cost, net"]
WORDS = ["Oslo", "Zürich", "low", "high", "base", "A1", "東京", "x_2", "wet", "dry", "O'Hare"]
AWKWARD = ["New York", "a, b", "a;b", 'say "no"', "a|b", "Plant 2", "no. 5", "C#", "2024-01-05"]
MARKS = [(",", "."), (";", ","), ("\t", ".")]  # between cells, and decimal


class Case(NamedTuple):
    dialect: str
    data: bytes
    table: Table
    options: dict[str, Any]
    delimiter: str | None = None  # where there is just one


def random_table(rng: random.Random, *, numeric: bool = False) -> Table:
    kinds: list[Callable[[], Any]] = [
        lambda: rng.randint(0, 9),
        lambda: rng.randint(-999, 99_999),
        lambda: rng.randint(100, 999),
        lambda: round(rng.uniform(-5, 5), 2),
        lambda: float(rng.randint(0, 70_000)),
        lambda: float(f"{rng.gauss(0, 1) * 10 ** rng.randint(-4, 6):.5g}"),
    ]
    if not numeric:
        kinds += [
            lambda: rng.random() < 0.5,
            lambda: rng.choice(WORDS),
            lambda: rng.choice(WORDS),
            lambda: rng.choice(WORDS + AWKWARD),
        ]
    pool = NAMES if numeric or rng.random() < 0.7 else NAMES + PHRASES
    rows, names = rng.choice([1, 2, 2, 3, 4, 7, 12]), rng.sample(pool, rng.randint(1, 5))
    chosen = {name: rng.choice(kinds) for name in names}
    return {name: [kind() for _ in range(rows)] for name, kind in chosen.items()}


def _rows(table: Table) -> list[list[Any]]:
    return [list(table), *map(list, zip(*table.values(), strict=True))]


def _cell(value: Any, mark: str) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    return repr(value).replace(".", mark) if isinstance(value, float) else str(value)


def _surrounded(rng: random.Random, table: Table) -> list[list[Any]]:
    """The table's rows, and what people put around them."""
    rows, columns = _rows(table), list(table.values())
    numeric = [type(column[0]) in (int, float) for column in columns]
    if len(columns) == 1 or not any(numeric):
        return rows
    if type(columns[0][0]) is str and rng.random() < 0.4:
        for label, divisor in [("Total", 1), ("Average", len(columns[0]))][: rng.randint(1, 2)]:
            sums = [
                round(sum(column) / divisor, 10) if summed else ""
                for column, summed in zip(columns, numeric, strict=True)
            ]
            rows.append([label, *sums[1:]])
    if rng.random() < 0.2:
        rows += [[]] * rng.randint(0, 1) + [["Source: the survey of 2024"]]
    if rng.random() < 0.3:
        rows[:0] = [[rng.choice(["Plan", "Scenarios, by site", "Run 12"])]] + [[]] * rng.randint(
            0, 1
        )
    return rows


def spreadsheet(rng: random.Random) -> Case:
    table = random_table(rng)
    delimiter, mark = rng.choice([*MARKS, (";", "."), ("\t", ","), ("|", "."), (",", ",")])
    text, padded = io.StringIO(), rng.random() < 0.5
    quoting = rng.choice([csv.QUOTE_MINIMAL] * 3 + [csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting)  # type: ignore[arg-type]
    for row in _surrounded(rng, table):
        writer.writerow(
            [_cell(value, mark) for value in row] + [""] * (len(table) - len(row)) * padded
        )
    ended = text.getvalue().replace("\r\n", rng.choice(["\n", "\r\n", "\r"]))
    data = ended.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16"]))
    return Case("spreadsheet", data, table, {}, delimiter)


def xlsx(rng: random.Random) -> Case:
    table, book, data = random_table(rng), openpyxl.Workbook(), io.BytesIO()
    top, left = rng.randint(1, 3), rng.randint(1, 2)
    for i, row in enumerate(_surrounded(rng, table), top):
        for j, value in enumerate(row, left):
            cell = book.active.cell(i, j, None if value == "" else value)
            cell.number_format = "0.00" if isinstance(value, float) else "General"
    book.save(data)
    return Case("xlsx", data.getvalue(), table, {})


def r(rng: random.Random) -> Case:
    """As write.csv, write.csv2 and write.table are documented to write."""
    table = random_table(rng)
    delimiter, mark, short = rng.choice(
        [(",", ".", False), (";", ",", False), *((d, ".", True) for d in " \t,"), (" ", ",", True)]
    )
    header, *rows = _rows(table)
    if rng.random() < 0.7:
        labels = rng.choice([range(1, 99), sorted(rng.sample(range(1, 50), len(rows)))])
        prefix = rng.choice(["", "", "run"])
        rows = [[f"{prefix}{label}", *row] for label, row in zip(labels, rows, strict=False)]
        header = header if short else ["", *header]
    # Without quotes, one column under row names, or words alone, could be read in two ways.
    plain = not any({*row} & {*PHRASES, *AWKWARD} for row in [header, *rows])
    clear = len(table) > 1 and any(type(column[0]) is not str for column in table.values())
    bare = short and plain and clear and rng.random() < 0.2
    escaped = '\\"' if short else '""'

    def written(value: Any) -> str:
        if bare or type(value) is not str:  # quote=FALSE
            return _cell(value, mark)
        return '"' + value.replace('"', escaped) + '"'

    text = "".join(delimiter.join(map(written, row)) + "\n" for row in [header, *rows])
    return Case("R", text.encode(), table, {}, delimiter)


def pandas(rng: random.Random) -> Case:
    table = random_table(rng)
    frame, index = pd.DataFrame(table), rng.random() < 0.7
    if index and rng.random() < 0.5:
        frame.index = pd.Index(rng.sample(range(200), len(frame)))
    if index and rng.random() < 0.3:
        frame.index.name, table = "key", {"key": frame.index.tolist(), **table}
    if rng.random() < 0.5:
        text = frame.to_string(index=index, float_format=lambda x: repr(float(x)))
        return Case("to_string", text.encode(), table, {})
    delimiter, mark = rng.choice([*MARKS, (" ", ".")])
    text = frame.to_csv(index=index, sep=delimiter, decimal=mark)
    return Case("to_csv", text.encode(), table, {}, delimiter)


def savetxt(rng: random.Random) -> Case:
    table = {k: list(map(float, v)) for k, v in random_table(rng, numeric=True).items()}
    delimiter, data, named = rng.choice(" ,\t"), io.StringIO(), rng.random() < 0.6
    header = rng.choice(["", "Morris sample\n"]) + rng.choice([delimiter, " "]).join(table)
    form = rng.choice(["%.18e", "%.8e", "%s", "%16.8e"])
    np.savetxt(data, np.array(_rows(table)[1:]), form, delimiter, header=header if named else "")
    options = {} if named else {"names": list(table)}
    return Case("savetxt", data.getvalue().encode(), table, options, delimiter)


def markdown(rng: random.Random) -> Case:
    table = random_table(rng)
    rows = [[_cell(value, ".").replace("|", "\\|") for value in row] for row in _rows(table)]
    rows.insert(1, [rng.choice(["---", ":---", "---:"]) for _ in table])
    form = "| {} |\n" if len(table) == 1 or rng.random() < 0.7 else "{}\n"
    text = "".join(form.format(" | ".join(row)) for row in rows)
    text = rng.choice(["{}", "```\n{}```\n", "Here it is, as asked:\n\n```md\n{}```"]).format(text)
    return Case("markdown", text.encode(), table, {})


WRITERS = (spreadsheet, xlsx, r, pandas, savetxt, markdown)


def random_case(seed: int) -> Case:
    rng = random.Random(seed)
    return rng.choices(WRITERS, [12, 1, 8, 8, 4, 2])[0](rng)


def damaged(seed: int) -> Case:
    """A case with bytes cut out, repeated or put in."""
    case, rng = random_case(seed), random.Random(-seed - 1)
    data = case.data
    scraps = ['"', "\n", "#", "# ", ",", ";", " ", "\t", "|", "```\n", "Total", "e999", '""', "-"]
    for _ in range(rng.randint(1, 4)):
        i, j = sorted(rng.randrange(len(data) + 1) for _ in range(2))
        scrap = rng.choice(scraps).encode()
        edits = [data[:i] + data[j:], data[:j] + data[i:], *[data[:i] + scrap + data[i:]] * 3]
        data = rng.choice(edits)
    return case._replace(data=data)


def outcome(case: Case, path: Path) -> str:
    """How the case reads back: equal in values and types, refused, warned of, or wrong."""
    path.write_bytes(case.data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = read_table(path, **case.options)
        except ValueError:
            return "refused"
    return "equal" if repr(table) == repr(case.table) else "warned" if caught else "wrong"
