"""The count of a GPU's launches, and a limit on its growth."""

import importlib.metadata
import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from experiments.common import ROOT
from experiments.gpu import kernels, loops

# These were measured with JAX 0.10.2, by `python -m tests.support.launches JOB`.
LAUNCHES = {"level": 90_628, "round robin": 46_592, "surrogate": 104_202}


@pytest.mark.slow
@pytest.mark.parametrize("job", LAUNCHES)
def test_launches_have_not_grown_by_a_fifth(job):
    if not any(importlib.metadata.distributions(name="jax-cuda13-plugin")):
        pytest.skip("it needs the extra `cuda`")
    command = [sys.executable, "-m", "tests.support.launches", job]
    found = json.loads(subprocess.check_output(command, cwd=ROOT))
    assert found["batches"] == 1
    # A fall means that the figure above is stale, or that something is no longer counted.
    assert 0.8 * LAUNCHES[job] < found["launches"] < 1.2 * LAUNCHES[job]


def test_iterations_and_branches_are_counted():
    def collatz_steps(start):
        def step(x):
            return lax.cond(x % 2 == 1, lambda: 3 * x + 1, lambda: x // 2)

        return lax.while_loop(lambda x: x > 1, step, start)

    closed = jax.make_jaxpr(lambda starts: lax.map(collatz_steps, starts))(jnp.array([6, 8]))
    # 6, 3, 10, 5, 16, 8, 4, 2, 1 has 8 steps, of which 2 are from odd numbers. 8 has 3.
    assert list(loops.counting(closed)(jnp.array([6, 8])).values()) == [11, 9, 2]


HLO = """
%rows (table: f32[1000,4], index: s32[10]) -> f32[10,4] {
  %table = f32[1000,4]{1,0} parameter(0)
  %index = s32[10]{0} parameter(1)
  ROOT %picked = f32[10,4]{1,0} gather(%table, %index), slice_sizes={1,4}
}

%store (table: f32[1000,4], new: f32[10,4], at: s32[]) -> f32[1000,4] {
  %table = f32[1000,4]{1,0} parameter(0)
  %new = f32[10,4]{1,0} parameter(1)
  %at = s32[] parameter(2)
  ROOT %stored = f32[1000,4]{1,0} dynamic-update-slice(%table, %new, %at, %at)
}

%inner (x: f32[1000,4]) -> f32[1000,4] {
  %x = f32[1000,4]{1,0} parameter(0)
  %read = f32[10,4]{1,0} fusion(%x, %x), kind=kLoop, calls=%rows
  ROOT %written = f32[1000,4]{1,0} fusion(%x, %read, %x), kind=kLoop, calls=%store
}

%test (x: f32[1000,4]) -> pred[] {
  %x = pred[] parameter(0)
  ROOT %same = pred[] copy(%x)
}

%outer (x: f32[1000,4]) -> f32[1000,4] {
  %x = f32[1000,4]{1,0} parameter(0)
  ROOT %a = f32[1000,4]{1,0} while(%x), condition=%test, body=%inner, "known_trip_count":{"n":"5"}
}

ENTRY %main (x: f32[1000,4]) -> f32[1000,4] {
  %x = f32[1000,4]{1,0} parameter(0)
  ROOT %b = f32[1000,4]{1,0} while(%x), condition=%test, body=%outer, op_name="jit(f)/flow_0/while"
}
"""


def test_kernels_are_multiplied_by_the_iterations_of_their_loops():
    program = kernels.Program(HLO, {"flow_0_0": 7})
    assert program.kernels() == [(35, 160 + 160 + 40), (35, 160 + 160 + 4), (8, 2)]
    assert program.waits() == 8
