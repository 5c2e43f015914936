"""Everything that the command and the report say of one analysis, at one price."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxocba import wording
from jaxocba.economics.analysis import PSA
from jaxocba.economics.frontier import DOMINATED, EFFICIENT, TIED, Icer
from jaxocba.economics.trials import ENBS, EVSI

Amount = tuple[str, str, str]  # an estimate, and the ends of its interval


class Findings:
    """The results, with their sentences and their tables. The arguments are `PSA.write_html`'s.

    Attributes:
        at: the index of the price that the sentences are about.
        best: the index of the best option at that price.
    """

    def __init__(
        self,
        analysis: PSA,
        price: float | None,
        groups: Mapping[str, Sequence[str]] | None,
        evsi: EVSI | None,
        enbs: ENBS | None,
        currency: str | None,
        effect: str,
    ) -> None:
        self.analysis, self.evsi, self.enbs = analysis, evsi, enbs
        self.groups = analysis._groups(groups or {})
        self.currency, self.effect = currency, effect
        if evsi is not None and not np.array_equal(evsi._prices, analysis.prices, equal_nan=True):
            raise ValueError("evsi must come from this analysis, with its prices")
        if enbs is not None and (evsi is None or enbs.value.shape != evsi.value.shape):
            raise ValueError("enbs needs the evsi that it came from")
        self.at = analysis._index(price)
        self.best = int(analysis.best[self.at])
        self.net_benefit, self.acceptability = analysis.net_benefit(), analysis.acceptability()
        self.incremental = analysis._incremental()
        self.evpi, self.evppi = analysis.evpi(), analysis.evppi(groups)
        self.icers = analysis.icers() if analysis._has_costs else []
        self.rows = analysis._samples.outcomes.shape[-1]
        self.level = f"{100 * analysis.confidence:.12g}%"

    def money(self, value: float, width: float = 0) -> str:
        """An amount, to the precision of an interval of this `width`.

        It has at most one decimal more than the EVPI. Without a width, it has all its whole units,
        and at least four digits.
        """
        if width:
            places = wording.places(max(width, np.ptp(self.evpi.interval[self.at]) / 10))
        else:
            places = max(wording.places(abs(value) / 100) or 0, 0)
        return wording.Output(unit=self.currency).amount(wording.rounded(value, places))

    def axis(self, label: str) -> str:
        return wording.Output(label, self.currency).axis()

    def price(self, index: int) -> str:
        return wording.Output(unit=self.currency).amount(f"{self.analysis.prices[index]:,.7g}")

    def amount(self, estimate: Any, *index: int) -> Amount:
        """One of an estimate's values at the price `at`, with its interval."""
        value, (low, high) = estimate.value[*index, self.at], estimate.interval[*index, self.at]
        return (
            self.money(value, high - low),
            self.money(low, high - low),
            self.money(high, high - low),
        )

    def ranged(self, estimate: Any, *index: int) -> str:
        return "{} ({} to {})".format(*self.amount(estimate, *index))

    def chance(self, probability: float) -> str:
        """A share of the draws, which is 0% or 100% only if it is exactly that."""
        if 0 < probability < 0.005:
            return "under 1%"
        return "over 99%" if 0.995 <= probability < 1 else f"{100 * probability:.0f}%"

    def ranked(self) -> list[int]:
        return list(self.evppi.ranking[:, self.at].tolist())

    def worth_learning(self) -> list[int]:
        """The single inputs whose interval is above 0, from the most valuable."""
        inputs = len(self.analysis.inputs)
        return [i for i in self.ranked() if i < inputs and self.evppi.interval[i, self.at, 0] > 0]

    def decision(self) -> str:
        claim = f"{self.analysis.options[self.best]} has the highest expected net benefit."
        start = (
            f"At {self.price(self.at)} per {self.effect}" if self.icers else "On present evidence"
        )
        return f"{start}, {claim}"

    def certainty(self) -> str:
        """The best option's probability of being cost-effective, and whatever qualifies it."""
        options, chances = self.analysis.options, self.acceptability[:, self.at]
        text = f"Its probability of being cost-effective is {self.chance(chances[self.best])}."
        if chances.max() > chances[self.best]:
            text += (
                f" That of {options[chances.argmax()]} is higher, at {self.chance(chances.max())}, "
                "but a probability ignores how much is gained or lost."
            )
        if close := [
            options[j] for j in np.flatnonzero(self.incremental.interval[:, self.at, 1] > 0)
        ]:
            text += f" There are too few draws to tell it from {', '.join(close)}."
        return text

    def information(self) -> str:
        text = f"Removing all uncertainty (the EVPI) is worth {self.ranged(self.evpi)} per person."
        if self.enbs is not None:
            people, width = self.enbs.people, np.ptp(self.evpi.interval[self.at])
            total = self.money(people * self.evpi.value[self.at], people * width)
            text += f" That is {total} for the population."
        if found := self.worth_learning():
            name, value = self.evppi.names[found[0]], self.ranged(self.evppi, found[0])
            return f"{text} The input with the highest EVPPI is {name}, at {value}."
        return f"{text} No single input is clearly worth learning." if self.evppi.names else text

    def study(self) -> str | None:
        """Which size of study to run, if its costs are known."""
        if self.enbs is None:
            return None
        sizes, best = self.enbs.sizes, self.enbs.best_size[self.at]
        if not best:
            if self.enbs.interval[:, self.at, 1].max() > 0:
                return (
                    "These draws do not show that a study of any size tried would repay its cost."
                )
            return "No study of the sizes tried is expected to repay its cost."
        value = self.ranged(self.enbs, sizes.tolist().index(best))
        text = (
            f"Of the sizes tried, the best for the study is {best:,}. Its expected net benefit of "
            f"sampling is {value}."
        )
        if len(sizes) > 1 and best in (sizes[0], sizes[-1]):
            text += f" Try {'smaller' if best == sizes[0] else 'larger'} sizes too."
        return text

    def origins(self) -> str:
        """Which columns were read as the outcomes, so that a wrong guess can be seen."""
        parts = self.analysis._samples.origins.items()
        return " ".join(f"The {kind.replace('_', ' ')} are {where}." for kind, where in parts)

    def verdict(self, row: Icer) -> str:
        """An option's ICER, or why it has none."""
        if row.status == EFFICIENT:
            return (
                f"{self.money(row.icer)} against {row.against}" if row.against else "the cheapest"
            )
        if row.status == DOMINATED:
            return f"dominated by {row.against}"
        return f"the same as {row.against}" if row.status == TIED else row.status

    def options(self) -> list[dict[str, Any]]:
        """A row of text for each option, from the cheapest."""
        names, icers = self.analysis.options, {row.option: row for row in self.icers}
        places = wording.places(np.ptp([row.effect for row in self.icers] or [0]) / 100)
        rows = []
        for name in icers or names:
            j = names.index(name)
            row: dict[str, Any] = {"option": name}
            if icers:
                row["cost"] = self.money(icers[name].cost)
                row["effect"] = wording.rounded(icers[name].effect, places)
                row["ICER"] = self.verdict(icers[name])
            row["net benefit"] = self.money(self.net_benefit.value[j, self.at])
            row["incremental net benefit"] = self.amount(self.incremental, j)
            rows.append(row | {"chance": self.chance(self.acceptability[j, self.at])})
        return rows
