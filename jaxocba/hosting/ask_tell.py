"""`AskTellRun`: one run whose samples come from outside, put together from its parts."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Sequence
from pathlib import Path
from time import monotonic, perf_counter
from typing import Any

import jax
import numpy as np

from jaxocba import past_results
from jaxocba._xla.tracing import is_traced
from jaxocba.core import checks
from jaxocba.core.addresses import Address
from jaxocba.core.cautions import collecting
from jaxocba.core.devices import require_memory
from jaxocba.core.problem import Problem
from jaxocba.core.status import SimulationError, Status
from jaxocba.hosting import outputs
from jaxocba.hosting.host import Host
from jaxocba.hosting.outputs import OutputReader
from jaxocba.hosting.persistence import Persistence, RunDirectory, StoredSample
from jaxocba.hosting.proposers import proposer_type
from jaxocba.hosting.requests import Request, RequestBuilder
from jaxocba.hosting.sample_index import Cell
from jaxocba.hosting.schedulers.base import Scheduler
from jaxocba.hosting.schedulers.batches import BatchScheduler
from jaxocba.hosting.schedulers.paired import PairedScheduler, as_draws
from jaxocba.hosting.schedulers.rolling import RollingScheduler
from jaxocba.hosting.seeds import Seeds
from jaxocba.hosting.state import HostState, host_settings
from jaxocba.hosting.warm_start import warm_start
from jaxocba.loop import captured_policies
from jaxocba.loop.preparing import prepare, repeating
from jaxocba.loop.result import Notes, Result, drawn_only, noted, warn_of_outputs
from jaxocba.loop.state import Run
from jaxocba.past_results.layout import Labels
from jaxocba.storage.identity import identity
from jaxocba.storage.journal import UNNAMED

_BYTES_PER_SAMPLE = 400  # The initial stage is held as Python objects, of about this size.
_LONGEST_STEP = 0.5  # seconds. A longer step was compiling, and does not count towards the pace.


class AskTellRun:
    """A run that says which samples are due, and is told their outputs.

    Args:
        arguments: the user's arguments for `loop.preparing.prepare`.

    The other arguments are those of `estimate`.

    Attributes:
        scheduler: holds the samples that are due, and the state of the run.
        batch_size: how many samples are chosen at once, or in a rolling run are under way.
        cautions: the warnings to keep with the result.
        closed: whether `close` has been called.
    """

    def __init__(
        self,
        problem: Problem,
        arguments: dict[str, Any],
        replication: int = 0,
        directory: str | os.PathLike[str] | None = None,
        results: Any = None,
    ) -> None:
        run = prepare(problem, **arguments)
        host = host_of(problem, arguments["key"])
        replication = checks.whole_number("replication", replication, 0)
        run.allocator.policy(arguments.get("policy"), run.question)  # It refuses a bad one early.
        features = run.features(problem)
        require_memory(
            _BYTES_PER_SAMPLE * run.allocator.initial_cost(run.question), jax.local_devices()[0]
        )

        with contextlib.ExitStack() as resources, collecting() as cautions:
            # Find the samples that exist already, and refuse them if they are another model's.
            past = past_results.imported(problem, results, host.output)
            persistence = _persistence(directory, problem, run, arguments, replication, cautions)
            resources.callback(persistence.close)
            requests = request_builder(problem, run, replication, persistence)
            reader = output_reader(problem, run, persistence.output)
            past_draws, _ = as_draws(past, run.question.pairing)
            stored = persistence.load(past_draws, requests, reader)

            # Plan the run again with those samples, and make the parts that carry it out.
            prepare_again = functools.partial(prepare, **arguments)
            start = warm_start(problem, run, stored.existing, prepare_again)
            run = persistence.as_stored(start.run)
            features = with_sampled(features, run, requests)
            with host_settings():
                policy = captured_policies.policy(arguments.get("policy"), run, features)
            host_state = HostState(run, features, replication)
            batch_size = host.size if host.rolling else min(stored.batch_size, host_state.budget)
            proposer = proposer_type(run.allocator)(run, policy, batch_size)
            scheduler: Scheduler
            if host.rolling:
                sent = persistence.sent(run.question.scenarios.size)
                scheduler = RollingScheduler(host_state, proposer, start, batch_size, sent)
            else:
                scheduler = BatchScheduler(host_state, proposer, start)
            if problem.paired:
                scheduler = PairedScheduler(scheduler, run.question.pairing, stored.incomplete)
            resources.callback(scheduler.close)

            # Go through the stored samples, until new ones are due or the run is done.
            scheduler.advance()
            persistence.begin_recording(will_draw=not scheduler.done)
            if host.rolling:
                persistence.note_sent(scheduler.newly_due, scheduler.due)
            self._resources = resources.pop_all()

        self.scheduler = scheduler
        self.batch_size = host.batch or batch_size
        self.cautions = cautions
        self.closed = False
        self._arguments = arguments
        self._replication = replication
        self._is_rolling = host.rolling
        self._policy = policy
        self._proposer = proposer
        self._persistence = persistence
        self._requests = requests
        self._reader = reader
        self._cautions_before_drawing = len(cautions)
        self._new_calls = 0
        self._clock_start = self._last_output_time = monotonic()

    @property
    def used(self) -> int:
        """The calls of the model whose outputs the run has."""
        return self.scheduler.used

    @property
    def reused(self) -> int:
        """Those of the calls that were made before the run was opened."""
        return self.used - self._new_calls

    @property
    def pace(self) -> float | None:
        """The seconds that a call takes, with all the workers at it, or None if that is unknown."""
        if not self._new_calls:
            return self._persistence.pace
        return max(self._last_output_time - self._clock_start, 0) / self._new_calls

    def ask(self) -> list[Request]:
        """All the requests that are due. Each stays due until its output is told."""
        self._refuse_if_interrupted()
        self.scheduler.newly_due.clear()
        return list(map(self._requests.request, self.scheduler.due))

    def ask_new(self) -> list[Request]:
        """The requests that have become due since the last `ask` or `ask_new`."""
        addresses, self.scheduler.newly_due = self.scheduler.newly_due, []
        return list(map(self._requests.request, addresses))

    def tell(self, addresses: Sequence[Address], returned: Sequence[Any]) -> None:
        """Take in what one call of the model returned for each of some addresses that are due.

        Raises:
            SimulationError: if an output is not usable. The others are kept all the same.
        """
        to_store: list[StoredSample] = []
        to_tell: list[tuple[Address, float]] = []
        failures: list[SimulationError] = []
        for address, output in zip(addresses, returned, strict=True):
            try:
                self._read(address, output, to_store, to_tell)
            except ValueError as error:
                request = self._requests.request(address)
                failures.append(request.failure(str(error), Status.NON_FINITE_OUTPUT))
        self._persistence.append(addresses, to_store, self._reader.name)
        for address, value in to_tell:
            self.scheduler.tell(address, value)
        self._new_calls += len(addresses) - len(failures)
        self._last_output_time = monotonic()
        if failures:
            raise failures[0]

        already_due, start = len(self.scheduler.newly_due), perf_counter()
        self.scheduler.advance()
        if self._is_rolling:
            self._persistence.note_sent(self.scheduler.newly_due[already_due:], self.scheduler.due)
        if (seconds := perf_counter() - start) > _LONGEST_STEP and self.scheduler.due:
            self._clock_start += seconds

    def _refuse_if_interrupted(self) -> None:
        """After a whole `Scheduler.advance`, some samples are due or the run is done."""
        if not (self.scheduler.due or self.scheduler.done):
            raise ValueError(
                "the run was interrupted while it chose its next samples, and cannot go on. Close "
                "it and open it again: a run directory has every output that was told"
            )

    def next_cells(self, count: int) -> list[Cell]:
        """The cells that the run would sample next, if it went on with one batch of this size."""
        host_state = self.scheduler.host_state
        proposer = type(self._proposer)(host_state.run, self._policy, count)
        proposer.start_batches(host_state)
        return proposer.propose_batch(count)

    def result(self) -> Result:
        """The result of the complete run, as NumPy arrays."""
        self._refuse_if_interrupted()
        if not self.scheduler.done:
            raise ValueError(
                f"the run is not complete: {len(self.scheduler.due):,} samples are due now"
            )
        self._persistence.check()
        host_state = self.scheduler.host_state
        result = host_state.result(self._proposer.invalid())
        result.raise_for_status()
        result = drawn_only(result)
        if (sampler := self._requests.sampler) is not None:
            scenarios = np.fromiter(map(sampler, range(len(result.counts))), object)
            result = dataclasses.replace(result, scenarios=scenarios)
        settings = repeating(host_state.run, self._arguments, self._replication)
        if self._proposer.uses_batch_size:
            settings += (("batch", self.batch_size),)
        result = noted(result, Notes(settings, self.reused, self.pace, tuple(self.cautions)))
        warn_of_outputs(result)
        return result

    def close(self) -> None:
        """Record how the run ended, and release its directory."""
        if self.closed:
            return
        self.closed = True
        with self._resources:
            cautions = self.cautions[self._cautions_before_drawing :]
            self._persistence.finish(cautions, self.pace, drew=self._new_calls > 0)

    def _read(
        self,
        call: Address,
        returned: Any,
        to_store: list[StoredSample],
        to_tell: list[tuple[Address, float]],
    ) -> None:
        """Append a call's samples to the two lists. What precedes a `ValueError` stays in them."""
        for address, output in self._reader.parts(call, returned):
            numbers = self._reader.numbers(output)
            # Named outputs are stored even if the one asked about is unusable: they are paid for.
            is_named = bool(numbers) and UNNAMED not in numbers
            if is_named:
                to_store.append((address, numbers))
            to_tell.append((address, outputs.chosen(numbers, self._reader.name)))
            if not is_named:
                to_store.append((address, numbers))


