"""`jaxocba psa`."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import jaxocba as jo
from examples import side_effects
from jaxocba import cli, tables

X, COSTS, EFFECTS = side_effects.model(np.random.default_rng(0), 500)
COMMAND = "psa x.csv --costs c.csv --effects e.csv --quiet --prices 50000 75000"
POPULATION = "--population 100 --horizon 10 --discount 0.035 --unit-cost 2000"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in zip("xce", (X, COSTS, EFFECTS), strict=True):
        tables.write_csv(
            {k: v.tolist() for k, v in table.items()}, Path(f"{name}.csv"), marked=False
        )


def test_the_command_gives_what_python_does(capsys):
    study = ["--study", f"{side_effects.__file__}:side_effects", "--sizes", "10", "60"]
    assert cli.main([*f"{COMMAND} {POPULATION} --json --group g Pc OR".split(), *study]) == 0
    found = json.loads(capsys.readouterr().out)
    analysis = jo.psa(X, costs=COSTS, effects=EFFECTS, prices=[50_000, 75_000])
    evsi = analysis.evsi(side_effects.side_effects, [10, 60])
    enbs = evsi.enbs(population=100, horizon=10, discount=0.035, unit_cost=2000)
    evppi = analysis.evppi({"g": ["Pc", "OR"]})
    assert [x["evppi_high"] for x in found["evppi"]] == evppi.interval[..., 1].ravel().tolist()
    assert [x["enbs"] for x in found["evsi"]] == enbs.value.ravel().tolist()
    assert [x["icer"] for x in found["icers"]] == [None, analysis.icers()[1].icer]
    assert [(x["option"], x["price"]) for x in found["options"] if x["is_best"]] == [
        ("standard", 50_000),
        ("new", 75_000),
    ]


def test_a_new_report_keeps_the_last_and_text_stays_text(capsys):
    assert (
        cli.main(f"{COMMAND} {POPULATION} --summary 99 Pse --options =a <b> --out out".split()) == 0
    )
    assert "the best for the study is 99" in capsys.readouterr().out
    with open("out/options.csv", encoding="utf-8-sig") as file:
        assert next(csv.DictReader(file))["option"] == "'=a"
    assert "<b>" not in Path("out/report.html").read_text("utf-8")
    assert cli.main(["psa", "x.csv", "--net-benefits", "e.csv", "--quiet", "--out", "out"]) == 0
    assert "On present evidence, new has the highest" in capsys.readouterr().out
    assert not Path("out/evsi.csv").exists()
    assert Path("out/earlier/1/evsi.csv").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--population 5", "also needs --horizon and --discount"),
        (POPULATION, "need --study or --summary"),
        ("--sizes 5", "--study FILE.py:NAME with --sizes"),
        ("--summary many Pse", "begins with the study's size"),
        ("--group g", "and then some columns"),
        ("--where dr", "COLUMN=VALUE"),
        ("--price -1", "at least 0"),
    ],
)
def test_faulty_flags(flags, message, capsys):
    assert cli.main(f"{COMMAND} {flags}".split()) == 2
    error = capsys.readouterr().err
    assert message in error
    assert "--text" not in error


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ([], "c.csv has 499 draws, but x.csv has 500"),
        (["NA,1"], "c.csv, column 'standard' is missing in 1 of the draws, first in draw 7"),
        (["1,£5"], r"'£5'"),
        (["1,"], "c.csv, column 'new' is missing"),
        (["1,#DIV/0!"], "c.csv, column 'new' is missing"),
    ],
)
def test_a_faulty_file_is_named(line, message, capsys):
    lines = Path("c.csv").read_text().splitlines()
    Path("c.csv").write_text("\n".join([*lines[:7], *line, *lines[8:]]))
    assert cli.main(COMMAND.split()) == 2
    error = capsys.readouterr().err
    assert message in error
    assert "--text" not in error
