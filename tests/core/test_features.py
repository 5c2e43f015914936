"""From users' tables to columns of numbers."""

import dataclasses
import datetime

import jax
import numpy as np
import pandas
import pytest

import jaxocba as jo
from jaxocba.core.features import matrix
from jaxocba.surrogate import features
from tests.support.families import KEY, drawn

X = np.array([3.0, 1.0, 2.0, 5.0])


@dataclasses.dataclass
class Site:
    depth: float
    soil: str


def hosted(scenarios, **options):
    return jo.Problem(jo.host(), scenarios, ["only"], 0, **options)


@pytest.mark.parametrize(
    "table",
    [
        {"depth": X, "soil": ["clay", "sand", "clay", "sand"]},
        pandas.DataFrame({"depth": X, "soil": pandas.Categorical(["clay", "sand"] * 2)}),
        [{"depth": x, "soil": soil} for x, soil in zip(X, ["clay", "sand"] * 2, strict=True)],
        [Site(x, soil) for x, soil in zip(X, ["clay", "sand"] * 2, strict=True)],
        [(x, soil) for x, soil in zip(X, ["clay", "sand"] * 2, strict=True)],
    ],
)
def test_every_form_of_table_gives_the_same_columns(table):
    expected = np.column_stack([X / 8, [1, 0, 1, 0], [0, 1, 0, 1]])
    np.testing.assert_array_equal(features.of(hosted(table)).scenarios, expected)
    np.testing.assert_array_equal(hosted(range(4), features=table).features, expected)


@pytest.mark.parametrize(
    "column",
    [
        1e300 * X,
        1e-300 * X,
        1.7e18 + 1e3 * X,
        np.datetime64("2026-01-01T00:00:00") + X.astype(int),
        [datetime.datetime(2026, 1, 1, second=int(x)) for x in X],
        [datetime.date(2026, 1, int(x)) for x in X],
    ],
)
def test_any_scale_survives_float32(column):
    single = matrix("x", column).astype(np.float32)[:, 0]
    np.testing.assert_allclose((single - single[1]) / (single[2] - single[1]), X - 1, atol=1e-3)


def test_by_default_names_and_objects_are_left_out():
    table = {"name": list("abcd"), "model": [object()] * 4, "x": X, "note": [None, "?", None, None]}
    assert features.of(hosted(table)).scenarios.shape == (4, 1)
    assert features.of(hosted(table, features=[])).scenarios.shape == (4, 0)
    with pytest.raises(TypeError, match=r"scenarios\['model'\] must hold numbers or text"):
        hosted(table, features="model")


def test_names_pick_columns_and_survive_jit_and_replace():
    problem = jo.Problem(lambda key, s, d: 0.0, {"a": X, "b": -X}, [0], 0, features="b")
    assert jax.jit(lambda p: p)(problem).features == ("b",)
    fewer = problem.replace(scenarios={"a": X[:3], "b": -X[:3]})
    np.testing.assert_array_equal(features.of(fewer).scenarios[:, 0], -X[:3] / 4)


@pytest.mark.parametrize(
    ("column", "shown"),
    [
        ([1.0, 2.0, np.nan, 4.0], "nan"),
        ([1, 2, None, 4], "None"),
        ([1, 2, "NA", 4], "'NA'"),
        ([1, 2, "", 4], "''"),
        (["a", "a", None, "b"], "None"),
        (pandas.array([1, 2, None, 4]), "(<NA>|nan)"),
        (np.array(["2026-01-01", "2026-01-02", "NaT", "2026-01-04"], "M8[D]"), "nan"),
    ],
)
def test_a_missing_value_is_named(column, shown):
    table, message = (
        {"x": X, "y": column},
        rf"\['y'\] is not finite for scenario 2, which has {shown}",
    )
    with pytest.raises(ValueError, match="features" + message):
        hosted(range(4), features=table)
    problem = hosted(table)  # which other policies can run
    with pytest.raises(ValueError, match="scenarios" + message):
        jo.Session(problem, key=KEY, budget=100, policy="surrogate")
    assert features.of(problem.replace(features=["x"])).scenarios.shape == (4, 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hosted({"x": X}, features=["z"]), "names 'z', but .* only x"),
        (lambda: hosted(X, features=["z"]), "they have no names"),
        (lambda: hosted(X, features=np.ones((3, 2))), "features has 3 rows, but there are 4"),
        (lambda: hosted(X, features=np.c_[X, X / 0 * 0]), r"features\[:, 1\] is not finite"),
        (lambda: hosted(np.ones((4, 501))), "501 features, and the surrogate takes at most 500"),
        (lambda: drawn().replace(features=X), "can only name their columns"),
    ],
)
def test_refusals(make, message):
    with np.errstate(all="ignore"), pytest.raises(ValueError, match=message):
        features.of(make())
