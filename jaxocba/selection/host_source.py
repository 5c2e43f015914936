"""Answering `Stages` with a Python simulator, a run directory and past results."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from jaxocba import past_results
from jaxocba.core.addresses import Address
from jaxocba.core.cautions import collecting
from jaxocba.core.problem import Problem
from jaxocba.core.progress_bars import tqdm
from jaxocba.core.status import SimulationError, Status
from jaxocba.hosting import ask_tell, outputs
from jaxocba.hosting.backends.runner import run_until_done
from jaxocba.hosting.outputs import OutputReader
from jaxocba.hosting.persistence import Persistence, RunDirectory, StoredSample
from jaxocba.hosting.requests import Request, RequestBuilder
from jaxocba.hosting.sample_index import Batch
from jaxocba.hosting.warm_start import warm_start
from jaxocba.loop.result import Notes
from jaxocba.loop.state import Run
from jaxocba.selection.outcome import Finished
from jaxocba.selection.stages import Stages, Task
from jaxocba.storage.changes.digests import digest
from jaxocba.storage.identity import identity
from jaxocba.storage.journal import UNNAMED
from jaxocba.surrogate.allocator import LEAST_BUDGET


def run(
    task: Task, directory: str | os.PathLike[str] | None, results: Any, progress: bool
) -> Finished:
    """Carry out a task whose simulator comes from `host`. Without a function it only reads."""
    problem = task.alternatives.problem
    host = ask_tell.host_of(problem, task.arguments["key"])
    if host.rolling:
        raise ValueError("with designs or limits a run waits for each stage, so it cannot roll")
    if task.limits and host.output is None:
        raise ValueError(
            "with limits, name the output that is asked about: host(output=) or --output"
        )
    others = task.other_outputs(host.output)
    with contextlib.ExitStack() as resources, collecting() as cautions:
        past = past_results.imported(problem, results, host.output, others)
        if host.function is None:
            task = _reading_only(task, len(past))
        planned = task.prepare(problem)
        features = planned.features(problem)
        persistence = _persistence(task, problem, planned, directory, others, cautions)
        resources.callback(persistence.close)
        requests = ask_tell.request_builder(problem, planned, task.replication, persistence)
        reader = ask_tell.output_reader(problem, planned, persistence.output)
        existing = persistence.load(past, requests, reader).existing
        start = warm_start(problem, planned, existing, task.prepare)
        features = ask_tell.with_sampled(features, start.run, requests)
        stages = Stages(task, start, features, host.output)

        calls = _Calls(stages, requests, reader, persistence, others)
        persistence.begin_recording(will_draw=bool(calls.due))
        known = len(cautions)
        budget = int(start.run.checkpoints[-1])
        try:
            if calls.due:
                with tqdm(total=budget, initial=calls.used, disable=not progress) as bar:
                    run_until_done(calls, host, lambda: bar.update(calls.used - bar.n))
            persistence.check()
        finally:
            persistence.finish(cautions[known:], calls.pace, drew=calls.new > 0)

    scenarios = None
    if requests.sampler is not None:
        scenarios = np.fromiter(map(requests.sampler, range(task.alternatives.shape[1])), object)
    settings = task.noted_settings(start.run)
    notes = Notes(settings, len(stages.samples) - calls.new, calls.pace)
    return Finished(stages, scenarios, notes, discarded=0)


def _reading_only(task: Task, runs: int) -> Task:
    """The task whose whole budget is so many past runs."""
    if runs < LEAST_BUDGET:
        raise ValueError(
            f"this host() has no function, so it needs results with at least {LEAST_BUDGET} runs, "
            f"not {runs}"
        )
    return task._replace(arguments=task.arguments | {"budget": runs})


def _persistence(
    task: Task,
    problem: Problem,
    run: Run,
    directory: str | os.PathLike[str] | None,
    others: Sequence[str],
    cautions: list[str],
) -> Persistence:
    if directory is None:
        return Persistence(problem.simulate)
    initial, variance = task.arguments["initial"], run.question.scenarios.variance
    settings = identity(problem, run, task.replication, task.settings, initial, variance)
    settings.question["selection"] = digest((task.goal, task.limits))
    return RunDirectory(Path(directory), problem, run, settings, cautions, others)


class _Calls:
    """The `AskTell` that `run_until_done` takes. It stores each output, and passes it on.

    Attributes:
        due: the addresses of the stage whose outputs have yet to come.
        new: how many calls have been made.
    """

    def __init__(
        self,
        stages: Stages,
        requests: RequestBuilder,
        reader: OutputReader,
        persistence: Persistence,
        others: Sequence[str],
    ) -> None:
        self._stages, self._requests, self._reader = stages, requests, reader
        self._persistence, self._others = persistence, others
        self._batches = stages.batches()
        self._batch: Batch = {}
        self._unasked: list[Address] = []
        self._seconds, self._clock = 0.0, monotonic()
        self.due: set[Address] = set()
        self.new = 0
        self._advance()

    @property
    def used(self) -> int:
        """The calls whose outputs the run has."""
        return len(self._stages.samples) + len(self._batch) - len(self.due)

    @property
    def pace(self) -> float | None:
        """The seconds that a call takes, without the fits between the stages."""
        return self._seconds / self.new if self.new else self._persistence.pace

    def ask_new(self) -> list[Request]:
        addresses, self._unasked = self._unasked, []
        return list(map(self._requests.request, addresses))

    def tell(self, addresses: Sequence[Address], returned: Sequence[Any]) -> None:
        to_store: list[StoredSample] = []
        failures: list[SimulationError] = []
        for address, output in zip(addresses, returned, strict=True):
            try:
                self._batch[address] = self._read(address, output, to_store)
            except ValueError as error:
                request = self._requests.request(address)
                failures.append(request.failure(str(error), Status.NON_FINITE_OUTPUT))
            else:
                self.due.remove(address)
                self.new += 1
        self._persistence.append(addresses, to_store, self._reader.name)
        self._seconds += monotonic() - self._clock
        if failures:
            raise failures[0]
        self._advance()

    def _read(self, address: Address, output: Any, to_store: list[StoredSample]) -> Any:
        """What `Stages` needs of one call. Named outputs are stored even if that is unusable."""
        numbers = self._reader.numbers(output)
        if numbers and UNNAMED not in numbers:
            to_store.append((address, numbers))
        values = [outputs.chosen(numbers, name) for name in (self._reader.name, *self._others)]
        if UNNAMED in numbers:
            to_store.append((address, numbers))
        return values if self._others else values[0]

    def _advance(self) -> None:
        """Once a stage is complete, go on until more samples are due or the run is over."""
        if not self.due:
            self._batch = {}
            for batch in self._batches:
                self._unasked = [address for address, output in batch.items() if output is None]
                if self._unasked:
                    self._batch, self.due = batch, set(self._unasked)
                    break
        self._clock = monotonic()
