"""Text tables as R, pandas, NumPy and people write them, and what must not pass in silence."""

import argparse
import io

import numpy as np
import pandas as pd
import pytest

from jaxocba import read_table
from jaxocba.cli import table_files

pytestmark = pytest.mark.filterwarnings("error")

RATES = {"rate": [0.11, 0.25], "cost": [200, 340]}
SITES = {"site": ["a", "b", "c"], "cost": [10, 20, 60]}
CSV = "site,cost\na,10\nb,20\nc,60\n"
CITIES = {"city": ["New York", "Oslo"], "unit cost": [1.5, -20.25]}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table").write_bytes(content.encode())
        return read_table(tmp_path / "table", **options)

    return read


def saved(**options):
    text = io.StringIO()
    np.savetxt(text, [[-1.5, 60000], [0.35, 50000]], **options)
    return text.getvalue()


SAMPLES = {"x": [-1.5, 0.35], "y": [60000.0, 50000.0]}

QUIET = [
    ('"","rate","cost"\n"1",0.11,200\n"2",0.25,340\n', RATES),
    ('"";"rate";"cost"\n"1";0,11;200\n"2";0,25;340\n', RATES),
    ('"rate" "cost"\n"1" 0.11 200\n"2" 0.25 340\n', RATES),
    ('"rate" "cost"\n"1" 0,11 200\n"2" 0,25 340\n', RATES),
    ('"rate"\t"cost"\n"1"\t0.11\t200\n"2"\t0.25\t340\n', RATES),
    ("  rate cost\n1 0.11  200\n2 0.25  340\n", RATES),
    ('"x"\n"1" 200\n"2" 340\n', {"x": [200, 340]}),
    ('"x"\n"1",200\n"2",340\n', {"x": [200, 340]}),
    ('"x" "y"\n"1" "say \\"no\\"" 2\n', {"x": ['say "no"'], "y": [2]}),
    ('"x","y"\n"1","say \\"no\\"","a;b"\n', {"x": ['say "no"'], "y": ["a;b"]}),
    ('"x","y"\n"C:\\","a"\n', {"x": ["C:\\"], "y": ["a"]}),
    (" x y\n0 a True\n1 b False\n", {"x": ["a", "b"], "y": [True, False]}),
    (
        "      x  y\n0  a, b  1\n1  a, b  2\n2     c  3",
        {"x": ["a, b", "a, b", "c"], "y": [1, 2, 3]},
    ),
    (",name\n0,a\n1,b\n2,c\n", {"name": ["a", "b", "c"]}),
    (pd.DataFrame(CITIES).to_string(), CITIES),
    (pd.DataFrame(CITIES).to_string(index=False), CITIES),
    (pd.DataFrame(RATES).rename_axis("id").to_string(), {"id": [0, 1], **RATES}),
    ("|    | rate | cost |\n|---:|---:|---:|\n|  0 | 0.11 | 200 |\n|  1 | 0.25 | 340 |", RATES),
    ("rate | cost\n--- | ---\n0.11 | 200\n0.25 | **340**\n", RATES),
    ("+--+--+\n|rate|cost|\n+===+===+\n|0.11|200|\n+---+---+\n|0.25|340|\n+---+---+\n", RATES),
    ("  rate    cost\n------  ------\n  0.11     200\n  0.25     340", RATES),
    ("```csv\n" + CSV + "```\n", SITES),
    ("```\nname\na\n```", {"name": ["a"]}),
    (saved(header="x y"), SAMPLES),
    (saved(header="Morris sample\nx,y", delimiter=","), SAMPLES),
    (saved(header="x y", delimiter="\t"), SAMPLES),
    (saved(header="x y", comments=""), SAMPLES),
    ("# x,y\n1,2\n3,4\n", {"x": [1, 3], "y": [2, 4]}),
    ('# made by "us, today\n' + CSV, SITES),
    ("# of beds,cost\n4,100\n", {"# of beds": [4], "cost": [100]}),
    ("#,site\n1,a\n2,b\n", {"#": [1, 2], "site": ["a", "b"]}),
    ("colour\n#ff0000\n#00ff00\n", {"colour": ["#ff0000", "#00ff00"]}),
    ("full name\nAda King\nAlan Turing\n", {"full name": ["Ada King", "Alan Turing"]}),
    ("site name\nPlant 1\nPlant 2\n", {"site name": ["Plant 1", "Plant 2"]}),
    ("site\nbase\nNew York\nPlant 2\n", {"site": ["base", "New York", "Plant 2"]}),
    ('x y\nwet "a, b"\n', {"x": ["wet"], "y": ["a, b"]}),
    ("#tag\na\nb\n", {"#tag": ["a", "b"]}),
    ("demand\n120 250\n130 260\n", {"demand": [120250, 130260]}),
    ("Plan\nsite,2020,2021\na,1,2\n", {"site": ["a"], "2020": [1], "2021": [2]}),
    ("x,notes\n1,\n2,42\n3,new\n", {"x": [1, 2, 3], "notes": ["", "42", "new"]}),
    ("Plan\nx,notes\n1\n2\n3,new\n", {"x": [1, 2, 3], "notes": ["", "", "new"]}),
    ("x,y,notes\n1,2\n3,4\n", {"x": [1, 3], "y": [2, 4], "notes": ["", ""]}),
    ("s,x\nLow,1\nAverage,2\nHigh,3\n", {"s": ["Low", "Average", "High"], "x": [1, 2, 3]}),
    ("s,x\nMin,1\nMean,2\nMax,3\n", {"s": ["Min", "Mean", "Max"], "x": [1, 2, 3]}),
    ("# s x\na 1.5\nb 2.5\n", {"s": ["a", "b"], "x": [1.5, 2.5]}),
    ("# s,x\na,1.5\n", {"s": ["a"], "x": [1.5]}),
    ("x\n60000.00\n50000.00\n", {"x": [60000.0, 50000.0]}),
    ("x\n6.0e+04\n5.0e+04\n", {"x": [60000.0, 50000.0]}),
    ("x;y\n60.000,00;1\n5;2\n", {"x": [60000.0, 5.0], "y": [1, 2]}),
    ("x\n1e+05\n60000\n", {"x": [100000, 60000]}),
    ("x\n9007199254740993\n18446744073709551617\n", {"x": [2**53 + 1, 2**64 + 1]}),
    ("x\n9007199254740993.0\n1.0\n", {"x": [2**53 + 1, 1]}),
    ("x\n6.02214076e23\n5e-324\n0e-999\n", {"x": [6.02214076e23, 5e-324, 0.0]}),
    ("x;y\nWAHR;1\nFALSCH;2\n", {"x": [True, False], "y": [1, 2]}),
]

