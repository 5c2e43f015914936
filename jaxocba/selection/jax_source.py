"""Answering `Stages` with a JAX simulator."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxocba._xla.compiling import compiled
from jaxocba._xla.threefry import KeyData
from jaxocba.core import activity, addresses, designs
from jaxocba.core.arrays import take
from jaxocba.core.samples import Samples
from jaxocba.core.sense import Sense
from jaxocba.core.status import SimulationError
from jaxocba.engines.simulator import Simulator
from jaxocba.hosting.warm_start import Existing, warm_start
from jaxocba.loop import capturing
from jaxocba.loop.result import Notes
from jaxocba.selection.outcome import Finished
from jaxocba.selection.stages import Stages, Task

_LANES = 64  # samples drawn at once


def run(task: Task, progress: bool) -> Finished:
    """Carry out a task whose simulator is JAX code."""
    problem = task.alternatives.problem
    planned, output = task.prepare(problem), _OutputNames(task)
    model = capturing.model(problem, planned, use=output.call)
    simulator = model.simulator._replace(sense=Sense("max"))  # The outputs keep the user's sign.
    scenarios = planned.question.scenarios
    rows = jnp.arange(scenarios.size, dtype=jnp.int32)
    streams = addresses.stream(planned.root, np.uint32(task.replication), rows)
    values = scenarios.values(model.scenarios, streams)
    start = warm_start(problem, planned, Existing(Samples.of(), Samples.of()), task.prepare)
    stages = Stages(task, start, model.features.of(values), output.name)

    lanes, discarded = 1 if capturing.calls_out(model) else _LANES, 0
    with activity.shown("running the simulator", progress):
        for batch in filter(None, stages.batches()):
            due = np.array(list(batch), np.int32)
            padded = np.resize(due, (-(-len(due) // lanes), lanes, 3))
            parts = [_draw(simulator, values, streams, part) for part in padded]
            outputs = np.concatenate(parts)[: len(due)]
            _check(task, due, outputs)
            batch.update(zip(list(batch), outputs.tolist(), strict=True))
            discarded += -len(due) % lanes
    notes = Notes(settings=task.noted_settings(planned))
    return Finished(stages, scenarios.drawn(values), notes, discarded)


class _OutputNames:
    """Calls a simulator that may return named outputs, and notes which one is asked about."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self.name: str | None = None

    def call(self, simulate: Any, *arguments: Any) -> Array:
        """The output that is asked about, and then `Task.other_outputs`."""
        returned, limits = designs.call(simulate, *arguments), self._task.limits
        if not limits:
            return capturing.one_output(lambda: returned)[None]
        names = list(returned) if isinstance(returned, Mapping) else []
        free = [name for name in names if name not in limits] or names
        if len(free) != 1 or not {*limits} <= {*names}:
            raise ValueError(
                f"simulate must return a dict of the outputs with limits ({', '.join(limits)}) and "
                f"the one that is asked about, but it gives {names or 'no dict'}"
            )
        self.name = free[0]
        wanted = [self.name, *self._task.other_outputs(self.name)]
        return jnp.stack([capturing.one_output(returned.get, name) for name in wanted])


@compiled()
def _draw(simulator: Simulator, values: Any, streams: KeyData, due: Array) -> Array:
    scenario, column, index = due.T
    return simulator.draw(*take((streams, values), scenario), column, index)


def _check(task: Task, due: np.ndarray, outputs: np.ndarray) -> None:
    largest = np.sqrt(np.finfo(outputs.dtype).max / len(outputs))
    if (usable := (np.abs(outputs) < largest).all(axis=1)).all():
        return
    scenario, column, _ = due[usable.argmin()].tolist()
    decision = int(task.alternatives.decision[column])
    design = "" if task.goal is None else f"design {task.alternatives.design[column]}, "
    raise SimulationError(
        "the simulator returned NaN, infinity or a number too large to square for "
        f"{design}scenario {scenario}, decision {decision}",
        scenario=scenario,
        decision=decision,
    )
