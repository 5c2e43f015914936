"""What goes into the model: the settings, the warped features and the noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxocba as jo
from jaxocba.core.pairing import Pairing
from jaxocba.storage.identity import policy_identity
from jaxocba.surrogate import noise, random, warping
from jaxocba.surrogate.gp import inducing
from jaxocba.surrogate.gp.kernel import Inputs
from tests.support import pairs
from tests.support.awkward import K

KEY_DATA = jnp.uint32(1), jnp.uint32(2)
X = np.linspace(-1.7, 1.7, 300)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"inducing": 2000}, "inducing must be at most 1024"),
        ({"inducing": 10.5}, "inducing"),
        ({"draws": 20}, "draws must be a multiple of 8"),
        ({"chains": 1}, "chains"),
        ({"chains": 1000}, r"chains \* draws must be at most"),
        ({"indifference": -1}, "indifference must be from 0 to"),
        ({"indifference": np.nan}, "indifference must be from 0 to"),
        ({"indifference": "0.1"}, "indifference must be a plain number"),
        ({"length_scale": 0}, "length_scale"),
        ({"exploration": 1.5}, "exploration"),
        ({"detect_penalties": "no"}, "True or False"),
    ],
)
def test_bad_settings_are_named(fields, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jo.Surrogate(**fields)


def test_the_default_settings_are_the_name():
    assert policy_identity(jo.Surrogate(inducing=np.int32(96))) == "surrogate"
    assert policy_identity(jo.Surrogate(inducing=8)) == "Surrogate(inducing=8)"
    assert policy_identity(jo.Surrogate(length_scale=3)) == "Surrogate(length_scale=3.0)"
    with pytest.raises(ValueError, match="plans all scenarios at once"):
        jo.policies.resolve(jo.Surrogate())


def test_random_numbers_have_their_distributions():
    for draw, name in ((random.normal, "norm"), (random.exponential, "expon")):
        first, second = (draw(KEY_DATA, stream, (20_000,)) for stream in range(2))
        assert stats.kstest(first, name).pvalue > 0.01
        assert abs(np.corrcoef(first, second)[0, 1]) < 0.03


def test_skewed_features_are_warped_and_others_only_standardised():
    z = np.random.default_rng(0).normal(size=200)
    with_zero = np.where(z == z.min(), 0, np.exp(3 * z))
    columns = np.column_stack([z, 1e6 * z, np.exp(3 * z), -np.exp(3 * z), with_zero, 7 + 0 * z])
    found = np.asarray(jax.jit(lambda x: warping.fit(x)(x))(columns))
    np.testing.assert_allclose(found[:2], [stats.zscore(z)] * 2, atol=1e-3)
    for warped in (found[2], -found[3], found[4]):
        assert np.corrcoef(warped, z)[0, 1] > 0.99
    assert not found[5].any()


@jax.jit
def fitted(squares, differences, dof):
    inputs = Inputs(jnp.asarray(X[None]), jnp.linspace(-1.3, 1.3, K)[None], jnp.arange(K))
    among = inducing.candidates(dof, dof > 0, 96, KEY_DATA)
    return noise.fit(squares, differences, dof, inputs, among, jo.Surrogate())


def fitted_to(outputs, paired=None):
    """From [n, samples, k]."""
    n, samples, k = outputs.shape
    squares = samples * np.var(Pairing(paired, k).with_differences(outputs), axis=1)
    return fitted(squares[:, :k], squares[:, k:], np.full((n, k), samples - 1.0))


@pytest.mark.slow
def test_the_noise_follows_the_features_from_two_samples_a_cell():
    deviation = np.exp(X[:, None] / 2) * np.linspace(1, 2, K)
    found = fitted_to(deviation[:, None] * np.random.default_rng(0).normal(size=(300, 2, K)))
    assert np.median(np.abs(np.log(found.noise.variance / deviation**2))) < 0.15
    assert found.dispersion < 1.3


@pytest.mark.slow
def test_a_rare_event_does_not_make_its_cell_a_noisy_one():
    events = np.random.default_rng(0).random((300, 12, K)) < 0.02
    found = fitted_to(1.0 * events)
    assert found.dispersion > 10
    variance, hit = np.asarray(found.noise.variance), events.any(axis=1)
    assert variance.mean() == pytest.approx(0.02 * 0.98, rel=0.15)
    assert variance[hit].mean() < 1.2 * variance[~hit].mean()


@pytest.mark.slow
@pytest.mark.parametrize("kind", pairs.LOADINGS)
def test_every_contrast_of_paired_outputs_has_its_variance(kind):
    rng, loadings = np.random.default_rng(0), pairs.LOADINGS[kind] * np.c_[[0.5, 1, 2, 10]]
    found = fitted_to(rng.normal(size=(300, 8, K + 1)) @ loadings.T, "call").noise
    covariance = (found.axes * found.variance.mean(axis=0)) @ found.axes.T
    contrasts = rng.normal(size=(200, K)) @ (np.eye(K) - 1 / K)
    expected = np.sum((contrasts @ loadings) ** 2, axis=1)
    claimed = np.sum(contrasts @ covariance * contrasts, axis=1)
    np.testing.assert_allclose(claimed, expected, rtol=0.15, atol=1e-3)