WARNED = [
    ('"","rate","cost"\n"u",0.11,200\n"v",0.25,340\n', RATES, "'u' as row names"),
    ('"rate" "cost"\n"4" 0.11 200\n"9" 0.25 340\n', RATES, "'4' as row names"),
    ('"x"\n"u" "a"\n"v" "b"\n', {"x": ["a", "b"]}, "'u' as row names"),
    (" n\n113 526\n163 284\n", {"n": [526, 284]}, "'113' as row names"),
    ("x y\n1 a 5\n2 b 6\n", {"x": ["a", "b"], "y": [5, 6]}, "one name short"),
    ("rate cost\n1 0.11 200\n2 0.25 340\n", RATES, "one name short"),
    (pd.DataFrame(RATES, index=[7, 3]).to_csv(), RATES, "'7' as row names"),
    ("demand price\n120 250\n130 260\n", {"demand": [120, 130], "price": [250, 260]}, "2 columns"),
    ("unit cost\n1 200\n950\n", {"unit cost": [1200, 950]}, "one column"),
    (CSV.replace(",", " "), SITES, "2 columns"),
    ("Scenarios, by site\n\nx,y,z\n1,2,3\n", {"x": [1], "y": [2], "z": [3]}, "line 1 .* above"),
    ("Here it is, then:\n```\n" + CSV + "```", SITES, "outside the Markdown fence"),
    (CSV + "Total,90\nAverage,30\n", SITES, "lines 5, 6 .* totals"),
    (CSV + "Average,30\nTotal,90\n", SITES, "lines 5, 6"),
    (CSV + "\nMean,30.0\nMedian,20\nMax,60\n", SITES, "lines 6, 7, 8"),
    (CSV + "Std dev,26.5\n", SITES, "line 5 .* totals"),
    (CSV + "Total cost,90\n", SITES, "line 5 .* totals"),
    ("site,cost\nTotal,90\na,10\nb,20\nc,60\n", SITES, "line 2 .* totals"),
    ("site,cost\na,10\nb,20\nab Total,30\nc,60\nc Total,60\nGrand Total,90\n", SITES, "4, 6, 7"),
    ("id,x\n1,5\n2,6\nTotal,12\n", {"id": [1, 2], "x": [5, 6]}, "line 4 .* totals"),
    (CSV + "Total loss,500\n", {"site": [*"abc", "Total loss"], "cost": [10, 20, 60, 500]}, "data"),
    ("x y\nrun1 231 69734\n", {"x y": ["run1 231 69734"]}, "one column"),
    ("# tag\na\nb\n", {"a": ["b"]}, "skipped line 1 .* If that is the header"),
    ("x y\nFALSE a\nFALSE b\n", {"x": [False, False], "y": ["a", "b"]}, "2 columns"),
    (CSV + "all,90\n", {"site": [*"abc", "all"], "cost": [10, 20, 60, 90]}, "as data"),
    ("s,x\nLow,1\nHigh,3\nMean,2\n", {"s": ["Low", "High", "Mean"], "x": [1, 3, 2]}, "as data"),
    ("s x\nA B 1.5\nC 2.5\nD 3.5\n", {"s x": ["A B 1.5", "C 2.5", "D 3.5"]}, "one column"),
    (CSV + "Average,35\n", {"site": [*"abc", "Average"], "cost": [10, 20, 60, 35]}, "as data"),
    ("x,y\n1,20\n3,40\n4,60\n", {"x": [1, 3, 4], "y": [20, 40, 60]}, "line 4 .* summarises"),
    (CSV + "Source: the census\n", SITES, "line 5 .* footer"),
    (CSV + "\nPrepared by,Ann\n", SITES, "line 6 .* footer"),
    (CSV + "\nrate,5\n", {"site": [*"abc", "rate"], "cost": [10, 20, 60, 5]}, "an empty line"),
    (CSV.replace("b,", "# x,15\nb,"), SITES, "skipped line 3 .* comments"),
    ("x,y\n#1,2\n3,4\n", {"x": [3], "y": [4]}, "skipped line 2 .* comments"),
    ("x,y\n#1,2\nb,4\n", {"x": ["#1", "b"], "y": [2, 4]}, "read line 2 .* as data"),
    (saved(header="x y", footer="end"), SAMPLES, "line 4 .* comments"),
    ("rate,cost\n1/h,[EUR]\n0.11,200\n0.25,340\n", RATES, "line 2 .* units"),
    ("site,cost\n,-\n" + CSV[10:], SITES, "line 2 .* units"),
    ("x\n1\n\n3\n", {"x": [1, 3]}, "may be a missing value"),
    ("area,x\nN,1\n,2\n", {"area": ["N", ""], "x": [1, 2]}, "line 3 .* empty text"),
    ("area,x\nEU,1\nNA,2\n", {"area": ["EU", "NA"], "x": [1, 2]}, "read NA as text"),
    ("x,y\n5 kg,1\n6 kg,2\n", {"x": ["5 kg", "6 kg"], "y": [1, 2]}, "has a unit"),
    ("site,10,20\na,1,2\n", {"site": ["a"], "10": [1], "20": [2]}, "If it is a row"),
    ('x,y\n1,"\n2,"\n3,z\n', {"x": [1, 3], "y": ["2,", "z"]}, "stray quotes"),
]

