"""Computing the samples that are due with a Python function, here or on a back end.

Two rules hold throughout. An output that was paid for is handed over, even while the run is
failing. The output of a call that was under way at a Ctrl-C is not, since it may be cut short.
"""

import collections
import contextlib
import copy
import queue
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxocba.core.designs import Alternative
from jaxocba.core.status import SimulationError, Status
from jaxocba.hosting import outputs
from jaxocba.hosting.backends import calls
from jaxocba.hosting.backends.calls import CommandLineModel, ModelError
from jaxocba.hosting.backends.executors import ExecutorBackend, ModelInTransit, NotLoaded
from jaxocba.hosting.backends.interrupts import Interrupts
from jaxocba.hosting.backends.programs import ending_programs
from jaxocba.hosting.backends.serialised import LoadError, UnpicklableModel
from jaxocba.hosting.backends.workers import LocalBackend, WorkerDied
from jaxocba.hosting.host import PARALLEL_BATCH, Function, Host
from jaxocba.hosting.requests import AskTell, Request

# A worker may be killed from outside, so its call is retried this often even with `retries=0`.
_RETRIES_AFTER_DEATH = 2
_POLL_SECONDS = 0.2  # Waits are short, because on Windows Ctrl-C does not end one.


class Backend(Protocol):
    """Somewhere to make several calls of one model at a time.

    Attributes:
        can_cancel: whether cancelling a future leaves alone a call that has begun.
        is_shielded: whether Ctrl-C is known not to reach the calls.
    """

    can_cancel: bool
    is_shielded: bool

    def capacity(self) -> int:
        """How many calls to have out at a time."""

    def submit(self, seed: Any, scenario: Any, decision: Any) -> Future[Any]:
        """Begin a call."""

    def output(self, future: Future[Any]) -> Any:
        """What a call that has ended returned. If it failed, its error is raised."""

    def close(self) -> None:
        """Release the workers."""


class _Call(NamedTuple):
    """One request, or a batch of them for a vectorized model, and how often it has failed."""

    requests: list[Request]
    vectorized: bool
    failures: int = 0

    def arguments(self, may_repeat: bool) -> tuple[Any, Any, Any]:
        """The seed, scenario and decision. A model may change them, so a repeat needs copies."""
        rows: Any = [(x.seed, x.scenario, x.decision) for x in self.requests]
        if may_repeat:
            rows = copy.deepcopy(rows)
        return tuple(map(_columns, zip(*rows, strict=True))) if self.vectorized else rows[0]

    def after_failure(self) -> "_Call":
        return self._replace(failures=self.failures + 1)

    def failure(self, reason: str, status: Status, details: str = "") -> SimulationError:
        """An error that says which call it was."""
        first = self.requests[0]
        if not self.vectorized:
            return first.failure(reason, status, details)
        i, j, _ = first.address
        where = f"a batch of {len(self.requests):,} rows, from scenario {i}, decision {j}"
        message = f"{reason} for {where}\n\n{details}".strip()
        return SimulationError(message, status, i, j, seed=first.seed)


_AskNew = Callable[[], Iterator[_Call]]
_Tell = Callable[[_Call, Any], None]


def run_until_done(
    ask_tell: AskTell,
    host: Host,
    on_output: Callable[[], object] = lambda: None,
    batch_size: int = 0,
) -> None:
    """Compute every sample that is due in `ask_tell`, until none is.

    Args:
        ask_tell: gives the requests and takes their outputs.
        host: the model, and where and how to call it.
        on_output: is called after each call's outputs have been handed over.
        batch_size: the run's, if it differs from the host's. It limits a vectorized call's rows.

    Raises:
        SimulationError: if a call fails and has no retries left.
    """
    function = host.function
    if function is None:
        raise TypeError("this host() has no function: give it one, or supply outputs to a Session")
    batch = batch_size or host.size
    per_call = batch if host.vectorized else 1

    def ask_new() -> Iterator[_Call]:
        new = ask_tell.ask_new()
        return (_Call(new[i : i + per_call], host.vectorized) for i in range(0, len(new), per_call))

    def tell(ended: _Call, output: Any) -> None:
        try:
            each = outputs.each_row(output, len(ended.requests)) if ended.vectorized else [output]
        except ValueError as error:
            raise ended.failure(str(error), Status.NON_FINITE_OUTPUT) from None
        ask_tell.tell([request.address for request in ended.requests], each)
        on_output()

    if host.executor is None and host.workers is None and host.timeout is None:
        # In a user's own program, the model's processes cannot be told from its others.
        ending = (
            ending_programs()
            if isinstance(function, CommandLineModel)
            else contextlib.nullcontext()
        )
        with contextlib.closing(Interrupts()) as interrupts, ending:
            while new_calls := list(ask_new()):
                for call in new_calls:
                    tell(call, _call_here(function, call, host.retries, interrupts))
        return

    if isinstance(function, CommandLineModel):
        function = function.loaded()
    backend: Backend
    if host.executor is not None:
        max_jobs = PARALLEL_BATCH if host.vectorized else batch
        backend = ExecutorBackend(function, host.executor, max_jobs)
    else:
        backend = LocalBackend(function, host.workers or 1, host.timeout)
    with (
        contextlib.closing(backend),
        contextlib.closing(Interrupts(backend.is_shielded)) as interrupts,
    ):
        _Dispatcher(ask_new, tell, backend, host.retries, interrupts).run()


