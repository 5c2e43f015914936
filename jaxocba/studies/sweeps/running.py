"""A sweep of one measure: run what is missing of its grid, and average over the replications."""

import contextlib
import itertools
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array

from jaxocba.core.cautions import collecting
from jaxocba.core.devices import Devices, require_memory
from jaxocba.core.problem import Problem
from jaxocba.core.progress_bars import tqdm
from jaxocba.loop import captured_policies
from jaxocba.loop.preparing import by_parts, prepare
from jaxocba.measures.base import Measure
from jaxocba.measures.tail import Tail
from jaxocba.policies import PolicyLike
from jaxocba.scenarios import listed
from jaxocba.studies.case import Case
from jaxocba.studies.study import average, error_pseudo_values
from jaxocba.studies.sweeps.batches import Job, maker
from jaxocba.studies.sweeps.store import SweepStore, identity

if TYPE_CHECKING:
    import xarray

VARIANT = "policy variant"  # a dimension, whose name no axis of a grid can have
_BYTES_PER_RECORD = 96  # four results in float64, and the temporary arrays of their errors


class Grid(NamedTuple):
    """The checked arguments of `sweep`. `make` takes a value on each of the `axes` by name.

    `estimate` is the name of the mean estimate among the results.
    """

    make: Callable[..., Problem]
    axes: dict[str, np.ndarray]
    initials: np.ndarray
    policies: dict[str, PolicyLike]
    key: Array
    replications: int
    variance: str
    estimate: str
    devices: Devices
    batch_size: int | None

    def run(
        self,
        measure: Measure | None,
        budgets: list[int],
        directory: str | os.PathLike[str] | None,
        progress: bool,
        cautions: list[str],
    ) -> "xarray.Dataset":
        """The results, with the policies along the dimension `VARIANT`. It adds to `cautions`."""
        runs = np.prod(self._shape(), dtype=float) * self.replications
        require_memory(_BYTES_PER_RECORD * int(runs) * len(budgets), self.devices[0])
        shared: dict[str, Job] = {}
        for group in by_parts(self.policies):
            with collecting(cautions):
                job = self._job(next(iter(group.values())), measure, budgets)
            shared |= dict.fromkeys(group, job)
        jobs = [shared[name] for name in self.policies]
        captured = [
            captured_policies.for_model(policy, job.example.run, job.example.model)
            for policy, job in zip(self.policies.values(), jobs, strict=True)
        ]

        with contextlib.closing(SweepStore(jobs, captured)) as store:
            if directory is not None:
                axes = {"initial": self.initials, **self.axes}
                with collecting(cautions):
                    store.open(directory, identity(jobs[0], self.policies, axes, self.variance))
            total, done = store.done.size, int(store.done.sum())
            with tqdm(
                total=total, initial=done, unit=" runs", disable=not progress, leave=False
            ) as bar:
                for number, chosen in enumerate(captured):
                    for part in jobs[number].run(chosen, store.done[number]):
                        store.add(number, part)
                        bar.update(int(store.done.sum()) - bar.n)
        return self._averaged(store, jobs[0])

    def _shape(self) -> tuple[int, ...]:
        return len(self.policies), len(self.initials), *map(len, self.axes.values())

    def _job(self, policy: PolicyLike, measure: Measure | None, budgets: list[int]) -> Job:
        records_stages = isinstance(measure, Tail)
        asked: dict[str, Any] = {
            "key": self.key,
            "budget": max(budgets),
            "record": None if records_stages else budgets,
            "variance": self.variance,
            "measure": measure,
            "policy": policy,
        }

        def case(point: Problem) -> Case:
            return Case.of(point, prepare(point, initial=self.initials.min(), **asked))

        if records_stages and len(self.initials) > 1:
            raise ValueError(
                "the stages of a run for VaR or CVaR depend on `initial`, so a sweep of it "
                "takes only one value"
            )
        # Building each problem from plain numbers first puts every value through its checks.
        for values in itertools.product(*(axis.tolist() for axis in self.axes.values())):
            example = listed(self.make(**dict(zip(self.axes, values, strict=True))), "a sweep")
            prepare(example, initial=self.initials.max(), **asked)
        grids = np.meshgrid(self.initials, *self.axes.values(), indexing="ij")
        initials, *columns = (grid.ravel() for grid in grids)
        points = dict(zip(self.axes, columns, strict=True))
        make, last = maker(self.make, case, points), case(example)
        if last.has_cell_truth and (taken := self.axes.keys() & {"pcs", "opportunity_cost"}):
            raise ValueError(f"{min(taken)} cannot be in the grid, since it is among the results")
        return Job(
            make=make,
            example=last,
            initial=initials,
            values=points,
            replications=self.replications,
            devices=self.devices,
            batch_size=self.batch_size,
            records=1 if records_stages else len(last.run.checkpoints),
        )

    def _averaged(self, store: SweepStore, job: Job) -> "xarray.Dataset":
        import xarray

        case, shape = job.example, self._shape()
        dimensions = VARIANT, "initial", *self.axes, "budget"
        terms = {self.estimate: store.path}
        variables: dict[str, Any] = {}
        if case.true_value is not None:
            terms |= error_pseudo_values(store.path, store.truth[:, None], store.misclassified)
            variables["truth"] = dimensions[2:-1], store.truth.reshape(shape[1:])[0]
        if case.has_cell_truth:
            terms |= {"pcs": store.correct_share, "opportunity_cost": store.opportunity_cost}
        for name, numbers in terms.items():
            value, error = average(numbers)
            variables[name] = dimensions, value.reshape(*shape, -1)
            variables[f"{name}_se"] = dimensions, error.reshape(*shape, -1)
        calls = case.run.checkpoints[-job.records :] * case.run.question.pairing.cost
        return xarray.Dataset(variables, {"initial": self.initials, **self.axes, "budget": calls})
