"""Where tables of past runs have the scenarios, the decisions and the output of a problem."""

import numbers
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jaxocba.core import columns, recorded
from jaxocba.core.cautions import caution
from jaxocba.core.checks import LARGEST_OUTPUT
from jaxocba.core.features import is_blank
from jaxocba.core.problem import Problem
from jaxocba.core.sampler import Sampled
from jaxocba.past_results.copies import without_copies
from jaxocba.past_results.dependence import check_independence
from jaxocba.past_results.failures import check_status
from jaxocba.past_results.runs import PastRun, check_shared_seeds
from jaxocba.past_results.spelling import headed, key, keys, respelled, without_empty_rows
from jaxocba.past_results.summaries import check_summaries, without_summaries
from jaxocba.past_results.table import OUTPUT, SEED, Table, names_a_seed, size
from jaxocba.storage.row_numbers import rows_of, weight_columns


class TableLayout:
    """Reads tables, long or wide, as runs of one problem, by the columns that they share with it.

    Args:
        output: the name of the column of outputs, if the user has given it.
    """

    def __init__(self, problem: Problem, output: str | None) -> None:
        if isinstance(problem.scenarios, Sampled):
            raise ValueError(
                "past results need a list of scenarios: a sampler draws its own, so none would "
                "apply"
            )
        self._scenarios = Labels("scenario", problem.scenarios, problem.weights)
        self._decisions = Labels("decision", problem.decisions)
        self._headings = self._decisions.names() or []  # They head a wide table's outputs.
        self._output = output
        self._is_deterministic = bool(np.all(problem.deterministic))

    def checked(self, tables: list[Table]) -> list[Table]:
        """The tables in the problem's spelling and without copies, after checking their rows."""
        tables = list(map(self._spelled, tables))
        labels = {name for table in tables for name in self.labels(table)}
        outputs = {name for table in tables for name in self.outputs(table)}
        if not self._is_deterministic:  # Otherwise separate runs are equal too.
            tables = without_copies(tables, labels, outputs)
        for table in tables:
            check_summaries(table)
            check_independence(table, self.labels(table), self.outputs(table))
            check_status(table, self.labels(table), self.outputs(table))
            for name in table:
                if names_a_seed(name) and name not in (SEED, *labels, *outputs):
                    self._check_other_seeds(table, name)
        return tables

    def runs(self, tables: list[Table]) -> list[PastRun]:
        """The runs in `checked` tables. Those in one row of a wide table are of one draw."""
        runs: list[PastRun] = []
        start = 0
        for table in tables:
            count, is_wide = size(table), self._is_wide(table)
            rows = range(start, start + count)
            scenarios = self._scenarios.find(table)
            seeds = [None if is_blank(x) else key(x) for x in table.get(SEED, [None] * count)]
            draws = rows if is_wide else [None] * count
            for name in self.outputs(table):
                if is_wide:
                    decisions = [self._headings.index(name)] * count
                else:
                    decisions = self._decisions.find(table)
                runs += map(PastRun, scenarios, decisions, seeds, table[name], rows, draws)
            start += count
        return runs

    def labels(self, table: Table) -> list[str]:
        """The columns that show a row's scenario, and in a long table its decision."""
        names = self._scenarios.shared(table)
        return names if self._is_wide(table) else names + self._decisions.shared(table)

    def outputs(self, table: Table) -> list[str]:
        """The columns of outputs: one, or in a wide table one for each decision that it has."""
        if self._is_wide(table):
            return [name for name in self._headings if name in table]
        others = {*self._scenarios.columns, *self._decisions.columns, "scenario", "decision"}
        return [_output_column(table, others, self._output)]

    def _is_wide(self, table: Table) -> bool:
        names_decisions = table.keys() & self._decisions.columns
        return any(name in table for name in self._headings) and not names_decisions

    def _spelled(self, table: Table) -> Table:
        """The table with the problem's spelling of names and labels, and numbers as outputs."""
        names = [*self._scenarios.columns, *self._decisions.columns, self._output or OUTPUT, SEED]
        table = headed(table, names)
        if not table.keys() & self._decisions.columns:
            table = headed(table, names, alike=self._headings)
        labels, outputs = self.labels(table), self.outputs(table)
        if labels:
            table = without_empty_rows(table, [*labels, *outputs])
        table = without_summaries(table, [*labels, *outputs])
        known = self._scenarios.known | self._decisions.known
        table = table | {name: respelled(name, table[name], known[name]) for name in labels}
        return table | {name: _numbers(name, table[name]) for name in outputs}

    def _check_other_seeds(self, table: Table, name: str) -> None:
        """Check a column such as `random_seed` for seeds that many scenarios share.

        If its values repeat within a cell, it has the seed of a whole experiment, and is let be.
        """
        seeds = list(map(key, table[name]))
        if len({*keys({x: table[x] for x in [*self.labels(table), name]})}) == len(seeds):
            check_shared_seeds({*zip(seeds, self._scenarios.find(table), strict=True)})


