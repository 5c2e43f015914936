"""Without its workarounds the library is slower, and gives the same results."""

import jax
import pytest

import jaxocba as jo
from jaxocba import _xla
from jaxocba._xla import cpu
from jaxocba.loop import capturing
from tests.support.families import KEY, assert_same, compilations, random_problem

PROBLEM = random_problem("weighted", 0)
HOSTED = PROBLEM.replace(simulate=jo.host(lambda rng, s, d: s["mean"][d] + rng.normal()))
ON_HOST = {"one_kernel"}


@pytest.fixture
def off():
    yield _xla.OFF
    _xla.OFF.clear()


def study():
    options = {"replications": 3, "record": 3, "devices": jax.devices()[:1]}
    return jo.replicate(PROBLEM, key=KEY, budget=900, engine="level", **options)


def hosted():
    return jo.estimate(HOSTED, key=KEY, budget=700)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("run", "names"),
    [
        (study, set(_xla.WORKAROUNDS) - ON_HOST),
        (hosted, ON_HOST),
        (study, {"batch_max"}),
        (study, {"lanes"}),
    ],
)
def test_the_same_results(run, names, off):
    usual = run()
    off.update(names)
    with compilations() as compiled:
        assert_same(run(), usual)
    assert compiled


def test_each_switch_that_a_result_cannot_show(off, recwarn):
    def program():
        wrapping = jo.Problem(lambda key, s, d: s * d, [60_000], [50_000], 0)
        return capturing.model(wrapping).simulator.simulate.code

    assert program() == program()
    assert len(recwarn) > 0
    assert cpu.wide_vectors()
    off.update(_xla.WORKAROUNDS)
    recwarn.clear()
    assert program() != program()
    assert len(recwarn) == 0
    assert not cpu.wide_vectors()
