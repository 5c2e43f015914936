"""`psa` against closed forms, hand calculations and a published model."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxocba as jo
from tests.support import economic


def assert_near(estimate, truths, rows=slice(None)):
    """Within twice the interval's half-width, which must itself be under a quarter of the truth."""
    value, upper = estimate.value[rows].ravel(), estimate.interval[rows][..., 1].ravel()
    np.testing.assert_array_less(np.abs(value - truths), 2 * (upper - value))
    np.testing.assert_array_less(upper - value, np.divide(truths, 4))


def of_gain(inputs, gain, **options):
    return jo.psa(inputs, net_benefits={"old": 0 * gain, "new": gain}, bootstrap=100, **options)


@pytest.fixture(scope="module")
def published():
    x, costs, effects = economic.ades(np.random.default_rng(1), 10_000)
    return jo.psa(x, costs=costs, effects=effects, prices=economic.PRICE, bootstrap=100)


def test_the_published_values(published):
    assert_near(published.evpi(), economic.EVPI)
    evppi = published.evppi(economic.GROUPS)
    assert_near(evppi, list(economic.EVPPI.values()), [*map(evppi.names.index, economic.EVPPI)])
    assert evppi.names[evppi.ranking[0, 0]] == "Pse"
    for name, truths in economic.EVSI.items():
        assert_near(published.evsi(getattr(economic, name), [1000, 10]), truths[::5])


def test_four_draws_by_hand():
    costs, effects = [[0, 10], [0, 10], [0, 10], [0, 30]], [[1, 2], [1, 3], [1, 1], [1, 8]]
    analysis = jo.psa({"x": range(4)}, costs=costs, effects=effects, prices=[0, 5, 10])
    np.testing.assert_allclose(analysis.net_benefit().value, [[0, 5, 10], [-15, 2.5, 20]])
    assert analysis.best.tolist() == [0, 0, 1]
    np.testing.assert_allclose(analysis.acceptability()[1], [0, 1.5 / 4, 2.5 / 4])
    np.testing.assert_allclose(analysis.frontier(), [1, 2.5 / 4, 2.5 / 4])
    np.testing.assert_allclose(analysis.evpi().value, [0, 5 / 4, 10 / 4])
    with pytest.raises(ValueError, match="needs 20 rows"):
        analysis.evppi()


def icers(costs, effects):
    return jo.psa({"x": [0, 1]}, costs=[costs] * 2, effects=[effects] * 2, prices=0).icers()


def test_dominance_by_hand():
    found = icers([0, 50, 60, 100, 100, 400], [0, 1, 0.5, 4, 4, 5])
    assert [(x.status, x.against) for x in found] == [
        ("efficient", None),
        ("extendedly dominated", None),
        ("dominated", "option 2"),
        ("efficient", "option 1"),
        ("tied", "option 4"),
        ("efficient", "option 4"),
    ]
    np.testing.assert_equal([x.icer for x in found], [np.nan] * 3 + [25, np.nan, 300])


@pytest.mark.parametrize("seed", range(10))
def test_an_option_is_efficient_if_no_mixture_is_cheaper_for_its_effect(seed):
    costs, effects = np.random.default_rng(seed).random((2, 8)).cumsum(axis=1)
    for row in icers(costs, effects):
        least = optimize.linprog(costs, [-effects], [-row.effect], [np.ones(8)], [1]).fun
        assert (row.status == "efficient") == (least > row.cost - 1e-9)


def test_linear_and_correlated_inputs_at_several_prices():
    a, b, c, noise = np.random.default_rng(2).normal(size=(4, 10_000))
    inputs, prices = {"a": a, "b": b, "proxy": 0.8 * a + 0.6 * noise}, np.array([1.0, 2, 3])
    costs, effects = {"old": c, "new": c + 1 + 2 * b}, {"old": c, "new": c + 0.4 + a}
    analysis = jo.psa(inputs, costs=costs, effects=effects, prices=prices, bootstrap=100)
    deviations = [prices, [2] * 3, 0.8 * prices, np.hypot(prices, 2)]
    truths = np.vectorize(economic.normal_value)(0.4 * prices - 1, deviations)
    assert_near(analysis.evppi({"both": ["a", "b"]}), truths.ravel())
    curve = analysis.conditional("b", 1)
    np.testing.assert_allclose(curve.value[1], -0.6 - 2 * curve.at, atol=0.1)
    assert curve.switch == pytest.approx(stats.norm.cdf(-0.3), abs=0.02)


def test_three_options_in_any_order_and_unit():
    x, noise = np.random.default_rng(3).normal(size=(2, 5000))
    benefits = np.column_stack([x + noise, 0.3 + 0 * x, -x])
    truth = 2 * economic.normal_value(0.3, 1)
    found = jo.psa({"x": x}, net_benefits=benefits).evppi()
    assert_near(found, truth)
    moved = jo.psa({"x": 1e9 + 1e3 * x}, net_benefits=1e-20 * benefits[:, ::-1]).evppi()
    np.testing.assert_allclose(1e20 * moved.value, found.value, rtol=1e-6)


def test_a_bowl_a_category_and_a_pure_interaction():
    x, a, b, noise = np.random.default_rng(4).normal(size=(4, 5000))
    assert_near(of_gain({"x": x}, x**2 - 1 + noise).evppi(), 2 * stats.norm.pdf(1))
    kind = np.where(x > 0, "wet", "dry")
    assert_near(of_gain({"kind": kind}, np.sign(x) + 0.2 + noise).evppi(), 0.4)
    evppi = of_gain({"a": a, "b": b}, a * b + noise).evppi({"both": ["a", "b"]})
    assert_near(evppi, 1 / np.pi, 2)
    assert evppi.interval[:, 0, 0].astype(bool).tolist() == [False, False, True]


