"""Modules of Equinox and Flax, as simulators and as policies."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxocba as jo
from jaxocba import learning
from tests.support.families import KEY, assert_same, gaussian

eqx = pytest.importorskip("equinox")
nnx, linen = pytest.importorskip("flax.nnx"), pytest.importorskip("flax.linen")

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]

OPTIONS = {"key": KEY, "budget": 200, "initial": 3}
MEANS = np.random.default_rng(0).normal(0, 0.3, (5, 2))


class Equinox(eqx.Module):
    """Its leaves include a function, and Python numbers that set a shape and a branch."""

    network: eqx.nn.MLP
    repeats: int = 2
    bounded: bool = True
    dropout: float = 0.1

    def __init__(self):
        self.network = eqx.nn.MLP(2, "scalar", 4, 1, activation=jax.nn.tanh, key=KEY)

    def apply(self, x):
        y = jnp.full(self.repeats, self.network(x)).sum()
        return jnp.tanh(y) if self.bounded else y


class Flax(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.first, self.second = nnx.Linear(2, 4, rngs=rngs), nnx.Linear(4, 1, rngs=rngs)
        self.dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)

    def apply(self, x):
        return self.second(self.dropout(jnp.tanh(self.first(x))))[0]


def simulate(self, key, scenario, decision):
    return self.apply(jnp.array([scenario, decision])) + jax.random.normal(key)


def priorities(self, cells, context):
    logs = jnp.log1p(jnp.stack([cells.samples, cells.distance], axis=-1))
    return jax.vmap(self.apply)(logs) - 3 * jnp.log(cells.samples)


def choose(self, cells, context):
    return priorities(self, cells, context).max(), priorities(self, cells, context).argmax()


def allocate(self, key, state, table):
    margins = table.means - table.threshold
    cells = jo.Cells(table.counts * 1.0, None, None, margins**2 / table.variances, None, None)
    found = jax.vmap(lambda row: priorities(self, row, None))(cells)
    return *jnp.unravel_index(found.argmax(), found.shape), state


FORMS = {
    "call": {"__call__": choose},
    "choose": {"choose": choose},
    "priorities": {"priorities": priorities},
    "rule": {"init": lambda self, key, table: None, "allocate": allocate},
}


def module(base, methods):
    return type(base)("Mine", (base,), dict(methods))()


@pytest.mark.parametrize("base", [Equinox, Flax])
def test_as_a_simulator(base):
    model, tables = module(base, {"__call__": simulate}), (np.linspace(-1, 1, 5), [0.0, 1.0], 0.1)
    assert_same(
        jo.estimate(jo.Problem(model, *tables), **OPTIONS),
        jo.estimate(jo.Problem(lambda *x: model(*x), *tables), **OPTIONS),
    )


def test_a_bound_linen_module_as_a_simulator():
    class Model(linen.Module):
        @linen.compact
        def __call__(self, key, scenario, decision):
            return linen.Dense(1)(jnp.array([scenario, decision]))[0] + jax.random.normal(key)

    variables, tables = Model().init(KEY, KEY, 0.0, 0.0), (np.linspace(-1, 1, 5), [0.0, 1.0], 0.1)
    assert_same(
        jo.estimate(jo.Problem(Model().bind(variables), *tables), **OPTIONS),
        jo.estimate(jo.Problem(lambda *x: Model().apply(variables, *x), *tables), **OPTIONS),
    )


@pytest.mark.parametrize("base", [Equinox, Flax])
@pytest.mark.parametrize("form", FORMS)
def test_as_a_policy(base, form):
    policy = module(base, FORMS[form])
    found, expected = (
        jo.estimate(gaussian(MEANS), policy=x, **OPTIONS).counts
        for x in (policy, lambda *x: choose(policy, *x))
    )
    np.testing.assert_array_equal(found, expected)


@pytest.mark.filterwarnings("ignore:training made")
@pytest.mark.parametrize(("base", "form"), [(Equinox, "rule"), (Flax, "priorities")])
def test_training_and_saving(base, form, tmp_path):
    def family(key):
        return learning.random_problem(key, 6, 2)

    if form == "rule":
        gradient = learning.evolution(family, budget=200, directions=3, problems=8, scale=1.0)
    else:
        gradient = learning.pathwise(family, problems=8, steps=60, temperature=0.5)
    first = module(base, FORMS[form])
    trained, _ = learning.train(first, gradient, optax.adam(0.1), key=KEY, steps=2)
    x = jnp.ones(2)
    assert type(trained) is type(first)
    assert base is Flax or trained.dropout == 0.1
    assert trained.apply(x) != first.apply(x)
    learning.save(trained, tmp_path / "policy.json")
    assert learning.load(tmp_path / "policy.json", like=first).apply(x) == trained.apply(x)
