"""Cost-effectiveness and the value of information, from a probabilistic sensitivity analysis."""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np

from jaxocba import tables, wording
from jaxocba.cli import model, options, reports, table_files
from jaxocba.core import activity
from jaxocba.economics import export, trials
from jaxocba.economics.analysis import PSA, psa
from jaxocba.economics.findings import Findings
from jaxocba.economics.sheets import FromFile

_TABLES = "options", "icers", "evpi", "evppi", "evsi"
_POPULATION = "population", "horizon", "discount"
_COSTS = "fixed_cost", "unit_cost"
_PRICES = 21  # from 0 to twice --price, unless --prices are given
_MOST_LISTED = 20  # inputs and groups in the text


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", metavar="TABLE", help="with a row for each draw, and perhaps the outcomes too")
    for kind in ("costs", "effects", "net-benefits"):
        add(f"--{kind}", nargs="+", metavar="COLUMN", help="a table, or each option's column")
    add("--options", nargs="+", metavar="NAME", help="(default: from the columns' names)")
    add("--where", nargs="+", metavar="COLUMN=VALUE", help="take these rows, as in dr=0.03")
    add("--ignore", nargs="+", metavar="COLUMN", help="the columns to leave out")
    add("--price", type=float, help="the willingness to pay that the report is about")
    add("--prices", nargs="+", type=float, help="for the curves (default: 0 to twice --price)")
    add(
        "--group",
        nargs="+",
        action="append",
        metavar=("NAME", "INPUT"),
        help="also value learning these inputs together",
    )
    add("--currency", help="such as £ or CHF")
    add("--effect-unit", default="QALY", help="of which more is better (default QALY)")
    add("--confidence", type=float, default=0.95, help="(default 0.95)")
    add("--bootstrap", type=int, default=400, help="replicates for the intervals (default 400)")
    add("--seed", type=int, default=0, help="(default 0)")
    add("--out", type=Path, help="a folder for the report and its tables")
    add("--json", action="store_true", help="print the tables as JSON")
    add("--quiet", action="store_true", help="show no progress")
    table_files.add_format(add)
    add = parser.add_argument_group("the value of a study").add_argument
    add("--study", metavar="FILE.py:NAME", help="a function (rng, inputs, size) of its summary")
    add("--sizes", nargs="+", type=int, metavar="SIZE", help="of the study, to simulate")
    add(
        "--summary",
        nargs="+",
        action="append",
        metavar=("SIZE", "COLUMN"),
        help="or the columns that have the summary of a study of this size",
    )
    add("--population", type=float, help="the people whom the decision affects in a year")
    add("--horizon", type=float, help="the years for which the result is of use")
    add("--discount", type=float, help="the yearly rate, such as 0.035")
    add("--fixed-cost", type=float, help="of the study (default 0)")
    add("--unit-cost", type=float, help="for each unit of its size (default 0)")
    parser.set_defaults(text=None)