def test_inputs_without_an_effect_reach_zero_even_when_the_options_tie():
    rng = np.random.default_rng(5)
    gain, inputs = rng.normal(size=1000), {f"x{i}": rng.lognormal(size=1000) for i in range(12)}
    analysis = of_gain(inputs | {"fixed": np.ones(1000)}, gain - gain.mean())
    evppi = analysis.evppi({"many": list(inputs)})
    assert evppi.value[:12].min() > 0
    assert not evppi.interval[..., 0].any()
    assert not evppi.interval[12].any()


def test_a_group_is_worth_no_less_than_its_parts_and_no_more_than_everything():
    x = economic.pathway_inputs(np.random.default_rng(6), 500)
    costs, effects = economic.pathway(x)
    analysis = jo.psa(
        x | {"twin": x["gain 1"]}, costs=costs, effects=effects, prices=[1e4, 3e4], bootstrap=50
    )
    groups = {
        "two": ["gain 1", "twin"],
        "three": ["gain 1", "twin", "visits 0"],
        "many": list(x)[:14],
    }
    evppi = analysis.evppi(groups)
    value = dict(zip(evppi.names, evppi.value, strict=True))
    assert np.all(np.diff([value[x] for x in ("gain 1", "two", "three")], axis=0) >= 0)
    assert np.all(evppi.value <= analysis.evpi().value)
    assert np.all(value["many"] > 1.5 * value["three"])


def test_the_intervals_cover_when_the_noise_varies():
    rng, holds = np.random.default_rng(7), []
    for _ in range(100):
        x, noise = rng.normal(size=(2, 500))
        low, high = of_gain({"x": x}, 0.3 + x + np.exp(x / 2) * noise).evppi().interval[0, 0]
        holds.append(low <= economic.normal_value(0.3, 1) <= high)
    assert 0.88 <= np.mean(holds) < 1


def test_identical_options_leave_nothing_to_learn(tmp_path):
    x = np.arange(50.0)
    analysis = jo.psa({"x": x}, costs=np.c_[x, x], effects=np.c_[x, x], prices=[0, 1])
    assert not analysis.evppi().interval.any()
    np.testing.assert_array_equal(analysis.acceptability(), 0.5)
    analysis.write_html(tmp_path / "report.html")
    assert "the same as option 1" in (tmp_path / "report.html").read_text("utf-8")


def test_summaries_as_columns_and_the_best_size():
    rng, sizes = np.random.default_rng(8), np.array([1, 10, 100])
    x = rng.normal(size=5000)
    means = {f"mean {n}": rng.normal(x, 2 / np.sqrt(n)) for n in sizes}
    analysis = of_gain({"x": x} | means, 0.1 + x, ignore=list(means))
    assert list(analysis.inputs) == ["x"]
    evsi = analysis.evsi({100: "mean 100", 1: means["mean 1"], 10: ["mean 10"]})
    assert_near(evsi, [economic.normal_value(0.1, np.sqrt(n / (n + 4))) for n in sizes])
    enbs = evsi.enbs(population=100, horizon=3, discount=0.1, fixed_cost=5, unit_cost=0.5)
    people = 100 * (1 + 1 / 1.1 + 1 / 1.21)
    np.testing.assert_allclose(enbs.value[:, 0], people * evsi.value[:, 0] - 5 - sizes / 2)
    assert (enbs.best_size.tolist(), enbs.probability_best[:, 0].tolist()) == ([10], [0, 1, 0])
    dear = evsi.enbs(population=100, horizon=3, discount=0, fixed_cost=500)
    assert (dear.people, dear.best_size.tolist()) == (300, [0])
    with pytest.raises(ValueError, match=r"such as 0\.035"):
        evsi.enbs(population=100, horizon=3, discount=3.5)


def test_a_study_of_noise_is_not_recommended_when_the_options_tie():
    gain = np.random.default_rng(9).normal(size=1000)
    evsi = of_gain({"x": gain}, gain - gain.mean()).evsi(lambda rng, x, n: rng.normal(), [1, 2])
    enbs = evsi.enbs(population=1e6, horizon=10, discount=0)
    assert enbs.value.min() > 0
    assert (enbs.best_size.tolist(), enbs.probability_best.sum()) == ([0], 0)


@pytest.mark.parametrize(
    ("study", "error", "message"),
    [
        (lambda rng, x, n: x["absent"], jo.SimulationError, "draw 1, with KeyError.*Pc, Pse"),
        (lambda rng, x, n: np.nan, ValueError, "size 5.*is missing"),
        (lambda rng, x, n: None, ValueError, "size 5.*is missing"),
        (lambda rng, x, n: [0] * rng.integers(1, 3), ValueError, "the same few summaries"),
        (lambda rng, x, n: np.zeros(51), ValueError, "return a summary"),
        (jo.host(economic.side_effects), ValueError, "a plain function"),
        ({5: "Pc"}, ValueError, "a plain function and its sizes, or a dict"),
    ],
)
def test_a_faulty_study(published, study, error, message):
    with pytest.raises(error, match=message):
        published.evsi(study, [5])


@pytest.mark.parametrize("groups", [{"g": ["Pc", "pse"]}, {"Pc": ["OR"]}, {"g": []}])
def test_a_faulty_group(published, groups):
    with pytest.raises(ValueError, match=r"unknown input 'pse'|a name of its own|has no inputs"):
        published.evppi(groups)
