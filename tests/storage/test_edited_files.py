"""Lines that were moved or copied, and tables that were saved in another form."""

import json
import shutil

import numpy as np
import pytest

import jaxocba as jo
from jaxocba.storage.row_numbers import rows_of
from jaxocba.storage.similar_rows import resemblances
from tests.support.families import KEY, assert_same
from tests.support.hosted import LOADS, Clinic, on_a_clock, run

pytestmark = pytest.mark.filterwarnings("ignore:the code or data")
slow = pytest.mark.slow


def rewrite(folder, change):
    header, *lines = (folder / "samples.csv").read_text().splitlines(True)
    (folder / "samples.csv").write_text("".join([header, *change(lines)]))


def drop_tally(folder):
    """Leave the directory as a release would have written it."""
    manifest = json.loads((folder / "run.json").read_text())
    del manifest["tally"]
    (folder / "run.json").write_text(json.dumps(manifest))


def column(number):
    return lambda line: float(line.split(",")[number])


KINDS = {
    "serial": lambda c: (c.problem(), {}),
    "batches": lambda c: (c.problem(batch=64), {}),
    "rolling": lambda c: (c.problem(rolling=True, batch=16), {}),
    "surrogate": lambda c: (c.problem(), {"policy": "surrogate"}),
    "paired": lambda c: (c.problem(batch=8).replace(paired="seed"), {}),
}
ORDERS = {
    "by output": lambda lines: sorted(lines, key=column(3), reverse=True),
    "by another output": lambda lines: sorted(lines, key=column(4)),
    "by scenario": lambda lines: sorted(lines, key=column(0)),
    "as text": sorted,
    "reversed": lambda lines: lines[::-1],
}
# Without a tally. These orders select no sample by its output, and the manual states the limit.
MAY_GO_UNNOTICED = {
    ("rolling", "by scenario"),
    ("surrogate", "by scenario"),
    ("surrogate", "as text"),
    ("paired", "by scenario"),
    ("paired", "as text"),
}


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_calls_may_end_in_any_order_but_a_sorted_file_is_used_whole(kind, tmp_path, recwarn):
    clinic, durations = Clinic(), np.random.default_rng(0)
    problem, options = KINDS[kind](clinic)

    def call(request):
        rng = np.random.default_rng(request.seed)
        return clinic.model(rng, request.scenario, request.decision), durations.lognormal(0, 2)

    original = tmp_path / "original"
    with jo.Session(problem, key=KEY, budget=600, directory=original, **options) as session:
        on_a_clock(session, call, workers=200)
        first = session.result()

    for has_tally in (True, False):
        if not has_tally:
            drop_tally(original)
        again = run(problem, original, 600, **options)
        assert_same(again, first)
        assert not [x for x in again.cautions if "not in the order" in x]
        results = []
        for name, order in ORDERS.items():
            if not has_tally and (kind, name) in MAY_GO_UNNOTICED:
                continue
            folder = shutil.copytree(original, tmp_path / f"{name} {has_tally}")
            rewrite(folder, order)
            budget = 600 if kind == "rolling" else 300  # A rolling run is never cut short.
            results.append(run(problem, folder, budget, **options))
            assert results[-1].reused == 600, name
            assert any("not in the order" in x for x in results[-1].cautions), name
            assert_same(results[-1], results[0])
    assert len(clinic.calls) == 600


@slow
@pytest.mark.filterwarnings("ignore:the lines of")
def test_a_sorted_file_is_extended_and_its_answer_keeps_the_caution(tmp_path):
    clinic = Clinic()
    run(clinic.problem(), tmp_path)
    rewrite(tmp_path, lambda lines: [*lines[:-2], lines[-1], lines[-2]])
    longer = run(clinic.problem(), tmp_path, 400)
    again = run(clinic.problem(), tmp_path, 400)
    assert_same(again, longer)
    assert len(again.cautions) == 1
    assert again.cautions == longer.cautions
    clinic.assert_uses_all(clinic.problem(), run(clinic.problem(), tmp_path, 200))
    assert len(clinic.calls) == 400