REFUSED = [
    (saved(), "line 1 holds numbers.*names="),
    ("low,0.1,200\nhigh,0.2,300\n", "line 1 .* looks like a row.*names="),
    ("a,TRUE\nb,FALSE\n", "looks like a row"),
    ("x y z\n1 2 3\n4 5\n6 7 8\n", "line 3 has no value for 'z'"),
    ("id,rate\n1,0,5\n2,0,7\n", "one cell more than the header"),
    ("x,y\n1,2\nNA,3\n", "line 3, column 'x': 'NA' marks a missing value"),
    ('x\n1.0\n""\n3.0\n', "line 3 has no value"),
    (",x\n0.5,1\n0.7,2\n", "column 1, which has no name"),
    ("x\n1\n2\n\ny,z\n1,2\n3,4\n5,6\n", "lines 2, 3 .* above a wider table"),
    ("s,k\na,x\nb,y\nTotal,2\n", "line 4 looks like a total"),
    ('x\n""\n1.5\n', "line 2 has no value"),
    (CSV + "d,\n", "line 5 has no value for 'cost'"),
    ("x,y\nfirst,second\n1,2\n3,4\n", "row of units or a second header"),
    ("|x|\n|---|\n|a|\n\n|y|\n|---|\n|b|\n", "line 6 begins a second table"),
    ("```\nx\n1\n```\n```\ny\n2\n```\n", "several Markdown fences"),
    (pd.DataFrame({"x": range(9), "y": 1}).to_string(max_rows=4), "rows left out"),
    ('[{"x": 1},\n{"x": 2}]', "JSON"),
    ("x\n1e-400\n1\n", "too small"),
    ("x\n1e99999999999999999999\n", "too large"),
    ("x\n9007199254740993\n0.5\n", "more digits"),
    *(
        (f'x,y\na,"{cell}"\n', "column 'y'.* not a plain number")
        for cell in (
            *("1 200,50 €", "1\u00a0200 zł", "CHF 1'200.50", "R$ 5", "($1,200)", "₹500", "5 EUR"),
            *("12,5 %", "-1 200 %", "\u20135", "1.0D+03", "#DIV/0!", "#NV", "Err:502", "=A2*2"),
        )
    ),
]


