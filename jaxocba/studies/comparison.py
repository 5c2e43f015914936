"""`Comparison`: several policies' studies on common random numbers, and their differences."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from jaxocba._xla.tracing import is_traced
from jaxocba.core.checks import one_of
from jaxocba.studies import typesetting
from jaxocba.studies.speed_up import paired_speed_up
from jaxocba.studies.study import ERRORS, SELECTION, MeanWithError, Study, average, pseudo_values
from jaxocba.studies.typesetting import Block

if TYPE_CHECKING:
    import pandas

_SHORT = ("rmse", "misclassified", *SELECTION)  # the metrics that are printed, if they are known
_HEADS = {
    "value": "estimate",
    "mae": "MAE",
    "rmse": "RMSE",
    "pcs": "PCS",
    "worst_pcs": "worst PCS",
    "opportunity_cost": "opportunity cost",
}


@jax.tree_util.register_pytree_with_keys_class
class Comparison(dict[str, Study]):
    """What `compare` returns: a dict from each policy's label to its `Study`.

    It prints as a table of each policy's metrics at the end of the budget, and of their differences
    from the first policy's. All policies saw the same samples in each replication, so a difference
    has a *paired* standard error, which is often far smaller than those of its two terms.

    A *metric* is a field of `Study.errors` ("bias", "mae", "rmse", "misclassified") or of
    `Study.selection` ("pcs", "worst_pcs", "opportunity_cost"), or "value" for the mean estimate.
    """

    def difference(self, policy: str, baseline: str, metric: str) -> MeanWithError:
        """A policy's final metric minus the baseline's, and the paired standard error of that."""
        mine, theirs = (pseudo_values(self._study(x), metric)[..., -1:] for x in (policy, baseline))
        return _last(average(mine - theirs))

    def speed_up(self, policy: str, baseline: str, metric: str) -> MeanWithError:
        """How many times fewer samples a policy needs than the baseline, for the same metric.

        The goal is the final metric of whichever is worse, so a policy that is worse has a speed-up
        below 1. Samples count from the first recorded budget, which is by default the initial
        stage, and the curves are interpolated linearly. The speed-up is infinite, or 0, if the
        worse policy ends no better than the other began. The standard error is from a paired
        bootstrap over the replications.

        Raises:
            ValueError: if the studies have only one recorded budget, or the metric is no error.
        """
        one_of("metric", metric, (*ERRORS, *SELECTION))
        studies = self._study(policy), self._study(baseline)
        if min(len(study.budgets) for study in studies) < 2:
            raise ValueError("a speed-up needs several budgets: compare with record=20, say")
        return paired_speed_up(*studies, metric)

    def to_pandas(self, baseline: str | None = None) -> "pandas.DataFrame":
        """A row for each policy, and columns for every metric that the problem's truth gives.

        A metric NAME has the columns NAME, NAME_difference and, with several recorded budgets,
        NAME_speed_up. Each is followed by its standard error, whose name ends in _se.

        Args:
            baseline: the policy that the others are measured against. The default is the first.
        """
        try:
            import pandas
        except ImportError:
            raise ImportError('to_pandas needs pandas: pip install ".[pandas]"') from None
        baseline = self._baseline(baseline)
        rows: dict[str, dict[str, float]] = {policy: {} for policy in self}
        for policy, row in rows.items():
            for metric in self._known():
                found = {metric: self._final(policy, metric)}
                found[f"{metric}_difference"] = self.difference(policy, baseline, metric)
                if self._has_curves() and metric != "value":
                    found[f"{metric}_speed_up"] = self.speed_up(policy, baseline, metric)
                for name, (value, error) in found.items():
                    row |= {name: float(value), f"{name}_se": float(error)}
        return pandas.DataFrame.from_dict(rows, orient="index").rename_axis("policy")

    def to_latex(self, metrics: Sequence[str] | None = None, baseline: str | None = None) -> str:
        """The printed table as a LaTeX `tabular`, which needs the package `booktabs`.

        Args:
            metrics: its columns. The default is those that are printed.
            baseline: the policy that the others are measured against. The default is the first.
        """
        return typesetting.latex(*self._table(metrics, baseline))

    def __repr__(self) -> str:
        if not self._is_printable():
            return super().__repr__()
        return typesetting.text(*self._table())

    def _repr_html_(self) -> str | None:
        return typesetting.html(*self._table()) if self._is_printable() else None

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))  # IPython would otherwise print it as a dict.

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Study]], tuple[str, ...]]:
        return [(jax.tree_util.DictKey(label), x) for label, x in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, labels: tuple[str, ...], studies: Sequence[Study]) -> Self:
        return cls(zip(labels, studies, strict=True))

    def _table(
        self, metrics: Sequence[str] | None = None, baseline: str | None = None
    ) -> tuple[list[str], list[Block]]:
        """The heads of the columns, and the blocks of rows."""
        baseline = self._baseline(baseline)
        if metrics is None:
            metrics = [x for x in _SHORT if x in self._known()] or ["value"]
        names = [metrics] if isinstance(metrics, str) else list(metrics)
        first, others = self[baseline], [policy for policy in self if policy != baseline]
        title = (
            f"{len(first.path):,} replications of up to {int(first.budgets[-1]):,} samples, "
            "± a standard error"
        )
        blocks = [Block(title, {x: [self._final(x, name) for name in names] for x in self})]
        parts = [(f"Minus {baseline}, paired", self.difference)]
        if self._has_curves() and "value" not in names:
            parts.append((f"Speed-up over {baseline}, paired", self.speed_up))
        for title, method in parts if others else []:
            blocks.append(
                Block(title, {x: [method(x, baseline, name) for name in names] for x in others})
            )
        return [_HEADS.get(name, name) for name in names], blocks

    def _known(self) -> list[str]:
        """The metrics that every study has."""
        needs = {"value": "path", "misclassified": "misclassified"}
        needs = dict.fromkeys(ERRORS, "truth") | dict.fromkeys(SELECTION, "correct") | needs
        return [
            metric
            for metric in ("value", *ERRORS, *SELECTION)
            if all(getattr(study, needs[metric]) is not None for study in self.values())
        ]

    def _final(self, policy: str, metric: str) -> MeanWithError:
        return _last(average(pseudo_values(self[policy], metric)))

    def _study(self, policy: str) -> Study:
        if policy not in self:
            raise ValueError(
                f"no policy has the label {policy!r}, only {', '.join(map(str, self))}"
            )
        return self[policy]

    def _baseline(self, given: str | None) -> str:
        if given is None:
            return next(iter(self))
        self._study(given)
        return given

    def _has_curves(self) -> bool:
        """Whether all the studies recorded the same budgets, and more than one."""
        budgets = [np.asarray(study.budgets) for study in self.values()]
        return len(budgets[0]) > 1 and all(np.array_equal(x, budgets[0]) for x in budgets)

    def _is_printable(self) -> bool:
        """It is not if it is traced, if `vmap` has added an axis, or if a user has changed it."""
        shapes = {np.shape(getattr(study, "path", ()))[:-1] for study in self.values()}
        return len(shapes) == 1 and len(shapes.pop()) == 1 and not is_traced(self)


def _last(curve: MeanWithError) -> MeanWithError:
    return MeanWithError(curve.value[..., -1], curve.standard_error[..., -1])