class Labels:
    """How a table of runs names the rows of one axis of a problem.

    Args:
        axis: "scenario" or "decision".
        table: the problem's scenarios or decisions.
        weights: the scenarios' weights. A column that holds them is no label.

    Attributes:
        columns: the labels. If those do not tell the rows apart, the rows' numbers come first.
    """

    def __init__(self, axis: str, table: Any, weights: Any = None) -> None:
        rows = rows_of(table, lambda value: value)
        self._axis = axis
        self._size = len(rows)
        names = dict.fromkeys(name for row in rows for name in row)
        if isinstance(table, dict) and {*table} == {*names}:
            names = dict.fromkeys(table)  # Keep the user's order.
        self.columns: Table = {name or axis: [row.get(name) for row in rows] for name in names}
        has_weights = weights is not None and len(names) > 1
        self._weight_columns = weight_columns(rows_of(table), weights) if has_weights else set()
        if len({*keys(self.columns)}) < len(rows) and axis not in self.columns:
            self.columns = {axis: list(range(len(rows))), **self.columns}

    def names(self) -> list[str] | None:
        """A name for each row, if the first column has them. They head a wide table's columns."""
        first = [str(value) for value in next(iter(self.columns.values()), ())]
        return first if len({*first}) == self._size else None

    @property
    def known(self) -> Table:
        """The `columns`, and under the axis's name the rows' numbers, if that name is free."""
        return {self._axis: list(range(self._size))} | self.columns

    def shared(self, table: Table) -> list[str]:
        """The columns by which a table of runs names the rows."""
        shared = [name for name in self.known if name in table and name not in self._weight_columns]
        if self._axis not in self.columns and shared != [self._axis]:
            # A column of the axis's name may hold mere labels, so the others are trusted over it.
            shared = [name for name in shared if name != self._axis]
        if not shared and self._size > 1:
            raise ValueError(
                f"the results have no column that names the {self._axis}s, such as "
                f"{', '.join(self.columns)}: they have {', '.join(table)}"
            )
        return shared

    def find(self, table: Table) -> list[int]:
        """For each row of a table of runs, its row of the axis, or -1 if there is none."""
        shared, known = self.shared(table), self.known
        if not shared:
            return [0] * size(table)
        places = {found: i for i, found in enumerate(keys({name: known[name] for name in shared}))}
        if len(places) < self._size:
            raise ValueError(
                f"the results' columns {', '.join(shared)} do not tell the {self._axis}s apart, "
                f"which have {', '.join(self.columns)}"
            )
        return [places.get(found, -1) for found in keys({name: table[name] for name in shared})]


def check_failed_cells(problem: Problem, runs: list[PastRun]) -> None:
    """Warn of the cells in which every run failed, so that nothing shows their means."""
    failed = dict.fromkeys(run.cell for run in runs if run.applies_to(problem))
    for run in runs:
        if not is_blank(run.output):
            failed.pop(run.cell, None)
    if failed:
        i, j = next(iter(failed))
        scenario = Labels("scenario", problem.scenarios).columns.items()
        where = ", ".join(f"{name} = {columns.shown(values[i])}" for name, values in scenario)
        caution(
            f"no run has an output in {len(failed):,} of the pairs of a scenario and a decision, "
            f"such as {where:.200} with {columns.labels(problem.decisions)[j]}. They are taken to "
            "be possible, and like the others. If their runs all failed, they may not be"
        )


def other_outputs(tables: list[Table], names: Sequence[str]) -> np.ndarray:
    """[rows, names] these columns of all the tables, with NaN for a blank."""
    blocks = [np.zeros((0, len(names)))]
    for table in tables:
        blocks.append(np.zeros((size(table), len(names))))
        for place, name in enumerate(names):
            if name not in table:
                raise ValueError(f"the results have no column {name!r}, only {', '.join(table)}")
            values = _numbers(name, table[name])
            blocks[-1][:, place] = [np.nan if is_blank(x) else x for x in values]
    return np.concatenate(blocks)


def _output_column(table: Table, others: Collection[str], output: str | None) -> str:
    """The column named `output`, or else "output", or else the only one besides the `others`."""
    spare = [name for name in table if name not in others and name != SEED]
    name = output or OUTPUT
    if name in table:
        return name
    if not output and len(spare) == 1:
        return spare[0]
    lacks = f"have no column {output!r}" if output else "do not show which column is the output"
    raise ValueError(f"the results {lacks}: name one of {', '.join(spare or table)} as the output")


def _numbers(name: str, column: list[Any]) -> list[Any]:
    """The values of a column of outputs, each of which must be a finite number or a blank."""
    values = recorded.used(column)
    for place, x in enumerate(values):
        if is_blank(x):
            continue
        if not (isinstance(x, numbers.Real | np.bool_) and abs(float(x)) < LARGEST_OUTPUT):
            raise ValueError(f"row {place + 1} of the results has {x!r:.80} as {name!r}")
    return values