def host_of(problem: Problem, key: Any) -> Host:
    """The problem's `Host`, once it is clear that the problem can be run from Python."""
    if not isinstance(problem.simulate, Host):
        raise TypeError("a Session needs a problem whose simulate is jaxocba.host(...)")
    if is_traced((problem, key)):
        raise TypeError("a host simulator cannot run under jit or vmap")
    if problem.paired == "call" and problem.simulate.vectorized:
        raise ValueError("a vectorized model gets a decision in each row: use paired='seed'")
    return problem.simulate


def _persistence(
    directory: str | os.PathLike[str] | None,
    problem: Problem,
    run: Run,
    arguments: dict[str, Any],
    replication: int,
    cautions: list[str],
) -> Persistence:
    """The open run directory, or without one a `Persistence` that keeps nothing."""
    if directory is None:
        return Persistence(problem.simulate)
    policy, initial = arguments.get("policy"), arguments["initial"]
    variance = arguments.get("variance") or run.question.scenarios.variance
    run_identity = identity(problem, run, replication, policy, initial, variance)
    return RunDirectory(Path(directory), problem, run, run_identity, cautions)


def request_builder(
    problem: Problem, run: Run, replication: int, persistence: Persistence
) -> RequestBuilder:
    """What makes the requests of this replication, with the seeds that its directory gives."""
    seeds = Seeds((int(run.root[0]), int(run.root[1])), replication)
    return RequestBuilder(problem, seeds, persistence.stored_address, persistence.note_scenario)


def output_reader(problem: Problem, run: Run, output: str | None) -> OutputReader:
    """What reads the problem's outputs, of which the run asks about `output`."""
    names = None
    if problem.paired == "call":
        names = Labels("decision", problem.decisions).names()
    return OutputReader(
        output,
        named_by_user=problem.simulate.output is not None,
        pairing=run.question.pairing,
        decision_names=names,
    )


def with_sampled(features: Any, run: Run, requests: RequestBuilder) -> Any:
    """The run's features, completed with the scenarios if a Python function draws them."""
    if features is None or requests.sampler is None:
        return features
    scenarios = run.question.scenarios
    return features.of(requests.sampler.first(scenarios.size, scenarios.extra))
