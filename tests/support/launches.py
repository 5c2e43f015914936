"""Print a main job's batches and launches on an A100: `python -m tests.support.launches JOB`."""

import json
import sys

import jax

import jaxocba as jo
from experiments.gpu import a100, model

JOBS = {
    "level": (jo.problems.benchmark, {"budget": 400_000, "record": 14}),
    "round robin": (jo.problems.put, {"budget": 270_000, "record": 14, "policy": "ea-ocba"}),
    "surrogate": (jo.problems.put, {"budget": 500, "policy": "surrogate"}),
}
REPLICATIONS, COUNTED = 1000, 2


def main(name):
    a100.start_jax()
    make, options = JOBS[name]

    def study(problem, runs):
        return jo.replicate(problem, key=jax.random.key(0), replications=runs, **options).path

    program = model.compile_for_card(study, make(), REPLICATIONS)
    counts = model.counter(study, make(), REPLICATIONS, COUNTED)(make())
    print(json.dumps(model.modelled(program, counts)))


if __name__ == "__main__":
    main(sys.argv[1])