@slow
def test_copies_of_lines_neither_hide_a_loss_nor_count_as_one(tmp_path):
    clinic = Clinic()
    run(clinic.problem(), tmp_path)
    rewrite(tmp_path, lambda lines: lines * 2)
    longer = run(clinic.problem(), tmp_path, 400)
    rewrite(tmp_path, dict.fromkeys)
    again = run(clinic.problem(), tmp_path, 400)
    assert_same(again, longer)
    assert not again.cautions
    rewrite(tmp_path, lambda lines: lines[:200] * 2)
    with pytest.raises(ValueError, match="200 lines are missing"):
        run(clinic.problem(), tmp_path, 400)
    assert len(clinic.calls) == 400


X = np.arange(8) + 1 / 3
NAMES = list("abcdefgh")
UNIFORM = np.random.default_rng(0).uniform(0, 8, (2, 1000))
TABLES = {  # the stored table, the new one, and the cause
    "9 digits": ({"x": X}, {"x": X.round(9)}, "rounding"),
    "2 decimals": ({"x": X}, {"x": X.round(2)}, "rounding"),
    "more digits": ({"x": X.round(4)}, {"x": X}, "rounding"),
    "float32": ({"x": X}, {"x": np.float32(X)}, "rounding"),
    "float32 as text": ({"x": X}, {"x": [float(str(x)) for x in np.float32(X)]}, "rounding"),
    "vectors": (np.c_[X, X], np.float32(np.c_[X, X]), "rounding"),
    "added": ({"x": X}, {"x": X, "notes": NAMES}, "the added column 'notes'"),
    "removed": ({"x": X, "notes": NAMES}, {"x": X}, "the removed column 'notes'"),
    "renamed": ({"x": X}, {"y": X}, "the column 'x', now named 'y'"),
    "shifted": ({"x": np.arange(100)}, {"x": np.arange(100) + 0.25}, None),
    "next numbers": ({"x": [10**8]}, {"x": [10**8 + 1]}, None),
    "edited": ({"x": [0.25, 4.3]}, {"x": [0.3, 4.0]}, None),
    "other labels": ({"x": X, "y": NAMES}, {"x": X.round(9), "y": NAMES[::-1]}, None),
    "other draws": ({"x": UNIFORM[0]}, {"x": UNIFORM[1]}, None),
    "a grid for draws": ({"x": UNIFORM[0]}, {"x": np.arange(80) / 10}, None),
    "another factor": ({"x": X, "z": [1] * 8}, {"y": X + 50, "z": [1] * 8}, None),
}


@pytest.mark.parametrize("name", TABLES)
def test_which_rows_resemble_stored_ones(name):
    before, now, cause = TABLES[name]
    stored, new = (rows_of(jo.Problem(jo.host(), x, [0], 0).scenarios) for x in (before, now))
    found = [x.cause for x in resemblances(dict(enumerate(stored)), new)]
    assert found == ([cause] if cause else [])


@slow
@pytest.mark.filterwarnings("ignore:none of the")
def test_a_table_in_another_form_stops_the_run_until_it_is_told_to_pay(tmp_path):
    clinic, loads = Clinic(), [*X[:7], 7.0]
    run(clinic.problem(loads), tmp_path)
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    rounded = [round(x, 9) for x in loads]
    with pytest.raises(ValueError, match=r"only by rounding: it has 0\.3333333333333333, .*redraw"):
        run(clinic.problem(rounded, replay=True), tmp_path)
    with pytest.raises(ValueError, match="of decisions that differ"):
        run(clinic.problem(loads, (0, 0.5 + 1e-9)), tmp_path)
    assert len(clinic.calls) == 300
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before
    assert run(clinic.problem(rounded, redraw=True), tmp_path).reused < 50
    for table in (rounded, loads):
        assert run(clinic.problem(table), tmp_path).reused == 300
    assert run(clinic.problem([x + 0.5 for x in LOADS]), tmp_path).reused == 0
