"""`jaxocba select`, and the flags for limits and ranges."""

import csv
import json

import pytest

from jaxocba import cli, tables
from tests.selection import support

MODEL = """
from tests.selection.support import model

def built(rng, scenario, decision):
    return model(rng, {"capacity": 1}, scenario, decision)

def price(design):
    return 10 + design["capacity"]

def allowed(design, decision):
    return design["capacity"] != 1 or not decision["overtime"]
"""
QUESTION = "--output cost --best min --threshold 5.5 --quiet"
TABLES = "--scenario-ranges loads.csv --decisions decisions.csv"
SELECT = f"select model.py:model {TABLES} {QUESTION} --at-most 0.15 --budget 300"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxocba.cli.options.use_all_cores", lambda: None)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "loads.csv").write_text("name,distribution,low,high\nload,integer,0,9\n")
    (tmp_path / "capacities.csv").write_text("name,values\ncapacity,0|1|2\n")
    designs = support.DESIGNS | {"name": ["=small", "<b>medium", "large"]}
    for name, table in (("designs", designs), ("decisions", support.DECISIONS)):
        with open(f"{name}.csv", "w", newline="") as file:
            csv.writer(file).writerows([table, *zip(*table.values(), strict=True)])


def printed(capsys, command):
    assert cli.main(command.split()) == 0
    return capsys.readouterr().out


@pytest.mark.slow
def test_a_choice_its_report_and_a_second_question(capsys, tmp_path):
    command = f"{SELECT} --designs designs.csv --cost price --out run"
    text = printed(capsys, command)
    assert text.startswith("Choose capacity = 1, price = 20, name = <b>medium.")
    assert "exceeds 5.5 is 15% or less" in text
    assert "If load > 4: overtime = 1" in text
    first = (tmp_path / "run/report.html").read_text("utf-8")
    assert "<h1>Choose capacity = 1, price = 20, name = &lt;b&gt;medium.</h1>" in first

    found = json.loads(printed(capsys, f"{command} --limit fatigue<=7.5 --json"))
    assert (found["design"], found["decided"], found["reused"]) == (2, True, 300)
    assert found["values"] == pytest.approx([0.3, 0.2, 0], abs=0.03)
    assert (tmp_path / "run/earlier/1/report.html").read_text("utf-8") == first
    with open("run/choice.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert (rows[0]["name"], float(rows[2]["probability"])) == ("'=small", found["probability"])


@pytest.mark.slow
def test_past_runs_alone(capsys, tmp_path):
    tables.write_csv(support.past_runs(), tmp_path / "runs.csv", marked=False)
    columns = "--designs capacity --scenarios load --decisions overtime --cost price"
    text = printed(capsys, f"select --results runs.csv {columns} {QUESTION} --at-most 0.15")
    assert text.startswith("Choose capacity = 1, price = 20.")


@pytest.mark.slow
def test_ranges_with_functions_for_the_cost_and_what_is_feasible(capsys):
    flags = "--design-ranges capacities.csv --cost model.py:price --feasible model.py:allowed"
    found = json.loads(printed(capsys, f"{SELECT} {flags} --json"))
    assert (found["design"], found["cost"]) == (2, [10, 11, 12])


@pytest.mark.slow
def test_an_estimate_within_limits(capsys):
    limits = "--limit fatigue<=7.5 --limit cost>=-1.5"
    text = printed(capsys, f"estimate model.py:built {TABLES} {QUESTION} {limits} --budget 300")
    assert "the chance that the expected cost exceeds 5.5 is 20" in text
    assert "fatigue is at most 7.5 and the expected cost is at least -1.5." in text


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("select", "needs a model or --results, --designs, --scenarios, --decisions, --threshold"),
        (f"{SELECT} --designs designs.csv", "needs --cost"),
        (f"{SELECT} --designs designs.csv --cost name", "cost must be numbers"),
        (f"{SELECT} --designs designs.csv --cost price --limit fatigue", 'like "wait<=10"'),
        (f"{SELECT} --designs designs.csv --cost price --limit a<1 --limit a<2", "twice"),
        (f"{SELECT} --designs designs.csv --cost price --mean", "takes no --threshold"),
        (f"{SELECT} --designs designs.csv --cost model.py:allowed", "allowed failed for"),
        (f"{SELECT} --design-ranges designs.csv --cost price", "needs a"),
        (f"{SELECT} --design-ranges loads.csv many --cost load", "a number of rows"),
        ("estimate put --limit wait<=1", "for your own model"),
    ],
)
def test_refusals(capsys, command, words):
    assert cli.main(command.split()) == 2
    assert words in capsys.readouterr().err
