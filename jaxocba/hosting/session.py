"""`Session`: ask which samples are due, and tell it their outputs."""

import contextlib
import dataclasses
import os
from pathlib import Path
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxocba import request, wording
from jaxocba.hosting.allocator import Allocator
from jaxocba.hosting.drawing import Drawn
from jaxocba.hosting.history import History
from jaxocba.hosting.host import Host
from jaxocba.hosting.identity import identity
from jaxocba.hosting.journal import Journal
from jaxocba.hosting.requests import Address, Request, number
from jaxocba.measures import Measure
from jaxocba.policies import PolicyLike
from jaxocba.problem import Problem, is_traced, row_reader
from jaxocba.request import USUAL_RECORD, Record
from jaxocba.result import Result, drawn_only
from jaxocba.sampler import Sampled
from jaxocba.status import Status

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
        goal = request.goal(measure, confidence, tolerance)
        order = request.prepare(problem, key, budget, initial, variance, goal, record, USUAL_RECORD)
        if not isinstance(problem.simulate, Host):
            raise TypeError("a Session needs a problem whose simulate is jaxocba.host(...)")
        if is_traced((problem, key)):
            raise TypeError("a host simulator cannot run under jit or vmap")
        with jax.enable_x64():
            rule = request.policy(order, policy)
        replication = request.whole_number("replication", replication, 0)
        request.fits(
            _BYTES_PER_SAMPLE * request.initial_cost(order.problem, initial), jax.local_devices()[0]
        )
        batch, usual = problem.simulate.batch, problem.simulate.usual_batch
        self._journal: Journal | None = None
        self._history: History | None = None
        self._due: dict[Address, int] = {}
        self._stored: dict[Address, float] = {}
        self._decision, self._used, self._closed = row_reader(problem.decisions), 0, False
        try:
            if directory is not None:
                run = identity(order, replication, policy, request.variance_rule(problem, variance))
                journal = self._journal = Journal(Path(directory), run, batch, usual)
                self._history = History(journal, problem, journal.unverified)
                batch, self._stored = journal.batch, journal.samples
                order = order._replace(format_1=() if journal.format == 1 else None)
            self._allocator = Allocator(order, rule, min(batch or usual, int(budget)), replication)
            self._drawn = None
            if isinstance(problem.scenarios, Sampled):
                note = self._history.note_scenario if self._history else None
                self._drawn = Drawn(problem.scenarios.draw, self._allocator.scenario_seed, note)
            self._scenario = self._drawn or row_reader(problem.scenarios)
            if self._history is not None:
                self._history.check(self._request, order.problem.shape[0], self._drawn)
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

        First they are the whole initial stage, and then one batch at a time. Asking changes
        nothing: a request stays due until its output is told.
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
        if self._drawn is not None:
            result = drawn_only(result)
            scenarios = np.fromiter(map(self._drawn, range(len(result.counts))), object)
            result = dataclasses.replace(result, scenarios=scenarios)
        return wording.cautioned(result)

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
        seed = self._due[address] if address in self._due else self._allocator.seed(address)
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
