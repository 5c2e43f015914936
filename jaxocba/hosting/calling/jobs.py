"""A `submitit` executor, as one of `concurrent.futures`."""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, InvalidStateError
from typing import Any

_POLL = 0.2  # seconds. Submitit spaces out its own questions to Slurm.


def is_submitit(executor: Any) -> bool:
    return any(kind.__module__.startswith("submitit.") for kind in type(executor).__mro__)


class Jobs(Executor):
    """Each call is a job, in a process of its own. One that is cancelled is taken off the queue."""

    def __init__(self, executor: Any) -> None:
        self._executor = executor

    def submit(self, function: Callable[..., Any], /, *args: Any, **values: Any) -> Future[Any]:
        job, future, ended = (
            self._executor.submit(function, *args, **values),
            Future[Any](),
            threading.Event(),
        )

        def watch() -> None:
            with contextlib.suppress(InvalidStateError):  # it was cancelled meanwhile
                try:
                    while not (job.done() or ended.wait(_POLL)):
                        pass
                    if not ended.is_set():
                        future.set_result(job.result())
                except Exception as error:
                    future.set_exception(error)

        def end(future: Future[Any]) -> None:
            ended.set()
            if future.cancelled():
                with contextlib.suppress(Exception):
                    job.cancel()

        future.add_done_callback(end)
        threading.Thread(target=watch, daemon=True).start()
        return future
