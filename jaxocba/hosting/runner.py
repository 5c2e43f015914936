"""Drive a `Session` with a Python function: here, in local workers, or on the user's executor."""

import collections
import functools
import queue
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

from tqdm.auto import tqdm

from jaxocba.hosting.calls import ModelError, call
from jaxocba.hosting.host import Host
from jaxocba.hosting.session import Request, Session
from jaxocba.hosting.workers import WorkerDied, Workers, call_loaded
from jaxocba.status import SimulationError, Status

_MOST_QUEUED = 4096  # on an executor whose size we do not know
_DEATHS = 2  # a worker may be killed from outside, so its call is repeated even without `retries`


def complete(session: Session, host: Host, total: int | None) -> None:
    """Compute every sample that `session` asks for. Given their `total`, show progress."""
    with tqdm(total=total, initial=session.used, unit=" samples", disable=total is None) as bar:
        _complete(session, host, bar)


def _complete(session: Session, host: Host, bar: tqdm) -> None:
    if host.function is None:
        raise TypeError("this host() has no function: give it one, or supply outputs to a Session")

    def tell(request: Request, output: Any) -> None:
        session.tell(request, output)
        bar.update(session.used - bar.n)

    if host.executor is not None:
        job = functools.partial(call, host.function)
        _in_parallel(session, tell, host.executor, job, _MOST_QUEUED, host.retries)
    elif host.workers is not None or host.timeout is not None:
        count = host.workers or 1
        with Workers(host.function, count, host.timeout) as workers:
            _in_parallel(session, tell, workers, call_loaded, count, host.retries)
    else:
        while requests := session.ask():
            for request in requests:
                for attempt in range(host.retries + 1):
                    try:
                        tell(
                            request,
                            call(host.function, request.seed, request.scenario, request.decision),
                        )
                        break
                    except ModelError as error:
                        if attempt == host.retries:
                            raise _failure(request, error) from error.__cause__


def _in_parallel(
    session: Session,
    tell: Callable[[Request, Any], None],
    executor: Executor,
    job: Callable[..., Any],
    width: int,
    retries: int,
) -> None:
    """After a failure, calls that have begun are still waited for and kept."""
    running: dict[Future[Any], tuple[Request, int]] = {}
    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    waiting: collections.deque[tuple[Request, int]] = collections.deque()
    failure: SimulationError | None = None
    try:
        while True:
            if not (waiting or running or failure):
                waiting.extend((request, 0) for request in session.ask())
            while waiting and len(running) < width and not failure:
                request, attempt = waiting.popleft()
                try:
                    future = executor.submit(job, request.seed, request.scenario, request.decision)
                except RuntimeError as error:  # the executor is broken or shut down
                    failure = _failure(request, error)
                    break
                running[future] = request, attempt
                future.add_done_callback(finished.put)
            if not running:
                break
            future = finished.get()
            request, attempt = running.pop(future)
            try:
                output = future.result()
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
            for future in running if failure else ():
                future.cancel()
    finally:
        for future in running:
            future.cancel()
    if failure:
        raise failure


def _failure(request: Request, error: BaseException) -> SimulationError:
    if isinstance(error, ModelError):
        return request.failure("the model raised an exception", Status.MODEL_FAILED, str(error))
    return request.failure("a call failed", Status.MODEL_FAILED, f"{type(error).__name__}: {error}")
