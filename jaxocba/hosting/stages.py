"""A run whose samples are dealt, driven from Python a whole stage at a time.

A model's plans are not the same to the last bit on every processor, or with other features. So a
resumed run fills each stage with the samples that it has, and plans only the rest.
"""

import itertools
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxocba._xla.compiling import compiled
from jaxocba._xla.cpu import many_kernels
from jaxocba.core import pilot
from jaxocba.core.addresses import Address
from jaxocba.core.devices import fetch
from jaxocba.engines import dealing
from jaxocba.engines.dealing import Deal, Tally
from jaxocba.engines.stage import Drawn
from jaxocba.hosting.addressing import Seeds, settings
from jaxocba.runs import loop
from jaxocba.runs.result import Result
from jaxocba.runs.run import Run, State

_CHUNK = 1024  # samples in a compiled call


class Stages:
    """One run's state. It is used as an `Allocator` is.

    Args:
        stored: the samples that there are already, in their order of arrival.
    """

    def __init__(
        self, run: Run, features: Any, k: int, seeds: Seeds, stored: Iterable[Address]
    ) -> None:
        self._run, self._k, self._seeds, n = fetch(run), k, seeds, run.question.scenarios.size
        self._stored = dict.fromkeys(address for address in stored if address[0] < n)
        self._taken: set[Address] = set()
        with settings():
            self._state = _init(k, self._run, fetch(features), np.uint32(seeds.replication))
        self._open_stage()

    def absorb(self, outputs: list[float]) -> None:
        """Take the outputs of `batch`, in its order, and move on to the next one."""
        order = np.lexsort(self.batch[:, 2::-1].T)  # so that the order of arrival changes no bit
        cells = (self.batch[:, 0] * self._k + self.batch[:, 1])[order]
        values = self._run.question.sense.orient(np.array(outputs))[order]
        counts = np.asarray(self._state.moments.size).ravel()
        index = counts[cells] + np.arange(len(cells)) - np.searchsorted(cells, cells)
        spare = 0, -len(cells) % _CHUNK
        columns = np.pad(cells, spare, constant_values=len(counts)), np.pad(index, spare)
        chunks = (x.reshape(-1, _CHUNK) for x in (*columns, np.pad(values, spare)))
        with settings():
            tally = _tally(self._state.moments)
            for chunk in zip(*chunks, strict=True):
                tally = _add(tally, *chunk)
            self._state = _advance(self._run, self._state, tally)
        self._open_stage()

    def result(self) -> Result:
        """The result, once no batch is due."""
        with settings():
            nowhere = np.zeros(self._run.question.scenarios.size, bool)
            return fetch(loop.conclude(self._run, self._state, nowhere))

    def _open_stage(self) -> None:
        size = int(self._state.due[0])
        planned = self._planned(size)
        have = list(itertools.islice(self._stored, size))
        if all(address in self._stored for address in planned):
            have = []
        chosen = list(dict.fromkeys(have + planned))[:size]
        for address in chosen:
            self._stored.pop(address, None)
        self._taken.update(chosen)
        self.batch = self._seeds.of_samples(np.array(chosen, int).reshape(-1, 3))

    def _planned(self, size: int) -> list[Address]:
        with settings():
            starts = range(0, size, _CHUNK)
            parts = [np.asarray(_cells(self._state.belief.deal, start)) for start in starts]
        planned: list[Address] = []
        tried: dict[int, int] = {}
        for cell in itertools.islice(itertools.chain(*map(np.ndarray.tolist, parts)), size):
            (i, j), index = divmod(cell, self._k), tried.get(cell, 0)
            while (i, j, index) in self._taken:
                index += 1
            tried[cell] = index + 1
            planned.append((i, j, index))
        return planned


@compiled(static=1)
def _init(k: int, run: Run, features: Any, replication: Array) -> State:
    return loop.init(run, pilot.empty((run.question.scenarios.size, k)), features, replication)


@compiled()
def _cells(deal: Deal, start: Array) -> Array:
    return deal.cells(start + jnp.arange(_CHUNK))


_tally, _add = compiled()(dealing.tally), compiled()(Tally.add)


@compiled(options=many_kernels)
def _advance(run: Run, state: State, tally: Tally) -> State:
    drawn = Drawn(tally.moments(state.moments), None, jnp.int32(0))
    return loop.plan(run, loop.update(run, state, drawn))
