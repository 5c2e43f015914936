"""`psa`, and the questions that its result answers."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxocba.core.cautions import collecting
from jaxocba.core.checks import fraction, one_of, whole_number
from jaxocba.economics import samples, sheets, trials
from jaxocba.economics.frontier import Icer, icers
from jaxocba.economics.information import Bootstrap, Estimate, check_size, summarised
from jaxocba.economics.samples import Samples

_MOST_PRICES = 1001
_MOST_WEIGHTS = 10**8  # rows times the bootstrap's replicates
_CURVE = np.linspace(0.005, 0.995, 199)  # the quantiles of an input at which its curve is given


class EVPPI(NamedTuple):
    """The expected value of partial perfect information, for one person.

    Attributes:
        names: the inputs, and then any groups.
        value: [names, prices].
        interval: [names, prices, 2].
        ranking: [names, prices] at each price, the indices of the names from the most valuable.
    """

    names: list[str]
    value: np.ndarray
    interval: np.ndarray
    ranking: np.ndarray


class Conditional(NamedTuple):
    """What the options would be worth if one input were known.

    Attributes:
        at: [points] values of the input, over the middle 99% of its draws.
        value: [options, points] the expected net benefit, less that of the option `PSA.best`.
        interval: [options, points, 2] at each point by itself.
        switch: the probability that the input, once known, would favour another option.
    """

    at: np.ndarray
    value: np.ndarray
    interval: np.ndarray
    switch: float


class PSA:
    """A probabilistic sensitivity analysis, as `psa` returns it.

    Values are for one person, in the unit of the costs. Intervals show the Monte Carlo error of
    having only so many draws: more draws would narrow them.

    Attributes:
        inputs: each input's draws [N], by name.
        options: their names.
        prices: the willingness to pay for a unit of effect. With net benefits, it is one NaN.
        best: [prices] the index of the option with the highest expected net benefit.
        confidence: the intervals' level.
        cautions: what was assumed in reading the tables.
    """

    def __init__(
        self,
        draws: Samples,
        prices: np.ndarray,
        confidence: float,
        bootstrap: int,
        seed: int,
        cautions: Sequence[str],
    ) -> None:
        self.inputs, self.options, self.prices = draws.inputs, draws.options, prices
        self.confidence, self.cautions = confidence, tuple(cautions)
        self._samples, self._seed = draws, seed
        self._has_costs = len(draws.outcomes) == 2
        loadings = (
            np.column_stack([prices, -np.ones_like(prices)]) if self._has_costs else np.eye(1)
        )
        self._bootstrap = Bootstrap(draws.outcomes, loadings, bootstrap, seed)
        self._values: dict[frozenset[str], Estimate] = {}
        self.best = self._bootstrap.best

    def __repr__(self) -> str:
        rows, options = self._samples.outcomes.shape[-1], ", ".join(self.options)
        return f"<PSA: {rows:,} draws of {len(self.inputs)} inputs, for {options}>"

    def net_benefit(self) -> Estimate:
        """[options, prices] the expected net benefit, with its normal interval."""
        return self._means(map(self._bootstrap.net_benefits, range(len(self.prices))))

    def icers(self) -> list[Icer]:
        """The options from the cheapest, each with its ICER or with how it is dominated."""
        if not self._has_costs:
            raise ValueError("ICERs need costs and effects, and this analysis has net benefits")
        effects, costs = self._samples.outcomes.mean(axis=-1)
        return icers(self.options, costs, effects)

    def acceptability(self) -> np.ndarray:
        """[options, prices] the probability of the highest net benefit (CEAC). Ties are shared."""
        parts = map(self._bootstrap.net_benefits, range(len(self.prices)))
        wins = (x == x.max(axis=0) for x in parts)
        return np.column_stack([(x / x.sum(axis=0)).mean(axis=1) for x in wins])

    def frontier(self) -> np.ndarray:
        """[prices] the acceptability of the option `best` (CEAF), which need not be the highest."""
        return self.acceptability()[self.best, np.arange(len(self.prices))]

    def evpi(self) -> Estimate:
        """[prices] the expected value of perfect information, E max_j NB_j - max_j E NB_j."""
        return self._bootstrap.perfect().estimate(self.confidence)

    def evppi(self, groups: Mapping[str, Sequence[str]] | None = None) -> EVPPI:
        """The value of learning each input exactly, and each of some groups of inputs.

        With x the inputs that are learned, it is E max_j E(NB_j | x) - max_j E NB_j. The inner
        expectation is a penalised regression on x (Strong, Oakley and Brennan, 2014). A group is
        worth at least as much as any input or group within it, and at most the EVPI. Estimates and
        intervals are kept within those bounds.

        Args:
            groups: each group's name, and its inputs.
        """
        sets = {name: frozenset([name]) for name in self.inputs} | self._groups(groups or {})
        for members in sets.values():
            if members not in self._values:
                known = [x for name, x in self.inputs.items() if name in members]
                self._values[members] = self._bootstrap.partial(known).estimate(self.confidence)
        value = np.zeros((len(sets), len(self.prices)))
        interval = np.zeros((*value.shape, 2))
        for i, members in enumerate(sets.values()):
            parts = [self._values[part] for part in sets.values() if part <= members]
            value[i] = np.max([x.value for x in parts], axis=0)
            interval[i] = np.max([x.interval for x in parts], axis=0)
        most = self.evpi()
        value, interval = np.minimum(value, most.value), np.minimum(interval, most.interval)
        return EVPPI(list(sets), value, interval, np.argsort(-value, axis=0, kind="stable"))

    def _groups(self, groups: Mapping[str, Sequence[str]]) -> dict[str, frozenset[str]]:
        if not isinstance(groups, Mapping):
            raise TypeError("groups must be a dict from each group's name to a list of its inputs")
        found = {}
        for name, given in groups.items():
            members = [given] if isinstance(given, str) else list(given)
            if name in self.inputs:
                raise ValueError(f"a group needs a name of its own, and {name!r} is an input's")
            if not members:
                raise ValueError(f"the group {name!r} has no inputs")
            found[str(name)] = frozenset(one_of("input", x, self.inputs) for x in members)
            check_size(len(set(members)), self._samples.outcomes.shape[-1])
        return found

    def evsi(
        self, study: Callable[..., Any] | Mapping[int, Any], sizes: Sequence[int] | None = None
    ) -> trials.EVSI:
        """The value of a study's result, for each of some sizes.

        It is the EVPPI of the study's summary, such as a count or a mean (Strong, Oakley, Brennan
        and Breeze, 2015). A summary that loses information gives too low a value.

        Args:
            study: `simulate(rng, inputs, size)`, which returns the summary of one study: a number,
                or a few. It gets a NumPy Generator, and one draw's inputs as a dict. Or else a dict
                from each size to its summaries: the names of columns, or an array [N] or [N, few].
            sizes: those to simulate, with a function.
        """
        if isinstance(study, Mapping) and study and sizes is None:
            summaries = {whole_number("a size", n, 1): self._summaries(x) for n, x in study.items()}
        elif callable(study) and sizes is not None and np.size(sizes):
            asked = [whole_number("a size", n, 1) for n in np.ravel(sizes).tolist()]
            summaries = {n: trials.simulated(study, self.inputs, n, self._seed) for n in asked}
        else:
            raise ValueError(
                "give a plain function and its sizes, or a dict of each size's summaries"
            )
        values = {size: self._bootstrap.partial(known) for size, known in summaries.items()}
        return trials.evsi(values, self.prices, self.confidence)

    def _summaries(self, given: Any) -> list[np.ndarray]:
        """The summaries of a study of one size, each [N]."""
        given = [given] if isinstance(given, str) else given
        known = self._samples.others | self.inputs
        if isinstance(given, list | tuple) and all(isinstance(x, str) for x in given):
            columns = {name: known[one_of("column", name, known)] for name in given}
        else:
            columns = sheets.read(given, "a study's summaries", {}).columns
        rows = self._samples.outcomes.shape[-1]
        if {len(x) for x in columns.values()} != {rows}:
            raise ValueError(f"a study's summaries need a row for each of the {rows:,} draws")
        return [trials.summary_values(x, name, "a study") for name, x in columns.items()]

    def conditional(self, name: str, price: float | None = None) -> Conditional:
        """The incremental net benefit as a function of one input, at one of the `prices`."""
        x, index = self.inputs[one_of("input", name, self.inputs)], self._index(price)
        _, rows = np.unique(x, return_index=True)
        if len(rows) == 1:
            raise ValueError(f"the input {name!r} is the same in every draw")
        if len(rows) > len(_CURVE):
            rows = np.argsort(x)[(_CURVE * len(x)).astype(int)]
        curve = summarised(
            self._bootstrap.conditional(x, index, slice(None), rows), self.confidence
        )
        (fitted,) = self._bootstrap.conditional(x, index, slice(1), np.arange(len(x)))
        return Conditional(x[rows], *curve, float(np.mean(fitted.max(axis=0) > 0)))

    def write_html(
        self,
        path: str | os.PathLike[str],
        *,
        price: float | None = None,
        groups: Mapping[str, Sequence[str]] | None = None,
        evsi: trials.EVSI | None = None,
        enbs: trials.ENBS | None = None,
        currency: str | None = None,
        effect_unit: str = "QALY",
        command: str | None = None,
    ) -> None:
        """Write a report that needs no other file and no network.

        Args:
            price: the one of the `prices` that the report is about. The default is the middle
                one, or the higher of two.
            groups: as in `evppi`.
            evsi: a result of `evsi`, to include.
            enbs: a result of its `enbs`, to include.
            currency: such as "£" or "CHF".
            effect_unit: what one unit of effect is called.
            command: the command line that made the result, to show at the end.
        """
        from jaxocba.economics import findings, report  # Matplotlib is slow to import.

        found = findings.Findings(self, price, groups, evsi, enbs, currency, effect_unit)
        report.write_html(found, path, command)

    def _incremental(self) -> Estimate:
        """[options, prices] the expected net benefit less the best option's, from paired draws."""
        benefits = map(self._bootstrap.net_benefits, range(len(self.prices)))
        return self._means(x - x[best] for x, best in zip(benefits, self.best, strict=True))

    def _means(self, by_price: Iterable[np.ndarray]) -> Estimate:
        """[k, prices] the means of each price's draws [k, N], with their normal intervals."""
        parts = [[x.mean(axis=1), x.std(axis=1, ddof=1) / np.sqrt(x.shape[1])] for x in by_price]
        mean, error = np.stack(parts, axis=-1)
        half_width = special.ndtri((1 + self.confidence) / 2) * error
        return Estimate(mean, np.stack([mean - half_width, mean + half_width], axis=-1))

    def _index(self, price: float | None) -> int:
        """The index of a price. The default is the median, or the next above it."""
        if price is None:
            return int(np.argsort(self.prices)[len(self.prices) // 2])
        if not len(found := np.flatnonzero(np.isclose(self.prices, price, rtol=1e-9, atol=0))):
            raise ValueError(f"the price {price} is not one of the analysis's prices")
        return int(found[0])


def psa(
    inputs: Any,
    *,
    costs: Any = None,
    effects: Any = None,
    net_benefits: Any = None,
    prices: Sequence[float] | float | None = None,
    options: Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    ignore: Collection[str] = (),
    confidence: float = 0.95,
    bootstrap: int = 400,
    seed: int = 0,
) -> PSA:
    """Analyse a probabilistic sensitivity analysis: what to choose, and what is worth learning.

    Each row is one independent draw of a model's inputs, with every option's expected outcomes
    in it. An option's net benefit is price * effect - cost. A table is a file, a data frame, a
    dict of columns or an array [N, columns]. It may be long, with a row for each draw and option.

    Args:
        inputs: the table of inputs. If no outcomes are given, it must have them too, under names
            such as cost_A and effect_A.
        costs: a table with a column for each option, or the names of such columns in `inputs`. A
            single column is the increment over a comparator.
        effects: the same, where more is better.
        net_benefits: the same, in place of `costs`, `effects` and `prices`.
        prices: the values of the willingness to pay for a unit of effect.
        options: their names, in the order of the columns. The default is in the columns' names.
        where: the values that choose the rows of a long table, such as {"dr": 0.03}.
        ignore: the columns that are neither inputs nor outcomes, such as a study's summaries.
        confidence: the level of every interval.
        bootstrap: how many replicates of the bootstrap the intervals come from.
        seed: for the bootstrap, and for simulated studies.

    Example:
        >>> x = np.random.default_rng(0).normal(size=10_000)
        >>> analysis = psa({"x": x}, net_benefits={"old": 0 * x, "new": x})
        >>> print(analysis.evppi().value.round(1))  # The truth is 1 / sqrt(2 pi).
        [[0.4]]
    """
    given = {"costs": costs, "effects": effects, "net_benefits": net_benefits}
    given = {kind: table for kind, table in given.items() if table is not None}
    if set(given) not in (set(), {"costs", "effects"}, {"net_benefits"}):
        raise ValueError("give both costs and effects, or else only net benefits")
    confidence, seed = float(fraction("confidence", confidence)), whole_number("seed", seed, 0)
    bootstrap = whole_number("bootstrap", bootstrap, int(np.ceil(1 / (1 - confidence))))
    ignore = [ignore] if isinstance(ignore, str) else ignore
    with collecting() as cautions:
        draws = samples.joined(inputs, given, options, where or {}, ignore)
    if bootstrap * draws.outcomes.shape[-1] > _MOST_WEIGHTS:
        raise ValueError(f"bootstrap times the rows must be at most {_MOST_WEIGHTS:,}")
    return PSA(draws, _prices(prices, draws), confidence, bootstrap, seed, cautions)


def _prices(prices: Any, draws: Samples) -> np.ndarray:
    if len(draws.outcomes) == 1:
        if prices is not None:
            raise ValueError("net benefits already have their price: for others, give the costs")
        return np.array([np.nan])
    if prices is None or not 0 < np.size(prices) <= _MOST_PRICES:
        raise ValueError(
            f"costs and effects need from 1 to {_MOST_PRICES} prices, each a willingness to pay "
            "for a unit of effect: give `prices`, or to the command --price"
        )
    return np.array([trials.amount("a price", x) for x in np.ravel(prices).tolist()])
