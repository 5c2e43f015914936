"""`HostState`: the steps of `loop.steps`, driven from Python with samples from outside."""

import contextlib
import copy
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxocba._xla.compiling import compiled, default_jax_settings
from jaxocba._xla.cpu import older_emitters, one_kernel
from jaxocba.core import pilot, statistics
from jaxocba.core.arrays import put, take, where_tree
from jaxocba.core.devices import fetch
from jaxocba.core.samples import Samples
from jaxocba.core.statistics import Moments
from jaxocba.core.status import Fault
from jaxocba.engines.stage import StageResult, pack, unpack
from jaxocba.loop import steps
from jaxocba.loop.result import Result
from jaxocba.loop.state import LoopState, Run

_SAMPLES_PER_CALL = 2**15  # Samples are padded to this many, so that one compiled function serves.


def host_settings() -> contextlib.ExitStack:
    """JAX's settings for a host run. It is always in float64, as Python simulators return that."""
    stack = default_jax_settings()
    stack.enter_context(jax.enable_x64())
    return stack


class HostState:
    """What one run knows. That depends on its samples and their order, not on who chose them.

    So a run that is fed its stored samples comes back to the state that it had. The methods replace
    attributes and never change them in place, so `copy.copy` gives an independent state. Other
    classes read the attributes, and change them only through these methods.

    Samples come in by one of three ways:

        feed        adds them, passes the checkpoints that they reach, and ends the stages.
        add         adds them, and leaves `pass_checkpoint` and `end_stage` to the caller.
        count_draw  only counts one, for a proposer that keeps the moments itself during a stage.
                    `moments` then lags behind `used`, until that proposer calls `catch_up`.

    Args:
        features: what `Run.features` gives, with those of any sampled scenarios.
        replication: the number of the run, among those under its key.

    Attributes:
        slots: the different draws that a scenario has: k, or 1 if they are paired.
        budget: of the whole run, in draws.
        begun: whether `begin` has been called.
        state: the state of `loop.steps`, as it was when the current stage began.
        moments: [n, k] of the draws in `used`, except those that are waiting for `catch_up`.
        used: the number of draws so far, including those of the current stage.
        checkpoints_ahead: the values of `used` that the stage has yet to pass. It ends at the last.
        finished: whether the run could have ended with the latest stage.
    """

    state: LoopState
    moments: Moments

    def __init__(self, run: Run, features: Any, replication: int) -> None:
        self.run, self.features = fetch((run, features))
        self.replication = np.uint32(replication)
        self.slots = run.question.pairing.slots
        self.budget = int(run.checkpoints[-1])
        self.begun = False
        self.finished = False
        self.used = 0
        self.checkpoints_ahead: list[int] = []
        self._stage_start = -1  # the value of `used` when a stage last ended
        self._above: list[np.ndarray] = []  # see `pass_checkpoint`

    def begin(self, samples: Samples) -> None:
        """Take in the *starting samples*: those that the run has before it chooses any.

        The allocator's `Opening` says which of them are the initial stage, and orders the rest.
        """
        run = self.run
        opening = run.allocator.opening(run.question, run.schedule, samples)
        with host_settings():
            if opening.pilot is None:
                self.state = _init(self.slots, run, self.features, self.replication)
            else:
                self.state = _init_from_pilot(run, opening.pilot, self.features, self.replication)
        self.moments = self.state.moments
        self.used = len(samples) - len(opening.rest)
        self.checkpoints_ahead = opening.checkpoints
        self._above = []
        self.feed(opening.rest)
        self.begun = True

    def feed(self, samples: Samples) -> None:
        """Take in samples in their order, through all the checkpoints and stages they reach."""
        while self.checkpoints_ahead:
            count = self.checkpoints_ahead[0] - self.used
            self.add(samples[:count])
            samples = samples[count:]
            if self.used < self.checkpoints_ahead[0]:
                return
            self.pass_checkpoint()
            if not self.checkpoints_ahead:
                self.end_stage()

    def add(self, samples: Samples) -> None:
        """Add samples to the moments, without regard to the checkpoints."""
        self.moments = self.moments_with(samples)
        self.used += len(samples)

    def count_draw(self, above: np.ndarray) -> None:
        """Count a draw without adding it to `moments`, and pass a checkpoint if it reaches one.

        Args:
            above: as for `pass_checkpoint`, with this draw included.
        """
        self.used += 1
        if self.checkpoints_ahead and self.used == self.checkpoints_ahead[0]:
            self.pass_checkpoint(above)

    def catch_up(self, moments: Moments) -> None:
        """Replace `moments` with those of all the draws that have been counted."""
        self.moments = moments

    def moments_with(self, samples: Samples) -> Moments:
        """What `moments` would be with these samples too."""
        moments, question = self.moments, self.run.question
        for start in range(0, len(samples), _SAMPLES_PER_CALL):
            part = samples[start : start + _SAMPLES_PER_CALL]
            cells = _padded(part.cells(self.slots))
            values = question.pairing.with_differences(question.sense.orient(part.outputs))
            values = _padded(values.reshape(len(part), -1))
            with host_settings():
                moments = _add(moments, cells, values, np.int32(len(part)))
        return moments

    def pass_checkpoint(self, above: np.ndarray | None = None) -> None:
        """Pass the next checkpoint. A run of one stage records there which scenarios are `above`.

        Args:
            above: [n] whether some decision's sample mean beats the threshold. By default it is
                computed from `moments`.
        """
        self.checkpoints_ahead = self.checkpoints_ahead[1:]
        if self.run.staged:
            return
        if above is None:
            with host_settings():
                above = np.asarray(_above(self.run, self.moments))
        self._above = [*self._above, above.copy()]

    def end_stage(self) -> None:
        """Update the estimator with the samples so far, and allocate the next stage."""
        run, above = self.run, None
        if not run.staged:  # Checkpoints that were not reached repeat the latest.
            above = np.array(self._above + self._above[-1:] * len(self.checkpoints_ahead))
        with host_settings():
            options = tuple(run.estimator.compiler_options().items())
            self.state, finished = _end_stage(options, run, self.state, self.moments, above)
        self.finished = bool(finished)
        self._stage_start = self.used
        self.checkpoints_ahead = []
        if run.staged and self.used < self.budget:
            self.checkpoints_ahead = [self.used + int(self.state.stage_checkpoints[0])]

    def ended_here(self) -> Self:
        """A copy whose stage has ended with the samples so far, even if that is early."""
        other = copy.copy(self)
        if self.used != self._stage_start:
            other.end_stage()
        return other

    def result(self, invalid: Fault) -> Result:
        """The result as of the latest stage. `invalid` says where the policy failed, if it did."""
        with host_settings():
            return fetch(steps.conclude(self.run, self.state, invalid))


