"""Past results: a user's own tables of runs that were made elsewhere.

A *long* table has a row for each run, with the scenario's columns, the decision's columns and the
output. A *wide* table has a column of outputs for each decision. They become `Samples` in steps:

    table, spelling, rounding
                      Tables as columns, and when two labels or two numbers are the same.
    discovery         For `analyse`, which has no problem yet: the scenarios and decisions in them.
    layout            Which columns name a problem's scenarios and decisions, and each run's cell.
    summaries, copies, dependence, failures
                      Checks for rows of totals, for repeated rows, for rows that are not
                      independent, and for runs that failed. They are heuristics, and mostly end in
                      a caution.
    planned, draws, weighting
                      For `analyse`: which rows it planned itself, whether the others are random
                      draws of the scenario, and so what weight each scenario has.
    runs              Which runs count, and their addresses.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxocba.core.problem import Problem
from jaxocba.core.samples import Samples
from jaxocba.past_results.layout import TableLayout, check_failed_cells, other_outputs
from jaxocba.past_results.runs import samples_of, usable
from jaxocba.past_results.table import tables_of


def imported(
    problem: Problem, results: Any, output: str | None, others: Sequence[str] = ()
) -> Samples:
    """The samples in a user's `results` that apply to `problem`.

    Args:
        results: one or more tables as `analyse` takes them, or `Samples`, or None.
        output: the name of the column of outputs, if the user has given it.
        others: further columns of outputs. The samples then have a column for `output` and one for
            each of these, and a run that lacks any of them has no output.
    """
    if results is None:
        return Samples.of()
    if isinstance(results, Samples):
        return results
    layout = TableLayout(problem, output)
    tables = layout.checked(tables_of(results))
    runs = layout.runs(tables)
    further = other_outputs(tables, others)
    runs = [x._replace(output=None) if np.isnan(further[x.row]).any() else x for x in runs]
    check_failed_cells(problem, runs)
    runs = usable(problem, runs)
    samples = samples_of(problem, runs)
    if not others:
        return samples
    rows = [run.row for run in runs]
    return Samples(samples.addresses, np.column_stack([samples.outputs, further[rows]]))
