"""The metrics of selection, paired differences, tables, and families of problems."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxocba as jo
from jaxocba import learning, plots
from tests.studies.test_errors import study
from tests.support.families import KEY, gaussian, samples


def by_hand():
    noise = np.array([[0.1], [-0.1], [0.2], [-0.2]])
    slow = study(np.array([0.9, 0.85, 0.8]) + noise)
    fast = study(np.array([0.9, 0.7, 0.6]) + noise * [1, 1, 0.5])
    return jo.Comparison({"slow": slow, "50% <b>_fast": fast})


def test_a_paired_difference():
    comparison, (slow, fast) = by_hand(), by_hand()
    found = comparison.difference(fast, slow, "bias")
    first, second = (np.asarray(comparison[x].value) for x in (fast, slow))
    assert found.value == pytest.approx(-0.2)
    assert found.value / found.standard_error == pytest.approx(stats.ttest_rel(first, second)[0])
    with pytest.raises(ValueError, match="no policy has the label 'other'"):
        comparison.difference("other", slow, "bias")
    with pytest.raises(ValueError, match="every cell"):
        comparison.difference(fast, slow, "pcs")


def test_a_speed_up_and_its_error():
    comparison, (slow, fast) = by_hand(), by_hand()
    assert comparison.speed_up(fast, slow, "bias").value == pytest.approx(4)
    assert comparison.speed_up(slow, fast, "bias").value == pytest.approx(1 / 4)
    assert comparison.speed_up(slow, slow, "bias") == (1, 0)

    def noisy(seed):
        rng, curve = np.random.default_rng(seed), np.linspace(1, 0, 9)
        shared, first, second = rng.normal(size=(3, 200, 1))
        paths = 1.5 + curve + shared + 0.2 * first, 2 + curve / 2 + shared + 0.2 * second
        return jo.Comparison(zip("ab", map(study, paths), strict=True)).speed_up("a", "b", "bias")

    values, errors = np.transpose([noisy(seed) for seed in range(30)])
    assert errors.mean() == pytest.approx(values.std(), rel=0.35)


def test_a_speed_up_between_policies_that_both_end_without_error():
    errors = {"early": [0.4, 0, 0, 0, 0], "late": [0.4, 0.3, 0.2, 0.1, 0]}
    comparison = jo.Comparison({x: study(0.5 + np.array([y, y])) for x, y in errors.items()})
    assert comparison.speed_up("early", "late", "mae").value == pytest.approx(4)
    assert comparison.speed_up("late", "early", "mae").value == pytest.approx(1 / 4)


def test_tables_keep_a_label_as_text():
    comparison = by_hand()
    assert "50% <b>_fast  " in repr(comparison)
    assert "-0.100 +- 0.023" in str(comparison)
    assert "50% &lt;b&gt;_fast" in comparison._repr_html_()
    latex = comparison.to_latex(["bias"])
    assert r"50\% \textless{}b\textgreater{}\_fast & $-0.200 \pm 0.046$ \\" in latex
    frame = comparison.to_pandas(baseline="50% <b>_fast")
    assert frame.loc["slow", "bias_difference"] == pytest.approx(0.2)
    assert frame.loc["slow", "bias_speed_up"] == pytest.approx(0.25)


def test_it_is_still_a_dict_and_a_pytree():
    comparison = by_hand()
    for copy in (jax.tree.map(np.asarray, comparison), pickle.loads(pickle.dumps(comparison))):
        assert isinstance(copy, dict)
        assert repr(copy) == repr(comparison)
    assert repr(jax.tree.map(np.shape, comparison)).startswith("{")


def test_a_figure_shows_itself_in_a_notebook():
    assert plots.comparison(by_hand())._repr_png_().startswith(b"\x89PNG")


@pytest.mark.slow
def test_selection_under_equal_allocation_has_a_closed_form():
    gaps, weights = np.array([0.1, 0.3, 0.0, 0.05]), np.array([1, 2, 1, 0])
    means = np.column_stack([gaps, 0 * gaps, np.full(4, np.nan)])
    options = {"best": "min", "weights": weights, "feasible": np.isfinite(means), "truth": means}
    problem = gaussian(np.nan_to_num(means), threshold=0.02, **options)

    def in_turn(cells, context):
        counts = jnp.where(context.feasible, cells.samples, jnp.inf)
        return -counts.min(), counts.argmin()

    found = jo.replicate(
        problem, key=KEY, budget=320, replications=2000, policy=in_turn, record=[80]
    ).selection()
    wrong = stats.norm.sf(gaps * np.sqrt([[10 / 2], [40 / 2]])) * (gaps > 0)
    exact = {
        "pcs": 1 - np.average(wrong, 1, weights),
        "worst_pcs": 1 - wrong[:, 0],
        "opportunity_cost": np.average(wrong * gaps, 1, weights),
    }
    for name, value in exact.items():
        metric = getattr(found, name)
        assert (np.abs(metric.value - value) < 3.5 * metric.standard_error).all(), name
        assert (metric.standard_error < 0.06 * value).all(), name


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_each_replication_has_its_own_problem_from_a_family():
    def family(key):
        problem = learning.random_problem(key, 6, 2)
        return problem.replace(truth=problem.scenarios["mean"])

    options = {"key": KEY, "budget": 300, "record": 3}
    policies = ["knowledge-gradient", "top-two"]
    studies = jo.compare(family, replications=range(3, 8), policies=policies, **options)
    problem = family(jax.random.fold_in(jax.random.fold_in(KEY, 2**31), 6))
    best = problem.truth.max(axis=1)
    for name, found in studies.items():
        alone = jo.estimate(problem, replication=6, policy=name, **options)
        np.testing.assert_allclose(found.path[3], alone.path)
        np.testing.assert_array_equal(found.correct[3, -1], alone.leader == problem.truth.argmax(1))
        assert found.truth[3] == pytest.approx(np.mean(best > 0))
        assert found.errors().bias.value[-1] == pytest.approx(np.mean(found.value - found.truth))
    first = samples(problem, KEY, 10, replication=6).mean(axis=2).argmax(axis=1)
    shortfall = best - problem.truth[np.arange(6), first]
    assert studies["top-two"].opportunity_cost[3, 0] == pytest.approx(shortfall.mean())


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (lambda key: 3, "must return a Problem"),
        (lambda key: gaussian([[float(jax.random.normal(key))]]), "is traced"),
    ],
)
def test_bad_families(family, message):
    with pytest.raises(TypeError, match=message):
        jo.compare(family, key=KEY, budget=100, replications=2)


def test_a_plot_keeps_a_label_as_text():
    first, second = by_hand().values()
    figure = plots.comparison({"$5 & 50% or $6": first, "_base": second}, "bias")
    assert figure._repr_png_()
    assert [x.get_text() for x in figure.legends[0].get_texts()] == [r"\$5 & 50% or \$6", " _base"]
