"""Local worker processes, each of which can be killed and replaced alone."""

import os
import queue
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any

import cloudpickle
import loky

from jaxocba.hosting.calls import call
from jaxocba.hosting.host import Function


class WorkerDied(Exception):
    """A worker process ended in the middle of a call."""


class Workers(Executor):
    """Processes that are spawned, not forked, and need no `__main__` guard.

    Each is a pool of one. In a larger pool, one death or time-out would lose every call in flight.
    """

    def __init__(self, function: Function, count: int, timeout: float | None) -> None:
        try:
            self._function = cloudpickle.dumps(function)
        except Exception as error:
            raise TypeError(f"the model cannot be sent to a worker process: {error}") from error
        self._timeout, self._threads = timeout, ThreadPoolExecutor(count)
        self._lock, self._closed = threading.Lock(), False
        self._pools: list[loky.ProcessPoolExecutor | None] = [None] * count
        self._idle: queue.SimpleQueue[int] = queue.SimpleQueue()
        for slot in range(count):
            self._idle.put(slot)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._run, fn, *args)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._lock:
            self._closed = True
        self._threads.shutdown(wait=False, cancel_futures=True)
        for slot in range(len(self._pools)):
            self._kill(slot)

    def _run(self, fn: Callable[..., Any], *args: Any) -> Any:
        slot = self._idle.get()
        try:
            return self._pool(slot).submit(fn, *args).result(self._timeout)
        except TimeoutError:
            self._kill(slot)
            raise TimeoutError(f"no output within {self._timeout:g} seconds") from None
        except BrokenExecutor as error:
            self._kill(slot)
            raise WorkerDied(str(error)) from None
        finally:
            self._idle.put(slot)

    def _pool(self, slot: int) -> loky.ProcessPoolExecutor:
        if (pool := self._pools[slot]) is None:
            with self._lock:
                if self._closed:
                    raise WorkerDied("the run has ended")
                pool = self._pools[slot] = loky.ProcessPoolExecutor(1)
                ready = pool.submit(_start, os.getpid(), self._function)
            ready.result()  # so that starting up does not count toward a time limit
        return pool

    def _kill(self, slot: int) -> None:
        with self._lock:
            pool, self._pools[slot] = self._pools[slot], None
        if pool is not None:
            pool.shutdown(kill_workers=True)


_loaded: list[Function] = []


def call_loaded(seed: int, scenario: Any, decision: Any) -> Any:
    """In a worker, `call` the function that it got when it started."""
    return call(_loaded[0], seed, scenario, decision)


def _start(parent: int, function: bytes) -> None:
    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the parent to handle
    threading.Thread(target=follow_parent, daemon=True).start()
    _loaded.append(cloudpickle.loads(function))
