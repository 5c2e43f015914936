"""Joining the tables of a PSA: each draw's inputs, and its outcomes for each option."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxocba.core.cautions import caution
from jaxocba.economics import cells, names, sheets
from jaxocba.economics.names import COSTS, EFFECTS, NET_BENEFITS
from jaxocba.economics.sheets import Sheet

MOST_OPTIONS = 50
_INCREMENTAL = ["comparator", "intervention"]


class Samples(NamedTuple):
    """A PSA's draws.

    Attributes:
        inputs: each [N], of floats or of categories.
        options: their names.
        outcomes: [m, k, N] the effects and the costs, or only the net benefits.
        others: the columns that were to be ignored, as they were read.
        origins: where each outcome was found, in words.
    """

    inputs: dict[str, np.ndarray]
    options: list[str]
    outcomes: np.ndarray
    others: dict[str, Any]
    origins: dict[str, str]


class _Outcome(NamedTuple):
    """One outcome's columns, each [N], and whether their names mean anything."""

    columns: dict[str, np.ndarray]
    is_named: bool


def joined(
    inputs: Any,
    given: Mapping[str, Any],
    options: Sequence[str] | None,
    where: Mapping[str, Any],
    ignore: Collection[str],
) -> Samples:
    """Read the arguments of `psa`. `given` has its costs and effects, net benefits, or nothing."""
    main = numbered = sheets.read(inputs, "inputs", where)
    everything, taken = {*main.columns, *main.by_option}, {*ignore, *where}
    outcomes, origins, has_results = {}, {}, False
    for kind, source in (given or _found(main, ignore)).items():
        if columns := _own_columns(source, main, kind):
            sheet, has_results = main, True
            taken.update(columns)
        else:
            sheet = sheets.read(source, kind, where).aligned(numbered)
            numbered = numbered if numbered.numbers else sheet
            everything |= {*sheet.columns, *sheet.by_option}
            columns = _columns_of(sheet, kind, {*where, *ignore})
        outcomes[kind] = _outcome(sheet, columns)
        origins[kind] = ", ".join(columns) + ("" if sheet.source == kind else f" in {sheet.source}")
    if unknown := [name for name in (*ignore, *where) if name not in everything]:
        raise ValueError(f"no table has a column {unknown[0]!r} to ignore or to choose rows by")
    if re.search(r"(?i)daly(?!.*avert)", origins.get(EFFECTS, "")):
        caution("more of an effect is taken to be better, so DALYs must be negated or be averted")
    others = {name: main.columns[name] for name in ignore if name in main.columns}
    return Samples(_inputs(main, taken, has_results), *_stacked(outcomes, options), others, origins)


def _inputs(main: Sheet, taken: Collection[str], has_results: bool) -> dict[str, np.ndarray]:
    """The columns that are left. If the table `has_results`, any named like one are dropped."""
    if varying := [name for name in main.by_option if name not in {*taken, *main.columns}]:
        caution(f"{', '.join(varying)} left out, as an input must be the same for every option")
    left = [name for name in main.columns if name not in taken]
    if derived := [name for name in left if has_results and names.is_derived(name)]:
        caution(f"{', '.join(derived)} left out, as results and not inputs. Rename any that is one")
    return {
        name if main.is_named else f"x{name}": cells.values(
            main.columns[name], name, main.source, may_be_text=True
        )
        for name in left
        if name not in derived
    }


def _found(main: Sheet, ignore: Collection[str]) -> dict[str, list[str]]:
    """The outcomes' columns in the one table."""
    if main.by_option:
        found = {x: _long(main, x, ignore) for x in (COSTS, EFFECTS, NET_BENEFITS)}
        kinds = (COSTS, EFFECTS) if found[COSTS] or not found[NET_BENEFITS] else (NET_BENEFITS,)
        return {kind: _only(found[kind], main, kind) for kind in kinds}
    columns = [name for name in main.columns if name not in ignore]
    found = names.in_one_table(columns, main.source)
    taken = [name for group in found.values() for name in group]
    left = [name for name in columns if name not in taken and not names.is_derived(name)]
    patterns = {x.pattern for name in taken if (x := names.heading(name))}
    paired = {name for pair in names.pairs(left) for group in pair.values() for name in group}
    alike = [n for n in left if n in paired or ((x := names.heading(n)) and x.pattern in patterns)]
    if alike:
        caution(
            f"{', '.join(alike)} taken as inputs, since an option needs a cost and an effect that "
            "are named like the others'. If that is wrong, name the outcomes' columns"
        )
    if names.is_increment(taken[0]):
        caution(f"only the increments {', '.join(taken)} were found, so there are two options")
    return found


