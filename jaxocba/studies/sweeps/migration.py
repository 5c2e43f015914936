"""Converting the parts that earlier releases left in a sweep directory.

Two kinds of part lack some of the evidence that `store` compares:

- A part of format 1 has neither a digest nor probes. The manifest has a coarse summary of the
  problem at the grid's last point, and for the other points some runs have to be done again.
- An early part of format 2 has probes, but its digest also covered jaxocba's own data structures,
  and so cannot be computed again. Such a digest has no prefix.

Once such a part has been checked by what it does have, the present problem supplies what it lacks.
That is stored in a file of its own, so no part is rewritten and each is converted only once.
"""

import zipfile
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxocba._xla.compiling import compiled
from jaxocba.loop import jax_loop
from jaxocba.policies import Policy
from jaxocba.storage.changes.digests import PREFIX
from jaxocba.storage.directory import Directory
from jaxocba.studies.case import Case
from jaxocba.studies.sweeps.batches import Job, Part

_FILE = "checked.npz"
_MAX_POINTS = 64  # For each policy, runs are done again at no more than this many points.

_every_cell = compiled()(jax_loop.every_cell)


class Converter:
    """Completes the evidence of old parts while a directory is opened.

    Args:
        directory: an open sweep directory.
        present: gives the evidence that a part would get now, from its policy's number and itself.
    """

    def __init__(
        self, directory: Directory, present: Callable[[int, Part], dict[str, Any]]
    ) -> None:
        self._directory = directory
        self._present = present
        self._new: set[str] = set()
        self._unprobed: dict[int, list[Part]] = {}  # by the number of their policy
        self._added: dict[str, dict[str, Any]] = {}  # by the name of their part
        path = directory.path / _FILE
        if not path.exists():
            return
        try:
            with np.load(path) as archive:
                for key, array in archive.items():
                    name, _, field = key.rpartition(".")
                    self._added.setdefault(name, {})[field] = array
        except (zipfile.BadZipFile, ValueError, EOFError):
            raise ValueError(f"{path} is damaged: delete it") from None

    def evidence(
        self, name: str, policy: int, part: Part, arrays: dict[str, np.ndarray]
    ) -> dict[str, Any]:
        """The `arrays` of the part with this name, together with any evidence that they lack."""
        if str(arrays.get("program")).startswith(PREFIX):
            return arrays
        if name not in self._added:
            self._new.add(name)
            present = self._present(policy, part)
            if "program" in arrays:
                self._added[name] = {"program": present["program"]}
            else:
                self._added[name] = present
                self._unprobed.setdefault(policy, []).append(part)
        return arrays | self._added[name]

    def is_new(self, name: str) -> bool:
        """Whether the part has only now been given its digest, so that a match proves nothing."""
        return name in self._new

    def replay_agrees(self, jobs: list[Job], captured: list[Policy | None]) -> bool:
        """Whether the present problem and policies give the parts that had no probes."""
        if not self._unprobed:
            return True
        summary = self._directory.manifest.get("probe")
        if summary is not None:
            present = _format_1_summary(jobs[0].example)
            if not np.allclose(summary, present, rtol=1e-5, atol=0, equal_nan=True):
                return False
        return all(
            _runs_repeat(jobs[policy], captured[policy], parts)
            for policy, parts in sorted(self._unprobed.items())
        )

    def save(self) -> None:
        """Store the added evidence. Call this only once every part has passed its checks."""
        if self._new:
            arrays = {
                f"{name}.{field}": array
                for name, added in self._added.items()
                for field, array in added.items()
            }
            self._directory.write(_FILE, lambda file: np.savez(file, **arrays))


def _format_1_summary(case: Case) -> list[float]:
    """Weighted averages of the absolute outputs, threshold, feasibility, weights and truth."""
    question = case.run.question
    arrays = (
        _every_cell(case.run, case.model, jnp.arange(2)),
        question.measure.threshold,
        question.scenarios.feasible,
        question.scenarios.weights,
        case.truth,
    )
    flat = [np.ravel(0 if x is None else x).astype(float) for x in arrays]
    return [np.average(np.abs(x), weights=np.arange(1, len(x) + 1)) for x in flat]


def _runs_repeat(job: Job, chosen: Policy | None, parts: list[Part]) -> bool:
    """Whether a run that is done again gives the stored estimates, at each of some points."""
    paths: dict[int, dict[int, np.ndarray]] = {}  # by point and replication
    for part in parts:
        for point, replication, path in zip(part.point, part.replication, part.path, strict=True):
            paths.setdefault(point, {})[replication] = path
    points = np.random.default_rng(0).permutation(sorted(paths))[:_MAX_POINTS]
    # On another processor, rounding may change the course of one run. So a second must differ too.
    return all(
        any(
            np.allclose(job.replay(chosen, point, replication), paths[point][replication])
            for replication in sorted(paths[point])[:2]
        )
        for point in points
    )
