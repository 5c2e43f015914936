"""Launches, bytes, memory and a modelled time on an A100, for each figure and the surrogate.

It needs the extra `cuda` and no GPU. To count the loops of all 1000 replications, the machine must
hold the card's buffers, which are about 16 GB.
"""

import argparse
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

import jaxocba as jo
from experiments.common import report
from experiments.figures import PANELS, SEED, Panel
from experiments.gpu import a100, model
from jaxocba.policies import PAPER
from jaxocba.tables import Row

REPLICATIONS = 1000


class Job(NamedTuple):
    """Studies of some problems that share a compiled program.

    Attributes:
        problems: by the name of the figure and the panel.
        counted: how many of the replications are run on the CPU, to count the loops' iterations.
            A batch waits for its slowest run, so fewer than all give too few.
    """

    policies: str
    problems: dict[str, jo.Problem]
    study: model.Study
    counted: int


def _comparison(policies: Any, settings: dict[str, Any], problem: jo.Problem, runs: int) -> Any:
    key = jax.random.key(SEED)
    studies = jo.compare(problem, key=key, replications=runs, policies=policies, **settings)
    return [(study.path, study.misclassified, study.interval) for study in studies.values()]


def _of_panels(panels: list[Panel], policies: Any, counted: int) -> Job:
    problems = {f"Figure {x.figure}, {x.name}": x.problem() for x in panels}
    study = functools.partial(_comparison, policies, panels[0].settings(panels[0].problem()))
    return Job("all six" if policies == PAPER else policies[0], problems, study, counted)


def jobs() -> Iterator[Job]:
    yield _of_panels(list(PANELS[:2]), ["ocba-2s"], counted=REPLICATIONS)
    yield _of_panels(list(PANELS[:4]), PAPER, counted=16)
    for panel in PANELS[4], PANELS[6]:  # Figure 3 under the paper's variance rule, and Figure 5
        yield _of_panels([panel], PAPER, counted=16)
    surrogate = functools.partial(_comparison, ["surrogate"], {"budget": 5000, "confidence": 0.95})
    yield Job("surrogate", {"put, 5000 samples": jo.problems.put()}, surrogate, counted=4)


def rows(job: Job) -> Iterator[Row]:
    example = next(iter(job.problems.values()))
    program = model.compile_for_card(job.study, example, REPLICATIONS)
    count = model.counter(job.study, example, REPLICATIONS, job.counted)
    for name, problem in job.problems.items():
        row = {"problem": name, "policies": job.policies, "counted": job.counted}
        row |= model.modelled(program, count(problem))
        print(row, flush=True)
        yield row


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    a100.start_jax()
    report([row for job in jobs() for row in rows(job)], "gpu_model")


if __name__ == "__main__":
    main()
