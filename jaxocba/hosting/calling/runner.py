"""Drive a `Session` with a Python function: here, in local workers, or on the user's executor."""

import collections
import contextlib
import copy
import queue
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from tqdm.auto import tqdm

from jaxocba.core.status import SimulationError, Status
from jaxocba.hosting.calling import programs
from jaxocba.hosting.calling.calls import Commanded, ModelError, call
from jaxocba.hosting.calling.executors import Borrowed, NotLoaded, Wait
from jaxocba.hosting.calling.parcel import LoadError, Unsendable
from jaxocba.hosting.calling.workers import WorkerDied, Workers
from jaxocba.hosting.host import Function, Host
from jaxocba.hosting.requests import Asking, Request

_DEATHS = 2  # a worker may be killed from outside, so its call is repeated even without `retries`

Tell = Callable[[Request, Any], None]


def complete(session: Asking, host: Host, total: int | None) -> None:
    """Compute every sample that `session` asks for. Given their `total`, show progress."""
    with tqdm(total=total, initial=session.used, unit=" samples", disable=total is None) as bar:
        _complete(session, host, bar)


def _complete(session: Asking, host: Host, bar: tqdm) -> None:
    function = host.function
    if function is None:
        raise TypeError("this host() has no function: give it one, or supply outputs to a Session")

    def tell(request: Request, output: Any) -> None:
        session.tell(request, output)
        bar.update(session.used - bar.n)

    if host.executor is None and host.workers is None and host.timeout is None:
        # In a user's program, we cannot tell the model's processes from the program's own.
        with programs.ending() if isinstance(function, Commanded) else contextlib.nullcontext():
            _in_turn(session, tell, function, host.retries)
        return
    if isinstance(function, Commanded):
        function = function.loaded()
    pool: Borrowed | Workers
    if host.executor is not None:
        pool = Borrowed(function, host.executor)
    else:
        pool = Workers(function, host.workers or 1, host.timeout)
    with contextlib.closing(pool):
        _in_parallel(session, tell, pool, host.retries)


def _in_turn(session: Asking, tell: Tell, function: Function, retries: int) -> None:
    while requests := session.ask():
        for request in requests:
            for attempt in range(retries + 1):
                try:
                    tell(request, call(function, request.seed, *_rows(request, attempt < retries)))
                    break
                except ModelError as error:
                    if attempt == retries:
                        raise _failure(request, error) from error.__cause__


def _in_parallel(session: Asking, tell: Tell, pool: Borrowed | Workers, retries: int) -> None:
    """After a failure, calls that have begun are still waited for and kept."""
    running: dict[Future[Any], tuple[Request, int]] = {}
    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    waiting: collections.deque[tuple[Request, int]] = collections.deque()
    held: list[tuple[Request, int]] = []  # until the model has reached a worker
    failure: SimulationError | None = None
    try:
        while True:
            if not (waiting or running or held or failure):
                waiting.extend((request, 0) for request in session.ask())
            while waiting and not failure and len(running) + len(held) < pool.width():
                request, attempt = waiting.popleft()
                try:
                    future = pool.submit(request.seed, *_rows(request, attempt < retries))
                except Unsendable:
                    raise
                except Exception as error:  # the executor is broken or shut down
                    failure = _failure(request, error)
                    break
                running[future] = request, attempt
                future.add_done_callback(finished.put)
            for future in running if failure and pool.cancels else ():
                future.cancel()
            if not running:
                if failure or not held:
                    break
                waiting.extendleft(reversed(held))
                held.clear()
                continue
            future = finished.get()
            request, attempt = running.pop(future)
            try:
                output = pool.output(future)
            except Wait:
                held.append((request, attempt))
                continue
            except NotLoaded:
                waiting.appendleft((request, attempt))
                continue
            except (Unsendable, Warning):  # a warning that the user has made an error
                raise
            except Exception as error:
                if attempt < max(retries, _DEATHS if isinstance(error, WorkerDied) else 0):
                    waiting.appendleft((request, attempt + 1))
                else:
                    failure = failure or _failure(request, error)
            else:
                try:
                    tell(request, output)
                except SimulationError as error:
                    failure = failure or error
            waiting.extend(held)
            held.clear()
    finally:
        _abandon(running, tell, pool)
    if failure:
        raise failure


def _abandon(
    running: dict[Future[Any], tuple[Request, int]], tell: Tell, pool: Borrowed | Workers
) -> None:
    """After Ctrl-C, wait for nothing, but keep the calls that have ended."""
    for future in running:
        future.cancel()
    for future, (request, _) in running.items():
        if future.done() and not future.cancelled() and future.exception() is None:
            with contextlib.suppress(Exception):  # the reason for stopping comes first
                tell(request, pool.output(future))


def _rows(request: Request, needed_again: bool) -> tuple[Any, Any]:
    """A call that fails may have changed its rows."""
    rows = request.scenario, request.decision
    return copy.deepcopy(rows) if needed_again else rows


def _failure(request: Request, error: BaseException) -> SimulationError:
    if isinstance(error, ModelError):
        return request.failure("the model raised an exception", Status.MODEL_FAILED, str(error))
    if isinstance(error, LoadError):
        message = f"a worker could not load the model\n\n{error}".strip()
        return SimulationError(message, Status.MODEL_FAILED)
    return request.failure("a call failed", Status.MODEL_FAILED, f"{type(error).__name__}: {error}")
