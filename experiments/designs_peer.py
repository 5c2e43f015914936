"""`select` beside BoTorch, with as many calls. It needs the extra `peers`.

BoTorch has no acquisition function for this question. So its `SingleTaskGP` is fitted, with its
defaults, to calls that are spread evenly over the designs and at random within each. The choice is
the one for its posterior means.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch import settings
from gpytorch.mlls import ExactMarginalLogLikelihood

from experiments import designs
from experiments.common import Arrays, report, run_sections
from jaxocba.tables import Row
from tests.support.designed import Case

CALLS = 432  # A stage of `select` ends here.


def posterior_means(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    model = SingleTaskGP(torch.tensor(x), torch.tensor(y[:, None], dtype=torch.float64))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad(), settings.skip_posterior_variances():
        parts = torch.tensor(at).split(512)
        return torch.cat([model.posterior(part).mean[:, 0] for part in parts]).numpy()


def measure(case: Case, best: np.ndarray) -> np.ndarray:
    """[designs] from the best means [designs, n] of equally likely scenarios."""
    asked: Any = case.options.get("measure")
    if asked is None:
        return (best > case.problem.threshold).mean(axis=1)
    if asked.level is None:
        return best.mean(axis=1)
    ordered, below = np.sort(best), round(float(asked.level) * best.shape[1])
    return ordered[:, below:].mean(axis=1) if asked.is_expectation else ordered[:, below - 1]


def peer(name: str, numbers: range) -> Arrays:
    case = designs.case(name)
    problem = case.problem
    tables = problem.designs, problem.scenarios, problem.decisions
    shape = tuple(map(len, tables))
    feasible = np.broadcast_to(True if problem.feasible is None else problem.feasible, shape)
    cells = np.nonzero(feasible)
    rows = [np.asarray(table)[index] for table, index in zip(tables, cells, strict=True)]
    features = np.column_stack(rows).astype(float)
    features = (features - features.min(axis=0)) / np.ptp(features, axis=0)
    chances = 1 / np.bincount(cells[0])[cells[0]] / shape[0]
    simulate = jax.jit(jax.vmap(problem.simulate))

    def choice(number: int) -> int:
        torch.manual_seed(number)
        drawn = np.random.default_rng(number).choice(len(features), CALLS, p=chances)
        keys = jax.random.split(jax.random.fold_in(designs.KEY, number), CALLS)
        outputs = simulate(keys, *(x[drawn] for x in rows))
        means = jax.tree.map(
            lambda y: posterior_means(features[drawn], np.asarray(y), features), outputs
        )
        table = np.full(shape, np.inf)
        table[cells] = means["cost"] if problem.limits else means
        for output, (_, most) in (problem.limits or {}).items():
            table[cells] = np.where(means[output] <= most, table[cells], np.inf)
        loss = case.loss(measure(case, table.min(axis=2)))
        return int(loss.argmin()) if np.isfinite(loss).any() else -1

    return {"design": np.array([choice(number) for number in numbers])}


def rows() -> Iterator[Row]:
    for name in designs.MODELS:
        theirs = designs.stored(f"botorch {name}", functools.partial(peer, name))["design"]
        ours = designs.stored(f"joint {name}", functools.partial(designs.joint, name))
        right = designs.case(name).right
        row = {
            "model": name,
            "calls": CALLS,
            "select_right": float(np.mean(ours["path"][ours["budgets"] == CALLS] == right)),
            "botorch_right": float(np.mean(theirs == right)),
        }
        print(row, flush=True)
        yield row


if __name__ == "__main__":
    run_sections(__doc__, peer=lambda: report(list(rows()), "designs_peer"))
