"""The layouts in which a PSA is saved all give the same draws, and faults are named."""

import csv
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxocba as jo

X, COST, EFFECT = np.random.default_rng(0).random((3, 6, 2)).round(6)
INPUTS = {"p": X[:, 0], "cost_drug": X[:, 1]}


def named(values, *names):
    return dict(zip(names, values.T, strict=True))


def long(values, name, **constant):
    rows = [(i + 1, j + 1, values[i, j]) for j in range(2) for i in reversed(range(6))]
    return pd.DataFrame(rows, columns=["sample", "strategy_id", name]).assign(**constant)


def as_r_writes(table, path):
    """`write.csv`, with its quotes and its row names."""
    frame = pd.DataFrame(table)
    frame.index = [str(i + 1) for i in range(len(frame))]
    frame.to_csv(path, quoting=csv.QUOTE_NONNUMERIC)
    return path


def assert_read(analysis, options):
    assert analysis.options == options
    np.testing.assert_equal(analysis.inputs, INPUTS)
    np.testing.assert_array_equal(analysis._samples.outcomes, [EFFECT.T, COST.T])


NUMBERED = ["option 1", "option 2"]
HESIM_COSTS = pd.concat(
    long(share * COST, "costs", category=name, dr=0.03, grp_id=1)
    for name, share in [("drug", 0.25), ("medical", 0.75), ("total", 1)]
)
HESIM_QALYS = pd.concat(long(x, "qalys", dr=dr, grp_id=1) for dr, x in [(0, X), (0.03, EFFECT)])


@pytest.mark.parametrize(
    ("costs", "effects", "options"),
    [
        (named(COST, "costs1", "costs2"), named(EFFECT, "effects1", "effects2"), NUMBERED),
        (named(COST, "V1", "V2"), named(EFFECT, "V1", "V2"), ["V1", "V2"]),
        (named(COST, "tc1", "tc2"), named(EFFECT, "q1", "q2"), ["tc1", "tc2"]),
        (named(COST, "SoC", "Drug A"), named(EFFECT[:, ::-1], "Drug.A", "SoC"), ["SoC", "Drug A"]),
        (named(COST, "A cost", "B cost"), named(EFFECT[:, ::-1], "QALY_B", "QALY_A"), ["A", "B"]),
        (HESIM_COSTS, HESIM_QALYS[HESIM_QALYS.dr > 0], NUMBERED),
    ],
)
def test_three_files(costs, effects, options, tmp_path):
    x, c, e = (
        as_r_writes(t, tmp_path / f"{i}.csv") for i, t in enumerate([INPUTS, costs, effects])
    )
    assert_read(jo.psa(x, costs=c, effects=str(e), prices=1), options)


@pytest.mark.parametrize(
    "names",
    [
        "C_Cost E_Cost C_Eff E_Eff",
        "cost.C cost.E effectiveness.C effectiveness.E",
        "c.C c.E e.C e.E",
        "TotalCostC TotalCostE QALYsC QALYsE",
    ],
)
def test_one_wide_file(names, tmp_path):
    table = {"Iteration": range(1, 7)} | INPUTS | named(np.c_[COST, EFFECT], *names.split())
    assert_read(jo.psa(as_r_writes(table, tmp_path / "psa.csv"), prices=1), ["C", "E"])


def test_one_long_table_and_named_columns():
    table = long(COST, "cost").merge(long(EFFECT, "qalys"))
    table = table.merge(pd.DataFrame(INPUTS | {"sample": range(1, 7)}))
    assert_read(jo.psa(table, prices=1), NUMBERED)
    table = table.rename(columns={"qalys": "years"})
    assert_read(jo.psa(table, costs="cost", effects="years", prices=1), NUMBERED)
    wide = INPUTS | named(np.c_[COST, EFFECT], *"abcd")
    analysis = jo.psa(wide, costs=["a", "b"], effects=["c", "d"], options=["u", "v"], prices=1)
    assert_read(analysis, ["u", "v"])


def test_draws_are_joined_by_their_numbers_and_rows_are_chosen():
    costs = pd.DataFrame({"sim": range(1, 7)} | named(COST, "1", "2"))[::-1]
    inputs = INPUTS | {"sample": range(1, 7)}
    analysis = jo.psa(inputs, costs=costs, effects=HESIM_QALYS, where={"dr": "0.03"}, prices=1)
    assert_read(analysis, NUMBERED)


@pytest.mark.filterwarnings("ignore:only the increments")
def test_increments_and_the_net_benefits_of_bcea():
    analysis = jo.psa(INPUTS | {"inc.costs": COST[:, 0], "inc.effects": EFFECT[:, 0]}, prices=2)
    assert analysis.options == ["comparator", "intervention"]
    gain = np.mean(2 * EFFECT[:, 0] - COST[:, 0])
    np.testing.assert_allclose(analysis.net_benefit().value[:, 0], [0, gain])
    table = named(np.c_[COST, COST.max(axis=1), X], "U1", "U2", "U*", "IB2_1", "OL")
    assert jo.psa(INPUTS, net_benefits=table).options == ["U1", "U2"]


def test_a_cost_without_an_effect_is_not_passed_over():
    table = named(np.c_[COST, EFFECT, X], *["cost_A", "cost_B", "qaly_A", "qaly_B", "cost_C", "p"])
    with pytest.warns(UserWarning, match="cost_C taken as inputs"):
        assert "cost_C" in jo.psa(table, prices=1).cautions[0]