def _padded(rows: np.ndarray) -> np.ndarray:
    padded = np.zeros((_SAMPLES_PER_CALL, *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    return padded


@compiled(static=1, fast_compile=True)
def _init(slots: int, run: Run, features: Any, replication: Array) -> LoopState:
    return steps.init(run, pilot.empty((run.question.scenarios.size, slots)), features, replication)


@compiled(options=older_emitters)
def _init_from_pilot(run: Run, outputs: Array, features: Any, replication: Array) -> LoopState:
    """`outputs` [initial, n, k] are the initial stage's, with NaN where a cell has none."""

    def add_round(before: pilot.Pilot, x: Array) -> tuple[pilot.Pilot, None]:
        after = pilot.add(before, x)
        return where_tree(jnp.isnan(x), before, after), None

    whole, _ = lax.scan(add_round, pilot.empty(outputs.shape[1:]), outputs)
    return steps.init(run, whole, features, replication)


@compiled()
def _add(moments: Moments, cells: Array, values: Array, count: Array) -> Moments:
    """Add the first `count` values one at a time, to round as a run that took them singly does."""

    def add_one(place: Array, table: Array) -> Array:
        cell, value = take((cells, values), place)
        return put(table, cell, pack(statistics.add(unpack(take(table, cell)), value)))

    def add_all(table: Array) -> Array:
        return lax.fori_loop(jnp.int32(0), count, add_one, table)

    table = pack(moments)
    flat = one_kernel(add_all, table.reshape(-1, values.shape[1], 4))
    return unpack(flat.reshape(table.shape))


@compiled(options=older_emitters)
def _above(run: Run, moments: Moments) -> Array:
    sense = run.question.sense
    margins = statistics.margin(moments, sense.orient(run.question.measure.threshold))
    return jnp.any(sense.wins(margins) & (moments.size > 0), axis=1)


@compiled(static=1, options=dict)
def _end_stage(
    options: tuple[tuple[str, Any], ...],
    run: Run,
    state: LoopState,
    moments: Moments,
    above: Array | None,
) -> tuple[LoopState, Array]:
    """The next state, and whether the run could end here. `options` are the compiler's.

    The next stage is allocated in any case, since more samples may be stored or under way.
    """
    state = steps.update(run, state, StageResult(moments, above, jnp.int32(0)))
    return steps.allocate(run, state._replace(finished=jnp.array(False))), state.finished