@pytest.mark.parametrize(("text", "table"), QUIET, ids=lambda _: "")
def test_what_is_clear_is_read_quietly(read, text, table):
    assert repr(read(text)) == repr(table)


@pytest.mark.parametrize(("text", "table", "message"), WARNED, ids=lambda _: "")
def test_what_could_be_otherwise_is_told(read, text, table, message):
    with pytest.warns(UserWarning, match=message):
        assert repr(read(text)) == repr(table)


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=lambda _: "")
def test_what_is_ambiguous_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_text_may_be_empty(read):
    assert read("x,y\n1,\n2,5\n", text=["y"]) == {"x": [1, 2], "y": ["", "5"]}


@pytest.mark.parametrize(
    ("text", "table"),
    [
        (saved(), SAMPLES),
        (saved(header="a b", delimiter=","), SAMPLES),
        (pd.DataFrame(np.array([[-1.5, 60000], [0.35, 50000]])).to_csv(), SAMPLES),
        ("1,5\n2,5\n", {"x": [1, 2], "y": [5, 5]}),
        ("1,5\n2,5\n", {"x": [1.5, 2.5]}),
        ("120 250\n", {"x": [120], "y": [250]}),
        ("a\nb\n", {"x": ["a", "b"]}),
        ("x,y\n1,2\n", {"x": [1], "y": [2]}),
    ],
    ids=lambda _: "",
)
def test_names_stand_for_a_header(read, text, table):
    assert repr(read(text, names=list(table))) == repr(table)


@pytest.mark.parametrize(
    ("text", "names", "message"),
    [
        (saved(), ["x", "y", "z"], "2 columns.* for 3"),
        (saved(), ["x"], "2 columns.* for 1"),
        ("1.5;2\n", ["x"], "2 columns.* for 1"),
        (CSV, ["x", "y"], "line 1 .* is a header"),
        (saved(), ["x", "x"], "distinct"),
    ],
    ids=lambda _: "",
)
def test_names_that_do_not_fit_are_refused(read, text, names, message):
    with pytest.raises(ValueError, match=message):
        read(text, names=names)


def test_each_table_of_the_command_has_its_own_names(tmp_path):
    (tmp_path / "s").write_text(saved())
    (tmp_path / "d").write_text("4\n5\n")
    parser = argparse.ArgumentParser()
    parser.set_defaults(scenarios=str(tmp_path / "s"), decisions=str(tmp_path / "d"))
    table_files.add_options(parser.add_argument)
    for kind in ("scenario", "decision"):
        table_files.add_ranges(parser.add_argument, kind)
    for names in (["x", "y"], ["x,y"]):
        args = parser.parse_args(["--scenario-names", *names, "--decision-names", "beds"])
        assert table_files.read(args) == (SAMPLES, {"beds": [4, 5]})
