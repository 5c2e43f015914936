"""Matching a problem's scenarios or decisions with those that a directory already has.

A directory numbers each row when it first meets it, and the row's seeds follow from that number.
Rows are recognised by their values, so a table may be reordered, extended or cut between runs.
"""

import collections
import json
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxocba.core.designs import Alternative
from jaxocba.storage.changes.digests import described

ProblemRow = dict[str, Any]  # a scenario or a decision, by the names of its columns

_UNMATCHED = -1


class Match(NamedTuple):
    """Where a table's rows are among a directory's.

    Attributes:
        numbers: the directory's number for each row of the table.
        rows: all the directory's rows, with the new ones at the end.
        reweighted: the places in the table of the rows that were known with other weights.
    """

    numbers: np.ndarray
    rows: list[ProblemRow]
    reweighted: list[int]


def rows_of(table: Any, form: Callable[[Any], Any] = described) -> list[ProblemRow]:
    """Each row as a dict of `form(value)` by column. An unnamed column has the name ""."""
    leaves, structure = jax.tree.flatten(table)
    values = zip(*(np.asarray(leaf).tolist() for leaf in leaves), strict=True)
    rows = (jax.tree.unflatten(structure, row) for row in values)
    return [{str(name): form(value) for name, value in _by_name(row).items()} for row in rows]


def _by_name(row: Any) -> Mapping[Any, Any]:
    if isinstance(row, Alternative):
        return row.by_name()
    return row if isinstance(row, Mapping) else {"": row}


def weight_columns(rows: list[ProblemRow], weights: np.ndarray | None) -> set[str]:
    """The names of the columns whose values are the scenarios' `weights`."""
    if weights is None:
        return set()
    values = weights.tolist()
    return {name for name in rows[0] if [row.get(name) for row in rows] == values}


def match(known: list[ProblemRow], rows: list[ProblemRow], weights: Collection[str] = ()) -> Match:
    """Find `rows` among the `known` ones, and number those that are new.

    There are three passes, each for the rows that are still unmatched:

    1. The values are equal. The nth of several equal rows is matched with the nth known one.
    2. The numbers agree to 15 digits, which is what a spreadsheet or R saves.
    3. The rows differ only in the columns `weights`, and the others single the row out.
    """
    numbers = [_UNMATCHED] * len(rows)
    for key in (_key, _rounded_key):
        if _UNMATCHED in numbers:
            _match_by(key, known, rows, numbers)

    merged = list(known)
    reweighted = []
    if weights and _UNMATCHED in numbers:
        known_groups = _groups(known, ignored=weights)
        for values, places in _groups(rows, ignored=weights).items():
            is_unique = values != _key({}) and len(places) == len(known_groups[values]) == 1
            place = places[0]
            if is_unique and numbers[place] == _UNMATCHED:
                numbers[place] = known_groups[values][0]
                merged[numbers[place]] = rows[place]
                reweighted.append(place)

    for place, row in enumerate(rows):
        if numbers[place] == _UNMATCHED:
            numbers[place] = len(merged)
            merged.append(row)
    return Match(np.array(numbers), merged, reweighted)


def _match_by(
    key: Callable[[ProblemRow], str],
    known: list[ProblemRow],
    rows: list[ProblemRow],
    numbers: list[int],
) -> None:
    """Fill in `numbers`: each unmatched row takes the first free known row with the same key."""
    taken = set(numbers)
    free: dict[str, collections.deque[int]] = collections.defaultdict(collections.deque)
    for number, row in enumerate(known):
        if number not in taken:
            free[key(row)].append(number)
    for place, row in enumerate(rows):
        if numbers[place] == _UNMATCHED and (candidates := free.get(key(row))):
            numbers[place] = candidates.popleft()


def _groups(rows: list[ProblemRow], ignored: Collection[str]) -> dict[str, list[int]]:
    """The places of the rows, grouped by their values outside the `ignored` columns."""
    groups = collections.defaultdict(list)
    for place, row in enumerate(rows):
        groups[_key({name: x for name, x in row.items() if name not in ignored})].append(place)
    return groups


def _key(row: ProblemRow) -> str:
    return json.dumps({name: row[name] for name in sorted(row)})


def _rounded_key(row: ProblemRow) -> str:
    rounded = {
        name: described(float(f"{value:.15g}")) if isinstance(value, float) else value
        for name, value in row.items()
    }
    return _key(rounded)