def _long(sheet: Sheet, kind: str, ignore: Collection[str] = ()) -> list[str]:
    """The columns of a long table that are named just for this outcome, as "qalys" is."""
    found = {name: names.heading(name) for name in sheet.by_option if name not in ignore}
    return [name for name, x in found.items() if x and x.outcome == kind and not x.option]


def _only(found: list[str], sheet: Sheet, kind: str) -> list[str]:
    if len(found) != 1:
        raise ValueError(
            f"{sheet.source} has a row for each draw and option, so it needs one column of {kind}. "
            f"Which that is, of {', '.join(found or sheet.by_option)}, is unclear"
        )
    return found


def _own_columns(source: Any, main: Sheet, kind: str) -> list[str] | None:
    """The columns of the main table that `source` names, or None if it is a table of its own."""
    known = main.by_option if main.by_option else main.columns
    if isinstance(source, str) and (source in known or not os.path.exists(source)):
        source = [source]
    if not (isinstance(source, list | tuple) and all(isinstance(x, str) for x in source)):
        return None
    if unknown := [name for name in source if name not in known]:
        raise ValueError(f"{kind}: {unknown[0]!r} is neither a file nor a column of {main.source}")
    if len(set(source)) < len(source) or not source:
        raise ValueError(f"{kind} must name each option's column once, not {list(source)}")
    return _only(list(source), main, kind) if main.by_option else list(source)


def _columns_of(sheet: Sheet, kind: str, ignore: Collection[str]) -> list[str]:
    """The columns that hold the outcome, in a table of its own."""
    if sheet.by_option:
        return _only(_long(sheet, kind), sheet, kind)
    return [name for name in sheet.columns if name not in ignore]


def _outcome(sheet: Sheet, columns: list[str]) -> _Outcome:
    if sheet.by_option:
        parts = sheet.by_option[columns[0]].items()
        return _Outcome({j: cells.values(x, columns[0], sheet.source) for j, x in parts}, True)
    found = {name: cells.values(sheet.columns[name], name, sheet.source) for name in columns}
    return _Outcome(found, sheet.is_named)


def _stacked(
    outcomes: Mapping[str, _Outcome], options: Sequence[str] | None
) -> tuple[list[str], np.ndarray]:
    """The options' names, and the outcomes [m, k, N]."""
    if NET_BENEFITS in outcomes:
        named, arrays = outcomes[NET_BENEFITS], [list(outcomes[NET_BENEFITS].columns.values())]
    else:
        costs, effects = outcomes[COSTS], outcomes[EFFECTS]
        named = costs if costs.is_named else effects
        arrays = [_in_order(effects, costs, options is not None), list(costs.columns.values())]
    stacked, labels = np.array(arrays), names.options(list(named.columns))
    if not 0 < len(labels) <= MOST_OPTIONS:
        raise ValueError(f"there are {len(labels)} options, and the limit is 2 to {MOST_OPTIONS}")
    if len(labels) == 1:
        if not names.is_increment(next(iter(named.columns))):
            caution("there is one column of outcomes, so it is taken as the gain over a comparator")
        stacked, labels = np.concatenate([np.zeros_like(stacked), stacked], axis=1), _INCREMENTAL
    if options is None:
        return [f"option {x}" if x.isdecimal() else x for x in labels], stacked
    options = [options] if isinstance(options, str) else list(map(str, options))
    if len(set(options)) != len(labels) or len(options) != len(labels):
        raise ValueError(f"options needs {len(labels)} different names, for {', '.join(labels)}")
    if _is_any_moved(options, labels):
        raise ValueError(f"options must be in the order of the columns: {', '.join(labels)}")
    return options, stacked


def _in_order(effects: _Outcome, costs: _Outcome, may_go_by_position: bool) -> list[np.ndarray]:
    """The columns of effects, in the order of the options that have the costs."""
    both = f"the costs have {', '.join(costs.columns)}; the effects, {', '.join(effects.columns)}"
    columns = list(effects.columns.values())
    if len(columns) != len(costs.columns):
        raise ValueError(f"there are different numbers of options: {both}")
    if not (costs.is_named and effects.is_named):
        return columns
    if (order := names.matched(list(costs.columns), list(effects.columns))) is not None:
        return [columns[j] for j in order]
    is_moved = _is_any_moved(*(names.options(list(x.columns)) for x in (costs, effects)))
    if is_moved or not may_go_by_position:
        remedy = "Rename them" if is_moved else "If their order is the same, name them in `options`"
        raise ValueError(f"the options do not match: {both}. {remedy}")
    return columns


def _is_any_moved(first: Sequence[str], second: Sequence[str]) -> bool:
    """Whether the two lists have some name in different places."""
    first, second = (list(map(names.simplified, x)) for x in (first, second))
    return any(a != b and a in second for a, b in zip(first, second, strict=True))