@pytest.mark.parametrize("as_file", [False, True])
def test_row_names_and_an_index_join_the_draws(as_file, tmp_path):
    def saved(frame, name):
        if as_file:
            frame.to_csv(tmp_path / name)
        return tmp_path / name if as_file else frame

    x, costs, effects = map(pd.DataFrame, (INPUTS, named(COST, *"AB"), named(EFFECT, *"AB")))
    tables = {"costs": saved(costs, "c.csv"), "effects": saved(effects.sort_values("A"), "e.csv")}
    with warnings.catch_warnings(action="ignore"):
        assert_read(jo.psa(saved(x, "x.csv"), **tables, prices=1), ["A", "B"])
        tables = {
            "costs": saved(costs.drop(1), "c.csv"),
            "effects": saved(effects.drop(3), "e.csv"),
        }
        with pytest.raises(ValueError, match="has draw 3, and"):
            jo.psa(X[:5], **tables, prices=1)


def test_a_count_is_no_option_and_a_row_of_means_is_no_draw():
    x = np.random.default_rng(1).random((20, 2))
    table = {"X": range(1, 21)} | named(x, "A", "B")
    assert jo.psa(x, net_benefits=table).options == ["A", "B"]
    table = named(np.vstack([x, x.mean(axis=0)])[:, [0, 1, 0, 1]], "U1", "U2", "U.", "OL")
    assert jo.psa(x, net_benefits=table).options == ["U1", "U2"]
    with pytest.warns(UserWarning, match="gain over a comparator"):
        assert len(jo.psa(x, net_benefits=pd.Series(x[:, 0])).options) == 2


@pytest.mark.parametrize(
    ("others", "message"),
    [
        ("cost_inc qaly_inc", "cost_inc, qaly_inc left out"),
        ("INMB NMB_A", "INMB, NMB_A left out"),
        ("Costs_C QALYs_C", "Costs_C, QALYs_C taken as inputs"),
    ],
)
def test_other_results_in_the_table(others, message):
    table = named(np.c_[COST, EFFECT, X], *f"cost_A cost_B qaly_A qaly_B {others}".split())
    with pytest.warns(UserWarning, match=message):
        assert jo.psa(table, prices=1).options == ["A", "B"]


def test_names_that_only_look_like_increments():
    table = {f"{kind}_{option}": X[:, 0] for kind in ("cost", "qaly") for option in "ABCDE"}
    assert jo.psa(table, prices=1).options == list("ABCDE")
    assert list(jo.psa({"delta_eff": X[:, 0]}, net_benefits=COST).inputs) == ["delta_eff"]


GOOD = {"inputs": INPUTS, "costs": named(COST, "A", "B"), "effects": named(EFFECT, "A", "B")}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"costs": COST[:5]}, "costs has 5 draws, but inputs has 6"),
        (
            {"effects": named(EFFECT, "A", "C")},
            "do not match: the costs have A, B; the effects, A, C",
        ),
        ({"effects": np.c_[EFFECT, X]}, "different numbers of options"),
        ({"costs": {"A": [1, 2, None, 4, 5, 6], "B": X[:, 0]}}, "'A' is missing.*draw 3"),
        ({"inputs": {"p": [1, 2, 3, "x", 5, 6]}}, "'p' has 'x' in draw 4"),
        ({"inputs": {"p": ["a", "b", "", "a", "a", "b"]}}, "'p' is missing.*draw 3"),
        ({"inputs": {"p": [1, 2, 3, 4, 5, np.inf]}}, "is inf in draw 6"),
        ({"inputs": {"p": [1, 2], "q": [1, 2, 3]}}, "'p' has 2 rows, but 'q' has 3"),
        ({"inputs": pd.DataFrame(X, columns=["p", "p"])}, "two columns named 'p'"),
        ({"effects": HESIM_QALYS}, r"differ in dr \(0.0, 0.03\)"),
        ({"effects": HESIM_QALYS, "where": {"dr": 1}}, "dr is never 1"),
        ({"effects": long(EFFECT, "qalys")[1:]}, "no row for draw 6 of 1"),
        ({"inputs": {"sim": range(2, 8)}, "effects": long(X, "qalys")}, "inputs has draw 7"),
        ({"where": {"dr": 0}}, "no table has a column 'dr'"),
        ({"costs": "absent.csv"}, "neither a file nor a column"),
        ({"costs": None}, "give both costs and effects"),
        ({"costs": None, "effects": None}, "which columns are the options' outcomes is unclear"),
        ({"costs": None, "effects": None, "net_benefits": COST}, "already have their price"),
        ({"prices": None}, "need from 1 to 1001 prices"),
        ({"prices": [1, np.nan]}, "a price must be finite"),
        ({"options": ["A", "A"]}, "2 different names"),
        ({"options": ["B", "other"]}, "in the order of the columns: A, B"),
        ({"effects": named(EFFECT, "B", "C"), "options": ["A", "B"]}, "do not match.*Rename"),
        ({"ignore": ["q"]}, "no table has a column 'q'"),
    ],
)
def test_a_fault_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        jo.psa(**GOOD | {"prices": 1} | changes)
