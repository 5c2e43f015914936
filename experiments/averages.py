"""The mean and the value of information: their errors and coverage, beside the usual methods."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxocba as jo
from experiments.common import SEED, report, run_sections
from experiments.scores import repeated, runs, scored
from jaxocba.problems import _treatments
from jaxocba.tables import Row
from tests.support import landscapes, pairs

CALLS = 10_000
LEARNED = {
    (5, 14): 247.91,
    (5, 6, 14, 15): 841.25,
    (7, 16): 536.52,
    tuple(range(1, 20)): 1047.6,
}
INNER = (1, 2, 4, 5, 8, 10, 16, 20, 25, 40, 50, 100, 200)


def table(learned: tuple[int, ...], outer: int, inner: int, number: int) -> tuple[Any, Any]:
    """The learned inputs [outer, d] and both mean net benefits [2, outer], in NumPy."""
    rng, whole = np.random.default_rng([SEED, number, inner]), _treatments.covariance()
    known, root = np.array(learned) - 1, np.linalg.cholesky(whole)
    first, fresh = (rng.normal(size=(*x, 19)) @ root.T for x in ((outer, 1), (outer, inner)))
    slopes = np.linalg.solve(whole[np.ix_(known, known)], whole[known])
    x = _treatments.MEANS + fresh + (first - fresh)[..., known] @ slopes  # Matheron's rule
    return x[:, 0, known], np.mean(_treatments.benefits(np.moveaxis(x, -1, 0)), axis=-1)


def _value(gains: np.ndarray) -> list[float]:
    return [np.maximum(gains, 0).mean() - max(gains.mean(), 0)]


def nested(learned: tuple[int, ...], inner: int, number: int) -> list[float]:
    return _value(np.diff(table(learned, CALLS // inner, inner, number)[1], axis=0)[0])


def additive(learned: tuple[int, ...], number: int) -> list[float]:
    """A GAM of the incremental benefit: splines of each input, and of each pair of up to four."""
    from pygam import LinearGAM, s, te

    (x, benefits), d = table(learned, CALLS, 1, number), len(learned)
    terms = [s(i, n_splines=6) for i in range(d)]
    terms += [te(i, j, n_splines=4) for i, j in itertools.combinations(range(d * (d < 5)), 2)]
    model = LinearGAM(sum(terms[1:], terms[0]), tol=1e-2).fit(x, benefits[1] - benefits[0])
    return _value(model.predict(x))


def from_a_table(learned: tuple[int, ...], rows: int, number: int) -> list[Any]:
    x, benefits = table(learned, rows, 1, number)
    columns = {f"X{i}": x[:, place] for place, i in enumerate(learned)}
    columns |= {"old": benefits[0], "new": benefits[1]}
    result = jo.analyse(columns, wide=["old", "new"], measure=jo.ValueOfInformation()).result
    assert result is not None
    return [result.value, *result.interval]


def _label(learned: tuple[int, ...], method: str) -> Row:
    return {
        "learned": " ".join(map(str, learned)) if len(learned) < 19 else "all",
        "method": method,
    }


def treatments() -> Iterator[Row]:
    asked: dict[str, Any] = {"budget": CALLS, "measure": jo.ValueOfInformation()}
    for learned, truth in LEARNED.items():
        found = runs(
            f"{learned}", jo.problems.treatments(learned), 100 if len(learned) < 19 else 20, **asked
        )
        print(row := _label(learned, "jaxocba") | scored(found, truth), flush=True)
        yield row


def usual() -> Iterator[Row]:
    for learned, truth in LEARNED.items():
        splits = [
            _label(learned, f"nested, {inner} inner")
            | scored(np.array([nested(learned, inner, r) for r in range(400)]), truth)
            for inner in INNER
        ]
        yield min(splits, key=lambda row: row["rmse"])
        found = repeated(f"gam {learned}", 200, lambda r, x=learned: additive(x, r))  # type: ignore[misc]
        yield _label(learned, "GAM") | scored(found, truth)


def tables() -> Iterator[Row]:
    for learned, truth in list(LEARNED.items())[:3]:
        found = repeated(f"table {learned}", 60, lambda r, x=learned: from_a_table(x, 2000, r))  # type: ignore[misc]
        yield _label(learned, "analyse, 2,000 rows") | scored(found, truth)


def families(problems: dict[str, jo.Problem], budget: int, count: int) -> Iterator[Row]:
    """Each unpaired, and paired in one of the ways."""
    for measure, together in itertools.product((jo.Mean(), jo.ValueOfInformation()), (False, True)):
        for (name, problem), kind in zip(problems.items(), itertools.cycle(pairs.LOADINGS)):
            best, truth = problem.truth.mean(), pairs.standing(problem)["regret"].min()
            problem = pairs.paired(problem, kind) if together else problem
            row = {"measure": measure.name, "case": name, "paired": kind if together else "no"}
            found = runs(str(row), problem, count, budget=budget, measure=measure)
            print(row := row | scored(found, truth if measure.is_regret else best), flush=True)
            yield row


if __name__ == "__main__":
    run_sections(
        __doc__,
        treatments=lambda: report(list(treatments()), "information"),
        usual=lambda: report(list(usual()), "information_usual"),
        tables=lambda: report(list(tables()), "information_tables"),
        developed=lambda: report(
            list(families(landscapes.developed(), 1600, 20)), "averages_developed"
        ),
        held_out=lambda: report(
            list(families(landscapes.held_out(), 2400, 20)), "averages_held_out"
        ),
    )
