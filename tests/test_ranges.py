"""Tables from ranges and distributions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxocba as jo


def table(*rows):
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


@pytest.mark.parametrize(
    ("row", "law"),
    [
        ({"low": 2, "high": 5}, stats.uniform(2, 3)),
        ({"distribution": "LogUniform", "low": 1e-6, "high": 1e3}, stats.loguniform(1e-6, 1e3)),
        ({"distribution": "triangular", "low": 1, "mode": 2, "high": 5}, stats.triang(0.25, 1, 4)),
        ({"distribution": "normal", "mean": 1e6, "sd": 0.01}, stats.norm(1e6, 0.01)),
        ({"distribution": "normal", "mean": 1, "sd": 2, "low": 0}, stats.truncnorm(-0.5, 99, 1, 2)),
        (
            {"distribution": "lognormal", "mean": np.e**0.5, "sd": (np.e**2 - np.e) ** 0.5},
            stats.lognorm(1),
        ),
    ],
)
def test_each_distribution_is_stratified(row, law):
    values = jo.from_ranges(table({"name": "other", "values": "a|b"}, {"name": "x", **row}))["x"]
    assert len(values) == 256
    assert stats.kstest(values, law.cdf).statistic < 1.01 / 256


def test_python_values_and_independence():
    found = jo.from_ranges({"a": (0, 1), "b": stats.beta(2, 3), "c": ["x", "y"], "d": range(4)}, 64)
    assert stats.kstest(found["b"], stats.beta(2, 3).cdf).statistic < 1.01 / 64
    assert (
        pd.crosstab(pd.Series(found["c"]), pd.Series(found["d"])).to_numpy().tolist()
        == [[8] * 4] * 2
    )
    assert abs(np.corrcoef(found["a"], found["b"])[0, 1]) < 0.05


def test_few_levels_give_every_combination():
    rows = (
        {"name": "beds", "distribution": "integer", "low": 1, "high": 2},
        {"name": "f", "values": "0.5 | 2"},
    )
    for given in (table(*rows), pd.DataFrame(rows)):
        assert jo.from_ranges(given, 100) == {"beds": [1, 1, 2, 2], "f": [0.5, 2, 0.5, 2]}
    few = jo.from_ranges({"a": range(3), "b": range(3)}, 8, distinct=True)
    assert len(set(zip(*few.values(), strict=True))) == len(few["a"])


def test_the_rows_never_change_since_run_directories_hold_them():
    ranges = {"a": (0, 1), "b": stats.norm()}
    assert jo.from_ranges(ranges, 2) == {"a": [0.636962, 0.136962], "b": [-0.613458, 0.738145]}
    assert jo.from_ranges(ranges, 50)["b"] == jo.from_ranges(ranges, 300)["b"][:50]
    assert jo.from_ranges(ranges, 2, seed=1) != jo.from_ranges(ranges, 2)


@pytest.mark.parametrize(
    ("ranges", "words"),
    [
        ({}, "must be like"),
        ({"x": 3}, "'x' needs a tuple"),
        ({"x": (2, 1)}, "a low below its high"),
        ({"x": (0, np.inf)}, "the high of 'x' must be a number"),
        ({"x": stats.norm(0, -1)}, "one finite number"),
        ({"x": range(10**4), "y": range(10**4)}, "at most 1,048,576 rows"),
        (table({"name": "x", "low": 0}), "takes low, high, but it has low"),
        (table({"name": "x", "low": 0, "high": 1, "sd": 1}), "but it has low, high, sd"),
        (table({"name": "x", "distribution": "pert"}), "unknown distribution of 'x'"),
        (table({"name": "x", "distribution": "loguniform", "low": 0, "high": 1}), "positive low"),
        (table({"name": "x", "distribution": "integer", "low": 0.5, "high": 2}), "whole numbers"),
        (table({"name": "x", "values": "1||2"}), "have a blank"),
        (table({"name": "x", "values": "1,2"}), "need bars"),
        (table({"name": "x", "low": 1, "high": 2, "dist": "integer"}), "no column 'dist'"),
        (table({"name": "x", "min": 1, "max": 2}), "no column 'min'"),
        (table({"name": "x", "values": 1}, {"name": "x", "values": 2}), "row 2"),
    ],
)
def test_refusals(ranges, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jo.from_ranges(ranges)