def run(args: argparse.Namespace) -> str:
    groups, study, scale = _listed(args.group, "--group"), _study(args), _enbs_arguments(args)
    if scale and not study:
        raise ValueError("--population and the study's costs need --study or --summary")
    summaries = [x for part in study.values() for x in part] if isinstance(study, dict) else []
    with activity.shown("analysing the draws", not args.quiet):
        analysis = _analysis(args, ignore=[*(args.ignore or ()), *summaries])
        analysis.cautions = tuple(args.cautions)  # This adds those from reading the files.
        evsi = analysis.evsi(study, args.sizes) if study else None
        enbs = evsi.enbs(**scale) if evsi and scale else None
        found = Findings(analysis, args.price, groups, evsi, enbs, args.currency, args.effect_unit)
    columns = export.tables(found)
    if args.out is not None:
        _write(args, found, columns)
    data = {
        name: [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
        for name, table in columns.items()
    }
    return options.json_or_text(args, data | {"cautions": args.cautions}, _text(found))


def _analysis(args: argparse.Namespace, ignore: list[str]) -> PSA:
    def table(source: str) -> FromFile:
        return FromFile(table_files.read_one(source, None, args, missing=True), source)

    def outcome(values: list[str] | None) -> Any:
        is_file = values and len(values) == 1 and table_files.is_table(values[0])
        return table(values[0]) if values and is_file else values

    prices = args.prices
    if args.price is not None:
        around = np.linspace(0, 2 * trials.amount("--price", args.price), _PRICES).round(8)
        prices = sorted({args.price, *(prices or around[~np.isclose(around, args.price)].tolist())})
    if wrong := [x for x in args.where or () if "=" not in x]:
        raise ValueError(f"--where takes COLUMN=VALUE, not {wrong[0]!r}")
    return psa(
        table(args.inputs),
        costs=outcome(args.costs),
        effects=outcome(args.effects),
        net_benefits=outcome(args.net_benefits),
        prices=prices,
        options=args.options,
        where=dict(x.split("=", 1) for x in args.where or ()),
        ignore=ignore,
        confidence=args.confidence,
        bootstrap=args.bootstrap,
        seed=args.seed,
    )


def _listed(given: list[list[str]] | None, flag: str) -> dict[str, list[str]]:
    """A repeated flag, whose first value names the rest."""
    found = {name: rest for name, *rest in given or ()}
    if len(found) < len(given or ()) or not all(found.values()):
        raise ValueError(f"each {flag} needs a first value of its own, and then some columns")
    return found


def _study(args: argparse.Namespace) -> Any:
    """The study's function, or the columns for each size, which are none without a study."""
    if args.study is None and args.sizes is None:
        columns = _listed(args.summary, "--summary")
        if wrong := [size for size in columns if not size.isdecimal()]:
            raise ValueError(f"--summary begins with the study's size, not {wrong[0]!r}")
        return {int(size): names for size, names in columns.items()}
    if args.summary or args.sizes is None or args.study is None:
        raise ValueError("give --study FILE.py:NAME with --sizes, or else --summary")
    return model.function(args.study, "study", flag="--study ")


def _enbs_arguments(args: argparse.Namespace) -> dict[str, float]:
    """The arguments of `enbs`, which are checked before any work is done."""
    given = {x: value for x in (*_POPULATION, *_COSTS) if (value := getattr(args, x)) is not None}
    if given:
        if absent := [f"--{name}" for name in _POPULATION if name not in given]:
            raise ValueError(f"the net benefit of sampling also needs {' and '.join(absent)}")
        trials.discounted_people(*(given[name] for name in _POPULATION))
    return given


def _write(args: argparse.Namespace, found: Findings, columns: dict[str, Any]) -> None:
    page = args.out / "report.html"
    with activity.shown("writing the report", not args.quiet):
        from jaxocba.economics import report  # Matplotlib is slow to import.

        args.out.mkdir(parents=True, exist_ok=True)
        earlier = reports.keep_earlier(args.out, [page.name, *(f"{x}.csv" for x in _TABLES)])
        for name in _TABLES:
            if name in columns:
                cells = {k: list(map(_cell, v)) for k, v in columns[name].items()}
                tables.write_csv(cells, args.out / f"{name}.csv", marked=True)
            else:
                (args.out / f"{name}.csv").unlink(missing_ok=True)  # It is with the earlier report.
        report.write_html(found, page, reports.as_typed(args))
    kept = f". The last report is now in {earlier}" if earlier else ""
    print(f"Wrote {page} and its tables{kept}", file=sys.stderr)


def _cell(value: Any) -> Any:
    """A value as R, pandas and spreadsheets all read it."""
    if isinstance(value, bool):
        return str(value).upper()
    return "" if value is None else value


def _text(found: Findings) -> str:
    rows = found.options()
    for row in rows:
        row["incremental net benefit"] = "{} ({} to {})".format(*row["incremental net benefit"])
        row["cost-effective"] = row.pop("chance")
    parts = [f"{found.decision()} {found.certainty()}", tables.text(rows), found.information()]
    if ranked := found.ranked():
        name = found.evppi.names
        listed = [{"learned": name[i], "EVPPI": found.ranged(found.evppi, i)} for i in ranked]
        rest = f"\nand {len(listed) - _MOST_LISTED} more" if len(listed) > _MOST_LISTED else ""
        parts.append(tables.text(listed[:_MOST_LISTED]) + rest)
    if found.evsi is not None:
        shown = {"EVSI": found.evsi} | ({"ENBS": found.enbs} if found.enbs else {})
        sizes = [
            {"size": size} | {name: found.ranged(x, i) for name, x in shown.items()}
            for i, size in enumerate(found.evsi.sizes.tolist())
        ]
        parts += [tables.text(sizes), found.study() or ""]
    parts.append(f"The ranges are {found.level} intervals for the error of {found.rows:,} draws.")
    parts.append(found.origins())
    return "\n\n".join(filter(None, [*parts, *wording.cautions(found.analysis.cautions)]))
