"""`host`: a Python simulator, and how to call it."""

import dataclasses
import numbers
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, ClassVar

import numpy as np

from jaxocba.core.checks import whole_number
from jaxocba.hosting.backends.jobs import is_submitit

Function = Callable[..., Any]

# The default batch sizes were set by hand. docs/validation.md shows what batches cost in accuracy.
PARALLEL_BATCH = 16
VECTOR_BATCH = 64


@dataclasses.dataclass(frozen=True)
class Host:
    """A Python simulator with its settings. `host` makes it, and describes the fields."""

    function: Function | None
    workers: int | None
    executor: Executor | None
    batch: int | None
    timeout: float | None
    retries: int
    replay: bool = True
    output: str | None = None
    rolling: bool = False
    vectorized: bool = False
    redraw: bool = False
    on_host: ClassVar[bool] = True

    def __call__(self, *_: Any) -> Any:
        raise TypeError(
            "a host simulator cannot run under JAX, so it works with estimate and Session only: "
            "for independent runs, call estimate(..., replication=r) in a loop"
        )

    @property
    def size(self) -> int:
        """The batch size: the user's or the default. A resumed run may keep its stored one."""
        if self.batch is not None:
            return self.batch
        if self.vectorized:
            return VECTOR_BATCH
        if self.rolling and self.workers is not None:
            return self.workers
        return 1 if self.workers is None and self.executor is None else PARALLEL_BATCH


def host(
    function: Function | None = None,
    *,
    workers: int | None = None,
    executor: Any = None,
    batch: int | None = None,
    timeout: float | None = None,
    retries: int = 0,
    replay: bool = True,
    output: str | None = None,
    rolling: bool = False,
    vectorized: bool = False,
    redraw: bool = False,
) -> Host:
    """Make any Python function the `simulate` of a `Problem`.

    Use this for a model that JAX cannot trace, such as a discrete-event simulation or an outside
    program. `estimate` then calls it from Python, once for each sample, with a seed that follows
    from the run's key and the sample's address. The run is in float64, and cannot be under `jit` or
    `vmap`. Workers get the model as it is when the run starts. On threads it must not use a global
    generator or `os.chdir`: see docs/simulators.md.

    Args:
        function: `function(rng, scenario, decision)` takes all its randomness from the NumPy
            generator `rng`. It gives one number, or several by name: a dict, a Series or a data
            frame of one row. With designs it is `function(rng, design, scenario, decision)`.
            Leave it out to supply the outputs to a `Session`.
        workers: how many local processes call it. By default it runs in this process.
        executor: one of `concurrent.futures` or submitit, in place of `workers`. You shut it down.
        batch: how many samples are chosen at once. The result depends on this, and not on the
            workers. The default is 1, which is Algorithm 1, or 16 with workers or an executor.
        timeout: seconds after which a call is killed. It makes calls run in a worker process.
        retries: how often a call that fails or times out is repeated, with the same seed.
        replay: whether a run that resumes calls it on up to five stored samples, to check that it
            has not changed. Turn that off for a model that is very costly, or not reproducible.
        output: which of the named outputs the question is about. A run directory keeps them all.
        rolling: keep `batch` calls under way, by default one for each of the `workers`, and begin
            another as each ends. No worker waits, and the result depends on the order of arrival.
        vectorized: `function(seeds, scenarios, decisions)` computes a whole batch, by default of
            64 rows. It gets an array of seeds and the rows as columns, and gives an output a row.
        redraw: whether to pay again for samples that a run directory has lost, or that belong to
            rows which look like the problem's, if they are more than ten. Otherwise the run stops
            before it calls the model.

    Returns:
        The simulator, to pass to `Problem`.

    Raises:
        TypeError: if `function`, `executor` or `output` is of the wrong type.
        ValueError: if a number is out of range, if `executor` comes with `workers` or `timeout`,
            or if `rolling` comes with `vectorized`.
    """
    if function is not None and not callable(function):
        raise TypeError(f"host needs a function, not {type(function).__name__}")
    if executor is not None:
        if not isinstance(executor, Executor) and not is_submitit(executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not {type(executor).__name__} "
                "(a Dask client has one: client.get_executor())"
            )
        if workers is not None or timeout is not None:
            raise ValueError(
                "an executor cannot be combined with workers or a timeout, which need "
                "processes of our own"
            )
    if timeout is not None and not (isinstance(timeout, numbers.Real) and 0 < timeout < np.inf):
        raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r}")
    if output is not None and not (isinstance(output, str) and output):
        raise TypeError(f"output must be the name of one output, not {output!r:.80}")
    if rolling and vectorized:
        raise ValueError("rolling refills single calls, so a vectorized model cannot roll")
    return Host(
        function=function,
        workers=None if workers is None else whole_number("workers", workers, 1),
        executor=executor,
        batch=None if batch is None else whole_number("batch", batch, 1),
        timeout=timeout,
        retries=whole_number("retries", retries, 0),
        replay=bool(replay),
        output=output,
        rolling=bool(rolling),
        vectorized=bool(vectorized),
        redraw=bool(redraw),
    )
