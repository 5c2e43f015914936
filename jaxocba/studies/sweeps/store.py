"""A sweep's finished runs, in memory and in its directory if it has one.

A sweep directory holds these files:

    sweep.json   The manifest: the settings, which must all match for a sweep to continue.
    part-*.npz   The runs of one compiled call (a `Part`), the number of their policy, and the
                 evidence of what made them: a digest, and probes of the problem and the policy.
                 With a truth for every cell, it has how well each run selected the decisions.
                 A part of the surrogate's also has the version of its model.
    checked.npz  The evidence that parts from earlier releases lack. See `migration`.

`storage.changes` explains how the evidence is used.
"""

import functools
import os
import uuid
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxocba import measures
from jaxocba._xla.program import programs_in
from jaxocba.core import addresses
from jaxocba.core.arrays import real
from jaxocba.core.cautions import caution
from jaxocba.core.statistics import Cells
from jaxocba.policies import Policy, PolicyLike
from jaxocba.policies.rule import is_rule
from jaxocba.storage.changes import probes
from jaxocba.storage.changes.code import traced_digest
from jaxocba.storage.changes.digests import digest
from jaxocba.storage.directory import Directory
from jaxocba.storage.identity import policy_identity
from jaxocba.studies.sweeps.batches import Job, Part
from jaxocba.studies.sweeps.migration import Converter
from jaxocba.studies.sweeps.variants import label
from jaxocba.surrogate.settings import MODEL_VERSION

_DAMAGE = zipfile.BadZipFile, ValueError, KeyError, EOFError, IndexError


def identity(
    job: Job,
    policies: Sequence[str] | Mapping[str, PolicyLike],
    axes: dict[str, np.ndarray],
    variance: str,
) -> dict[str, Any]:
    """The settings of a sweep, as its manifest stores them."""
    run = job.example.run
    measure = measures.public(run.question.measure)
    listed = policies.values() if isinstance(policies, Mapping) else policies
    return {
        "policies": [policy_identity(policy) for policy in listed],
        "grid": [[name, axis.tolist()] for name, axis in axes.items()],
        "budgets": run.checkpoints[-job.records :].tolist(),
        "replications": job.replications,
        "seed": addresses.stored_seed(run.root),
        "variance": variance,
        "measure": None if measure is None else label(measure),
        "best": run.question.sense.best,
        "shape": [run.question.scenarios.size, job.example.model.simulator.num_decisions],
    }