def _call_here(function: Function, call: _Call, retries: int, interrupts: Interrupts) -> Any:
    """Make a call in this process, and repeat it after an interrupt or while retries remain."""
    while True:
        interrupts.check()
        may_repeat = call.failures < retries or interrupts.may_repeat_calls
        arguments = call.arguments(may_repeat)
        start = interrupts.start()
        try:
            output = calls.call(function, *arguments)
        except ModelError as error:
            if interrupts.was_uninterrupted(start):
                call = call.after_failure()
            if call.failures > retries:
                raise _failure(call, error) from error.__cause__
        else:
            if interrupts.was_uninterrupted(start):
                return output


class _Dispatcher:
    """Keeps a back end supplied with calls, and hands over their outputs as they end.

    After any failure no call begins, and those that have begun are waited for and kept.
    """

    def __init__(
        self, ask_new: _AskNew, tell: _Tell, backend: Backend, retries: int, interrupts: Interrupts
    ) -> None:
        self._ask_new = ask_new
        self._tell = tell
        self._backend = backend
        self._retries = retries
        self._interrupts = interrupts
        self._waiting: collections.deque[_Call] = collections.deque()
        self._held: list[_Call] = []  # These wait until the model has reached a worker.
        # Each call that is out, and the future answer to whether it was free of interrupts.
        self._running: dict[Future[Any], tuple[_Call, Future[bool]]] = {}
        self._ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()

    def run(self) -> None:
        """Go on until no call is due or out, and then raise the first failure, if there was one."""
        failure: Exception | None = None
        try:
            while True:
                self._interrupts.check()
                if failure is None:
                    try:
                        self._fill()
                    except Exception as error:
                        failure = error
                if failure is not None and self._backend.can_cancel:
                    self._cancel()
                if self._running:
                    future = self._next_to_end()
                    try:
                        self._receive(future)
                    except Exception as error:
                        failure = failure or error
                elif failure is None and self._held:
                    self._waiting.extendleft(reversed(self._held))
                    self._held.clear()
                else:
                    break
        finally:
            self._abandon()
        if failure is not None:
            raise failure

    def _fill(self) -> None:
        self._waiting.extend(self._ask_new())
        while self._waiting and len(self._running) + len(self._held) < self._backend.capacity():
            self._send(self._waiting.popleft())

    def _send(self, call: _Call) -> None:
        start = self._interrupts.start()
        may_repeat = call.failures < self._retries or self._interrupts.may_repeat_calls
        try:
            future = self._backend.submit(*call.arguments(may_repeat))
        except UnpicklableModel:
            raise
        except Exception as error:  # The executor is broken or has been shut down.
            raise _failure(call, error) from None
        uninterrupted = self._interrupts.when_ended(future, start)
        self._running[future] = call, uninterrupted
        uninterrupted.add_done_callback(lambda _: self._ended.put(future))

    def _next_to_end(self) -> Future[Any]:
        while True:
            with contextlib.suppress(queue.Empty):
                return self._ended.get(timeout=_POLL_SECONDS)
            self._interrupts.check(ask=True)

    def _receive(self, future: Future[Any]) -> None:
        """Hand over the output of a call that has ended, or queue the call again, or raise."""
        call, uninterrupted = self._running.pop(future)
        try:
            output = self._backend.output(future)
        except ModelInTransit:
            self._held.append(call)
            return
        except NotLoaded:
            self._waiting.appendleft(call)
            return
        except (UnpicklableModel, Warning):  # The user may have made warnings into errors.
            raise
        except Exception as error:
            retries = self._retries
            if isinstance(error, WorkerDied):
                retries = max(retries, _RETRIES_AFTER_DEATH)
            if not uninterrupted.result():
                self._waiting.appendleft(call)
            elif call.failures < retries:
                self._waiting.appendleft(call.after_failure())
            else:
                raise _failure(call, error) from None
        else:
            if uninterrupted.result():
                self._tell(call, output)
            else:
                self._waiting.appendleft(call)
        self._waiting.extend(self._held)
        self._held.clear()

    def _cancel(self) -> None:
        for future in self._running:
            future.cancel()

    def _abandon(self) -> None:
        """After Ctrl-C, wait for no call, but keep those that ended before it."""
        self._cancel()
        for future, (call, uninterrupted) in self._running.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                with contextlib.suppress(Exception):  # No error may hide the reason for stopping.
                    if uninterrupted.result(timeout=1):
                        self._tell(call, self._backend.output(future))


def _columns(rows: tuple[Any, ...]) -> Any:
    """An array of some rows, or if they are dicts, a dict of arrays."""
    if isinstance(rows[0], Alternative):
        return Alternative(*map(_columns, zip(*rows, strict=True)))
    if all(type(row) is dict and row.keys() == rows[0].keys() for row in rows):
        return {name: _columns(tuple(row[name] for row in rows)) for name in rows[0]}
    with contextlib.suppress(ValueError):
        if len({isinstance(row, str) for row in rows}) == 1:
            return np.array(rows)
    return np.fromiter(rows, object, len(rows))


def _failure(failed: _Call, error: BaseException) -> SimulationError:
    """The error to show the user for a call that has no retries left."""
    if isinstance(error, ModelError):
        return failed.failure("the model raised an exception", Status.MODEL_FAILED, str(error))
    if isinstance(error, LoadError):
        message = f"a worker could not load the model\n\n{error}".strip()
        return SimulationError(message, Status.MODEL_FAILED)
    return failed.failure("a call failed", Status.MODEL_FAILED, f"{type(error).__name__}: {error}")
