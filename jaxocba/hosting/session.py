"""`Session`: ask which samples are due, and tell it their outputs."""

import contextlib
import dataclasses
import os
from pathlib import Path
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxocba._xla.tracing import is_traced
from jaxocba.core import checks
from jaxocba.core.addresses import Address
from jaxocba.core.devices import fits
from jaxocba.core.problem import Problem, row_reader
from jaxocba.core.status import Status
from jaxocba.hosting.addressing import Seeds
from jaxocba.hosting.allocator import Allocator, host_policy
from jaxocba.hosting.drawing import Sampler
from jaxocba.hosting.history import History
from jaxocba.hosting.host import Host
from jaxocba.hosting.requests import Request, number
from jaxocba.hosting.stages import Stages
from jaxocba.measures.base import Measure
from jaxocba.policies import PolicyLike
from jaxocba.runs.cautions import cautioned
from jaxocba.runs.preparing import prepare
from jaxocba.runs.result import Result, drawn_only
from jaxocba.runs.schedule import Record
from jaxocba.storage.identity import identity
from jaxocba.storage.journal import Journal

_BYTES_PER_SAMPLE = 400  # of the initial stage, which is held as Python objects


class Session:
    """A run whose samples you compute, in any place and any order.

    Args:
        problem: its `simulate` is `host()`, or `host(batch=...)` for several samples at a time.
        directory: where to keep every output, and to continue from if the run has begun there.

    The other arguments are those of `estimate`. Close the session to release the directory.

    >>> import jax, numpy as np, jaxocba as jo
    >>> problem = jo.Problem(jo.host(batch=4), [1, 2, 3, 4], ["only"], threshold=3.5)
    >>> with jo.Session(problem, key=jax.random.key(0), budget=200) as session:
    ...     while requests := session.ask():
    ...         for r in requests:
    ...             session.tell(r, np.random.default_rng(r.seed).normal(r.scenario))
    >>> float(session.result().probability)
    0.25
    """

    def __init__(
        self,
        problem: Problem,
        *,
        key: Array,
        budget: int,
        tolerance: float | None = None,
        confidence: float = 0.95,
        measure: Measure | None = None,
        policy: PolicyLike | None = None,
        initial: int = 10,
        variance: str | None = None,
        record: Record | None = None,
        replication: int = 0,
        directory: str | os.PathLike[str] | None = None,
    ) -> None:
        run = prepare(
            problem,
            key=key,
            budget=budget,
            initial=initial,
            tolerance=tolerance,
            confidence=confidence,
            measure=measure,
            variance=variance,
            record=record,
            policy=policy,
        )
        if not isinstance(problem.simulate, Host):
            raise TypeError("a Session needs a problem whose simulate is jaxocba.host(...)")
        if is_traced((problem, key)):
            raise TypeError("a host simulator cannot run under jit or vmap")
        scenarios, k = run.question.scenarios, problem.shape[1]
        rule = host_policy(policy, run, k)
        replication = checks.whole_number("replication", replication, 0)
        features, self._seeds = run.method.features(problem), Seeds(run, replication)
        fits(_BYTES_PER_SAMPLE * run.method.initial_cost(run, k), jax.local_devices()[0])
        batch, usual = problem.simulate.batch, problem.simulate.usual_batch
        self._journal: Journal | None = None
        self._history: History | None = None
        self._due: dict[Address, int] = {}
        self._stored: dict[Address, float] = {}
        self._decision, self._used, self._closed = row_reader(problem.decisions), 0, False
        try:
            if directory is not None:
                known = identity(problem, run, replication, policy, variance or scenarios.variance)
                journal = self._journal = Journal(Path(directory), known, batch, usual)
                self._history = History(journal, problem, journal.unverified)
                batch, self._stored = journal.batch, journal.samples
                run = run._replace(format_1=() if journal.format == 1 else None)
            self._sampler = None
            if scenarios.grows:
                note = self._history.note_scenario if self._history else None
                self._sampler = Sampler(problem.scenarios.draw, self._seeds.of_scenario, note)
            self._scenario = self._sampler or row_reader(problem.scenarios)
            if self._history is not None:
                self._history.check(self._request, scenarios.size, self._sampler)
            self._allocator: Allocator | Stages
            if run.method.deals:
                if self._sampler is not None:
                    features = features.of(self._sampler.first(scenarios.size, scenarios.extra))
                self._allocator = Stages(run, features, k, self._seeds, self._stored)
            else:
                size = min(batch or usual, int(budget))
                self._allocator = Allocator(run, rule, k, size, self._seeds)
            self._open_batch()
            self._move_on()
        except BaseException:
            self.close()
            raise

    @property
    def used(self) -> int:
        """How many samples the run has."""
        return self._used

    def ask(self) -> list[Request]:
        """The samples that are due, which is none when the run is complete.

        First they are the whole initial stage, and then one batch at a time. Under the policy
        "surrogate" they are always a whole stage. Asking changes nothing: a request stays due
        until its output is told.
        """
        return list(map(self._request, self._due))

    def tell(self, sample: Request | Address, output: float) -> None:
        """Give the output of a request, or of its `address`. In a directory it is now durable."""
        address = sample.address if isinstance(sample, Request) else tuple(sample)
        if self._closed:
            raise ValueError("the session is closed")
        if address not in self._due:
            raise ValueError(
                f"the sample {address} is not due: it was told already, or never asked"
            )
        address = int(address[0]), int(address[1]), int(address[2])
        try:
            value = number(output)
        except ValueError as error:
            raise self._request(address).failure(str(error), Status.NON_FINITE_OUTPUT) from None
        if self._journal is not None:
            self._journal.append(address, value)
        self._accept(address, value)
        self._move_on()

    def result(self) -> Result:
        """The result of the complete run, as NumPy arrays."""
        if self._due:
            raise ValueError(f"the run is not complete: {len(self._due):,} samples are due now")
        result = self._allocator.result()
        result.raise_for_status()
        result = drawn_only(result)
        if self._sampler is not None:
            scenarios = np.fromiter(map(self._sampler, range(len(result.counts))), object)
            result = dataclasses.replace(result, scenarios=scenarios)
        return cautioned(result)

    def close(self) -> None:
        """Release the run directory."""
        if self._journal is not None and not self._closed:
            with contextlib.closing(self._journal), contextlib.suppress(OSError):
                if self._history is not None:
                    self._history.close()
        self._closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _request(self, address: Address) -> Request:
        rows = self._scenario(address[0]), self._decision(address[1])
        seed = self._due[address] if address in self._due else self._seeds.of_sample(address)
        return Request(address, seed, *rows)

    def _open_batch(self) -> None:
        self._due = {(i, j, index): seed for i, j, index, seed in self._allocator.batch.tolist()}
        self._outputs = dict.fromkeys(self._due, np.nan)
        for address in [address for address in self._due if address in self._stored]:
            self._accept(address, self._stored.pop(address))

    def _accept(self, address: Address, value: float) -> None:
        self._outputs[address] = value
        self._used += 1
        del self._due[address]

    def _move_on(self) -> None:
        while self._outputs and not self._due:
            self._allocator.absorb(list(self._outputs.values()))
            self._open_batch()
