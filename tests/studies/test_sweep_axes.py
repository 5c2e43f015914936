"""A sweep's measures and policy parameters, against `replicate` at each point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import jaxocba as jo
from tests.support.families import KEY, gaussian

pytestmark = pytest.mark.usefixtures("x64")

MEANS = np.random.default_rng(0).normal(0, 0.3, (6, 2))
OPTIONS = {"key": KEY, "replications": 4}


class Mine(NamedTuple):
    doubt: float = 0.0

    def priorities(self, cells, context):
        return -jnp.log(cells.samples) - self.doubt * jnp.log1p(cells.samples * cells.distance)


def noisy(noise):
    scenarios = {"mean": MEANS, "sd": noise * jnp.ones_like(MEANS)}
    return gaussian(MEANS, truth=MEANS).replace(scenarios=scenarios)


@pytest.mark.slow
def test_the_parameters_of_policies(tmp_path):
    policies = {"mine": Mine(), "top-two": "top-two"}
    grid = {"doubt": [0.0, 2.0], "noise": [0.5, 2.0], "beta": [0.1, 0.9]}
    options = OPTIONS | {"budget": [200, 400], "policies": policies, "directory": tmp_path}
    swept = jo.sweep(noisy, grid, **options)
    assert swept.pcs.dims == ("policy", "initial", "doubt", "noise", "beta", "budget")
    for name, policy in (("mine", Mine(2.0)), ("top-two", jo.policies.TopTwo(0.9))):
        alone = jo.replicate(noisy(2.0), budget=400, record=[200], policy=policy, **OPTIONS)
        point = swept.sel(policy=name, doubt=2, noise=2, beta=0.9, initial=10)
        np.testing.assert_allclose(point.probability, alone.path.mean(axis=0))
        np.testing.assert_allclose(point.opportunity_cost, alone.selection().opportunity_cost.value)
    assert (swept.rmse.sel(policy="mine").std("beta") == 0).all()
    assert swept.opportunity_cost.sel(policy="mine").std("doubt").max() > 0
    assert jo.sweep(noisy, grid, **options).identical(swept)


@pytest.mark.slow
def test_measures(tmp_path):
    measures = {"probability": None, "VaR 0.5": jo.VaR(0.5), "VaR 0.8": jo.VaR(0.8)}
    options = OPTIONS | {"budget": [200, 400], "directory": tmp_path}
    swept = jo.sweep(noisy, {"noise": [0.5, 2.0]}, measure=list(measures.values()), **options)
    assert swept.value.dims == ("measure", "policy", "initial", "noise", "budget")
    for name in ("probability", "VaR 0.8"):
        alone = jo.replicate(noisy(2.0), budget=200, measure=measures[name], **OPTIONS)
        point = swept.sel(measure=name, noise=2, budget=200).squeeze()
        assert point.truth == pytest.approx(alone.truth)
        assert point.rmse == pytest.approx(alone.errors().rmse.value[-1])
    again = jo.sweep(noisy, {"noise": [0.5, 2.0]}, measure=jo.VaR(0.8), **options)
    assert again.identical(swept.sel(measure=["VaR 0.8"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"doubt": [1]}}, "No policy has a field doubt"),
        ({"measure": []}, "empty"),
        ({"measure": [jo.VaR(0.9), jo.VaR(0.9)]}, "twice"),
        ({"measure": "VaR"}, "must be one of"),
        ({"measure": jo.VaR(0.9), "initial": [5, 10]}, "only one value"),
        ({"policies": ["surrogate"], "grid": {"exploration": [2.0]}}, "exploration must be"),
    ],
)
def test_bad_axes(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jo.sweep(noisy(1.0), budget=200, **OPTIONS | options)


@pytest.mark.slow
def test_axes_may_have_the_names_of_results_that_the_sweep_does_not_have():
    grid = {"value": [1.0, 2.0], "variant": [0.5]}
    swept = jo.sweep(lambda value, variant: noisy(value * variant), grid, budget=200, **OPTIONS)
    assert swept.probability.dims == ("policy", "initial", "value", "variant", "budget")
    with pytest.raises(ValueError, match="pcs cannot be in the grid"):
        jo.sweep(lambda pcs: noisy(pcs), {"pcs": [1.0]}, budget=200, **OPTIONS)