class SweepStore:
    """The results of a sweep so far.

    Args:
        jobs: one for each policy. They differ only in their allocators and estimators.
        captured: what each job's engine takes for its policy, which is None for the surrogate.

    Attributes:
        done: [policies, points, replications] which runs have finished.
        path: [policies, points, replications, budgets] their estimates.
        misclassified: [policies, points, replications, budgets] their shares of wrong verdicts.
        correct_share, opportunity_cost: likewise, as in `Study`.
        truth: [points] the true values.
    """

    def __init__(self, jobs: list[Job], captured: list[Policy | None]) -> None:
        self._jobs = jobs
        self._captured = captured
        self._directory: Directory | None = None
        points = len(jobs[0].initial)
        budgets = jobs[0].records
        self.done = np.zeros((len(captured), points, jobs[0].replications), bool)
        self.path = np.zeros((*self.done.shape, budgets))
        self.misclassified = np.zeros_like(self.path)
        self.correct_share = np.zeros_like(self.path)
        self.opportunity_cost = np.zeros_like(self.path)
        self.truth = np.zeros(points)

    def open(self, path: str | os.PathLike[str], settings: dict[str, Any]) -> None:
        """Load the runs that a directory has, and keep new ones there from now on.

        Raises:
            ValueError: if the directory is damaged, or holds a different sweep.
        """
        if jax.process_count() > 1:
            raise ValueError("a sweep on several machines cannot use a directory")
        self._digests = list(map(_digest, self._jobs, self._captured))
        directory = self._directory = Directory(Path(path), "sweep", settings)
        directory.require(settings)
        converter = Converter(directory, self._evidence)
        edited, outdated = False, False
        for file in directory.path.glob("part-*.npz"):
            policy, part, arrays = self._load(file)
            stored = converter.evidence(file.stem, policy, part, arrays)
            is_edited = stored["program"] != self._digests[policy]
            if is_edited or converter.is_new(file.stem):
                present = self._evidence(policy, part)
                for what in ("problem", "policy"):
                    if not probes.agree(stored[f"{what}_probe"], present[f"{what}_probe"]):
                        raise self._different(what)
            edited |= is_edited
            outdated |= self._captured[policy] is None and arrays.get("surrogate") != MODEL_VERSION
        if not converter.replay_agrees(self._jobs, self._captured):
            raise self._different("problem")
        converter.save()
        if edited:
            caution(
                f"the code of the problem or a policy changed since {path} was written. Its "
                "outputs at the finished points came out the same, so the sweep goes on"
            )
        if outdated:
            caution(
                f"{path} holds runs from another version of the surrogate's model. They are kept, "
                "and any new runs are of this version: for this one alone, use another directory"
            )

    def add(self, policy: int, part: Part) -> None:
        """Keep some finished runs of the policy with this number."""
        if self._directory is not None:
            arrays = {name: x for name, x in part._asdict().items() if x is not None}
            arrays |= {"policy": policy, **self._evidence(policy, part)}
            if self._captured[policy] is None:
                arrays["surrogate"] = MODEL_VERSION
            name = f"part-{uuid.uuid4().hex}.npz"
            self._directory.write(name, lambda file: np.savez(file, **arrays))
        self._enter(policy, part)

    def close(self) -> None:
        if self._directory is not None:
            self._directory.close()

    def _load(self, file: Path) -> tuple[int, Part, dict[str, np.ndarray]]:
        """Enter a stored part, and give its policy's number, the part and all the file's arrays."""
        try:
            with np.load(file) as archive:
                arrays = dict(archive)
            policy = int(arrays["policy"])
            present = Part._field_defaults | arrays
            part = Part(**{name: present[name] for name in Part._fields})
            self._enter(policy, part)
        except _DAMAGE:
            raise ValueError(f"{file} is damaged: delete it, and its runs are done again") from None
        return policy, part, arrays

    def _enter(self, policy: int, part: Part) -> None:
        runs = policy, part.point, part.replication
        self.done[runs] = True
        self.path[runs] = part.path
        self.misclassified[runs] = part.misclassified
        self.correct_share[runs] = part.correct_share
        self.opportunity_cost[runs] = part.opportunity_cost
        self.truth[part.point] = part.truth

    def _evidence(self, policy: int, part: Part) -> dict[str, Any]:
        """The digest and the probes of the present problem and policy, at a part's points."""
        return {
            "program": self._digests[policy],
            "problem_probe": self._problem_probes[np.unique(part.point)],
            "policy_probe": self._policy_probes[policy],
        }

    @functools.cached_property
    def _problem_probes(self) -> np.ndarray:
        job = self._jobs[0]
        return np.asarray(probes.of_problems(job.make, job.values, job.initial))

    @functools.cached_property
    def _policy_probes(self) -> list[np.ndarray]:
        found = []
        for job, chosen in zip(self._jobs, self._captured, strict=True):
            model = job.example.model
            if chosen is None:
                probe = probes.of_features(model.features)
            elif is_rule(chosen):
                probe = probes.of_rule(chosen, model.features.scenarios)
            else:
                probe = probes.of_policy(model.simulator.num_decisions, chosen)
            found.append(np.asarray(probe))
        return found

    def _different(self, what: str) -> ValueError:
        assert self._directory is not None
        return ValueError(
            f"{self._directory.name} holds a sweep of a different {what}: use another directory"
        )


def _digest(job: Job, chosen: Policy | None) -> str:
    """A digest of the user's problem, as a function of the grid's values, and of their policy.

    The parts of the problem are listed here one by one, so that the digest does not depend on how
    jaxocba arranges a run. A policy that is given by name is identified by the manifest.
    """

    def problem(values: dict[str, Any]) -> tuple[Any, ...]:
        run, model, truth, _ = job.make(values)
        features = model.features
        if features is not None:
            features = (
                features.scenarios if is_rule(chosen) else (features.scenarios, features.decisions)
            )
        return (
            model.simulator.simulate,
            model.scenarios,
            model.simulator.decisions,
            run.question.measure.threshold,
            run.question.scenarios.feasible,
            run.question.scenarios.weights,
            run.question.deterministic,
            truth,
            features,
        )

    digests = [traced_digest(problem, {name: x[0] for name, x in job.values.items()})]
    if is_rule(chosen):
        digests.append(traced_digest(functools.partial(probes.of_rule.function, chosen, None)))
    elif chosen is not None and programs_in(chosen):
        k = job.example.model.simulator.num_decisions
        number, flag = jnp.zeros(k, real()), jnp.zeros(k, bool)  # Only their types matter.
        cells = Cells(number, number, number, number, flag, flag)
        digests.append(traced_digest(functools.partial(probes.score_and_choice, chosen), cells))
    return digest(digests)
