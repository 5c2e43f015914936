"""A job's launches, bytes and memory on an A100, and the time that a simple model gives them."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp

import jaxocba as jo
from experiments.gpu import a100, kernels, loops
from jaxocba.engines import planning
from jaxocba.studies import replication
from jaxocba.tables import Row

# Both are assumptions.
LAUNCH_SECONDS = 4e-6
WAIT_SECONDS = 10e-6

Study = Callable[[jo.Problem, int], Any]  # from a problem and a number of replications to arrays


class Compiled(NamedTuple):
    """A study compiled for the card. It serves any problem with the same shape and simulator."""

    text: str
    batches: int
    peak_bytes: int
    seconds: float


def compile_for_card(study: Study, problem: jo.Problem, replications: int) -> Compiled:
    began = time.process_time()
    shapes: list[tuple[int, int]] = []
    with a100.planned(), _noting_shapes(shapes):
        closed = _traced(study, problem, replications)
    program = a100.compiled(loops.named(closed), *_arrays(problem))
    memory = program.memory_analysis()
    peak = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return Compiled(program.as_text(), shapes[0][0], peak, time.process_time() - began)


def counter(
    study: Study, example: jo.Problem, replications: int, counted: int
) -> Callable[[jo.Problem], dict[str, int]]:
    """A function that counts the control flow of a problem like `example`, on the CPU.

    It runs the first `counted` replications, with the layout that the card would give them all.
    """
    with a100.planned(), _planned_for(replications, counted):
        closed = _traced(study, example, counted)
    count = loops.counting(closed)
    return lambda problem: count(*_arrays(problem))


def modelled(program: Compiled, counts: dict[str, int]) -> Row:
    """A kernel takes the longer of a launch and of moving its bytes. Arithmetic is free."""
    # The runs that were counted made one batch.
    whole = kernels.Program(program.text, {name: program.batches * x for name, x in counts.items()})
    launched, waits = whole.kernels(), whole.waits()
    seconds = sum(x.times * max(LAUNCH_SECONDS, x.size / a100.BANDWIDTH) for x in launched)
    return {
        "batches": program.batches,
        "launches": sum(x.times for x in launched),
        "waits": waits,
        "moved_gb": sum(x.times * x.size for x in launched) / 1e9,
        "peak_gb": program.peak_bytes / 1e9,
        "compile_s": program.seconds,
        "modelled_s": seconds + waits * WAIT_SECONDS,
    }


def _traced(study: Study, problem: jo.Problem, replications: int) -> Any:
    return jax.make_jaxpr(lambda problem: study(problem, replications))(problem)


def _arrays(problem: jo.Problem) -> list[jax.Array]:
    return [jnp.asarray(x) for x in jax.tree.leaves(problem)]


def _noting_shapes(shapes: list[tuple[int, int]]) -> Any:
    """A context that appends each study's (batches, runs in a batch) to `shapes`."""
    call_shape = replication.call_shape

    def noted(*args: int) -> tuple[int, int]:
        shapes.append(call_shape(*args))
        return shapes[-1]

    return mock.patch.object(replication, "call_shape", noted)


@contextlib.contextmanager
def _planned_for(replications: int, counted: int) -> Iterator[None]:
    """Give a study of `counted` replications the control flow of one with `replications`."""
    layout, is_brief = planning.layout, planning.is_brief

    def full_size(work: planning.Work, device: planning.Hardware) -> Any:
        # `few_kernels` changes no loop that is counted, and a CPU is slower with it.
        return layout(work._replace(runs=replications), device)._replace(few_kernels=False)

    with (
        mock.patch.object(planning, "layout", full_size),
        mock.patch.object(planning, "batch", return_value=counted),
        mock.patch.object(
            planning, "is_brief", lambda size: is_brief(size // counted * replications)
        ),
    ):
        yield
