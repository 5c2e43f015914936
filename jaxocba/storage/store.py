"""A run directory: the samples of one model, which serve any question that is asked of it."""

import json
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxocba.core.addresses import Address
from jaxocba.core.cautions import caution
from jaxocba.core.checks import LARGEST_OUTPUT
from jaxocba.core.problem import Problem
from jaxocba.core.samples import Samples
from jaxocba.storage import migration, row_numbers, similar_rows
from jaxocba.storage.directory import FORMATS, Directory
from jaxocba.storage.identity import MODEL_ARGUMENTS, Settings
from jaxocba.storage.journal import FILE, UNNAMED, Journal
from jaxocba.storage.tally import Tally

MAX_REDRAWN = 10  # A run pays again for this many lost samples without being told to.

_ROWS, _SENT = "rows.json", "sent.log"
# After this many new lines, `sent.log` is rewritten without the samples that came back.
_MAX_SENT_LINES = 10_000


class StoredQuestion(NamedTuple):
    """A question that drew samples, as the manifest stores it. The fields' names are its keys.

    Unlike `interfaces.question.Question`, it includes how the samples were chosen, such as the
    policy and the batch size. A run goes on with a stored question only if those agree too.

    Attributes:
        settings: `Settings.question`, and any options of the host that affect which samples come.
        batch: how many samples it chose at a time.
        start: how many lines the journal had before it. All later lines are its own.
        stages: what determines where its stages end, if that affects which samples it draws.
        format: the directory's format when it was first asked.
    """

    settings: dict[str, Any]
    batch: int
    start: int
    stages: str | bool | None = None
    format: int = FORMATS["run"]


class RunStore:
    """An open run directory, as one problem sees it.

    The directory has its own numbers for the rows. All addresses here are in the problem's
    numbers, unless a method says otherwise. A run first calls `read`, and no sample or row in the
    directory changes until it calls `begin_recording`.

    Attributes:
        directory: the folder, with its lock and its manifest.
        journal: the file of samples.
        reweighted: the scenarios that the directory knew with other weights.
        is_converted: whether the directory had an earlier format when it was opened.
        conversion_caution: what could not be verified in such a directory, if anything.
        samples: those that apply to the problem, in the order of arrival. One that lacks the output
            has NaN.
        lines: the place of each of those in the journal.
        verified: the lines that are known to be in the order in which they were written.
        is_reordered: whether lines are known to have moved, so that no question can go on.
    """

    journal: Journal
    samples: Samples
    lines: np.ndarray
    verified: range
    is_reordered: bool
    _rows: dict[str, Any]  # the content of `rows.json`
    _scenario_numbers: np.ndarray | None  # None if the scenarios are sampled
    _decision_numbers: np.ndarray

    def __init__(self, path: Path, problem: Problem, identity: Settings) -> None:
        self.directory = Directory(path, "run", identity.origin | {"questions": []})
        try:
            self._open(problem, identity)
        except (KeyError, TypeError, AttributeError, json.JSONDecodeError) as error:
            self.directory.close()
            raise ValueError(f"run.json or {_ROWS} in {path} is damaged: {error!r}") from error
        except BaseException:
            self.directory.close()
            raise
        self._room_in_sent_log = 0

    @property
    def pace(self) -> float | None:
        """The seconds that a sample took in the latest run."""
        return self.directory.manifest.get("seconds per sample")

    def read(self, output: str, max_scenarios: int, feasible: np.ndarray | None) -> None:
        """Fill in `samples` and `lines` for one output. `max_scenarios` caps sampled scenarios."""
        stored, lines = self.journal.read(output)
        if self.journal.lines and not self._rows.get("decisions"):
            raise ValueError(f"{self.directory.name}/{_ROWS} is missing: its samples have no rows")
        addresses = self.to_problem(stored.addresses, max_scenarios).addresses
        kept = np.flatnonzero((addresses >= 0).all(axis=1))
        if feasible is not None:
            kept = kept[feasible[addresses[kept, 0], addresses[kept, 1]]]
        samples = Samples(addresses, stored.outputs)[kept]
        self.samples, places = _without_repeats(samples, k=len(self._decision_numbers))
        self.lines = lines[kept][places]

        self._questions = [
            StoredQuestion(**fields) for fields in self.directory.manifest["questions"]
        ]
        with_samples = [x for x in self._questions if x.start < self.journal.lines]
        self._last_to_draw = with_samples[-1:]

        found = self._tally.compare(self.journal)
        self._losses = found.missing, found.newly_damaged
        self.verified = found.in_order or range(0)
        # A lost line also changes the digest of the order, and is no proof that lines moved.
        self.is_reordered = found.in_order is None and not any(self._losses)

    def with_outputs(self, names: Sequence[str]) -> Samples:
        """`samples`, with a column for their own output and then one for each of these."""
        if not names:
            return self.samples
        k, columns = len(self._decision_numbers), [self.samples.outputs]
        for name in names:
            stored, _ = Journal(self.directory).read(name)
            found = Samples(self.to_problem(stored.addresses).addresses, stored.outputs)
            found, _ = _without_repeats(found[(found.addresses >= 0).all(axis=1)], k)
            _, ours, theirs = np.intersect1d(
                self.samples.keys(k), found.keys(k), return_indices=True
            )
            columns.append(np.full(len(self.samples), np.nan))
            columns[-1][ours] = found.outputs[theirs]
        return Samples(self.samples.addresses, np.column_stack(columns))

    def check_losses(self, redraw: bool) -> None:
        """Warn of samples that the journal has lost. If they are many, refuse unless `redraw`."""
        damaged = self.journal.damaged
        where = f"{self.directory.name}/{FILE}"
        missing, newly_damaged = self._losses
        if missing + newly_damaged > MAX_REDRAWN and not redraw:
            raise ValueError(
                f"{where} has lost samples: {missing:,} lines are missing, and {newly_damaged:,} "
                "no longer match their checksums, as when a spreadsheet saves the file. Nothing "
                "was drawn. Restore the file from a copy, or to pay for those samples again, pass "
                "host(redraw=True) or --redraw"
            )
        if missing:
            caution(f"{where} has lost {missing:,} of its lines, which are left out or drawn again")
        if damaged:
            more = f", and so are {len(damaged) - 1:,} more" if len(damaged) > 1 else ""
            caution(f"{where}, line {damaged[0] + 2} is damaged, and is skipped{more}")

    def check_new_rows(self) -> None:
        """Refuse if new rows resemble stored ones that have left the table with many samples."""
        for axis, table in enumerate(("scenarios", "decisions")):
            known, numbers = self._rows.get(table, []), self.row_numbers(table)
            new = [self._rows_with_problem[table][x] for x in numbers if x >= len(known)]
            if not (known and new):
                continue
            paid = np.bincount(self.journal.entries()[0][:, axis], minlength=len(known))
            absent = {x: known[x] for x in sorted(set(range(len(known))) - set(numbers)) if paid[x]}
            for found in similar_rows.resemblances(absent, new):
                if (count := paid[found.numbers].sum()) > MAX_REDRAWN:
                    raise ValueError(
                        f"{self.directory.name} has {count:,} samples of {table} that differ from "
                        f"new ones only by {found.cause}: it has {_shown(found.stored)}, and the "
                        f"table now has {_shown(found.new)}. Nothing was drawn. To reuse the "
                        "samples, give the rows as they were. To pay for the new rows, pass "
                        "host(redraw=True) or --redraw"
                    )

    def began_after_reordering(self, asked: StoredQuestion) -> bool:
        """Whether a question started from all the samples because their order had been lost."""
        return self.is_reordered or self.directory.manifest.get("reordered before") == asked.start

    def resumable_questions(self) -> list[StoredQuestion]:
        """The questions that a run may continue, because no other has drawn a sample since."""
        without_samples = [x for x in self._questions[-1:] if x.start >= self.journal.lines]
        return self._last_to_draw + without_samples

    def begin_recording(self, asked: StoredQuestion | None) -> None:
        """Record the question that is about to draw samples, and its rows.

        `asked` is None for a run that draws none. Each file is replaced whole, and the manifest
        last, so a kill at any point is safe.
        """
        if asked is not None:
            self._rows = self._rows | self._rows_with_problem
        if self.is_converted or self._rows != self._rows_on_disk:
            self.directory.write(_ROWS, lambda file: file.write(json.dumps(self._rows).encode()))
        questions = self._questions
        changes: dict[str, Any] = {}
        if asked is not None and self.is_reordered:
            self.directory.remove(_SENT)
            questions = [asked]
            changes["reordered before"] = asked.start
        elif asked is not None and not self._is_latest(asked):
            self.directory.remove(_SENT)
            questions = [*(x for x in self._last_to_draw if x != asked), asked]
        if self.is_converted or questions != self._questions:
            changes["questions"] = [question._asdict() for question in questions]
        if asked is not None:
            self.journal.open()
            self._tally = Tally.of(self.journal, asked.start)
            changes["tally"] = self._tally._asdict()
        if changes:
            self.directory.update_manifest(changes)

    def append(self, rows: Sequence[tuple[Address, Mapping[str, float]]], needed: str) -> None:
        """Store some samples durably. See `Journal.append`."""
        self.journal.append([(self.to_directory(address), row) for address, row in rows], needed)

    def name_the_output(self, name: str) -> None:
        """Give a name to the output that was stored without one."""
        self.journal.rename(tuple(name if x == UNNAMED else x for x in self.journal.names))

    def sent(self, asked: StoredQuestion, max_scenarios: int) -> list[Address]:
        """The samples that were under way when this question was last open, and never came back."""
        if not self._is_latest(asked):
            return []
        lines = [line.split(b",") for line in self.directory.read(_SENT).split(b"\n")[:-1]]
        intact = [x for x in lines if len(x) == 3 and all(map(bytes.isdigit, x))]
        sent = self.to_problem(intact, max_scenarios)
        k = len(self._decision_numbers)
        came_back = self.samples[np.isfinite(self.samples.outputs)]
        is_due = (sent.addresses >= 0).all(axis=1) & ~np.isin(sent.keys(k), came_back.keys(k))
        return list(dict(sent[is_due].items()))

    def note_sent(self, new: Sequence[Address], due: Collection[Address]) -> None:
        """Log the samples that have just become due. `due` has all that are under way."""

        def text(addresses: Collection[Address]) -> bytes:
            return b"".join(b"%d,%d,%d\n" % self.to_directory(address) for address in addresses)

        self._room_in_sent_log -= len(new)
        if self._room_in_sent_log < 0:
            self.directory.write(_SENT, lambda file: file.write(text(due)))
            self._room_in_sent_log = _MAX_SENT_LINES
        else:  # Losing these lines to a power cut would lose no sample.
            self.directory.append(_SENT, text(new), durably=False)

    def note_end(self, pace: float | None) -> None:
        """Record how many samples a run leaves, and the seconds that each new one took."""
        timing = {} if pace is None else {"seconds per sample": pace}
        tally = Tally.of(self.journal, self._tally.start)
        self.directory.update_manifest(timing | {"tally": tally._asdict()})

    def to_directory(self, address: Address) -> Address:
        """Translate an address from the problem's numbers to the directory's."""
        scenario, decision, index = address
        if self._scenario_numbers is not None:
            scenario = int(self._scenario_numbers[scenario])
        return scenario, int(self._decision_numbers[decision]), index

    def to_problem(self, addresses: ArrayLike, max_scenarios: float = np.inf) -> Samples:
        """Translate addresses from the directory's numbers, as samples whose outputs are 0.

        A row that the problem lacks becomes -1, as does a sampled scenario past `max_scenarios`.
        """
        scenarios, decisions, indices = np.asarray(addresses, np.int64).reshape(-1, 3).T
        if self._scenario_numbers is None:
            scenarios = np.where(scenarios < max_scenarios, scenarios, -1)
        else:
            scenarios = _places(scenarios, among=self._scenario_numbers)
        decisions = _places(decisions, among=self._decision_numbers)
        return Samples(np.column_stack([scenarios, decisions, indices]), np.zeros(len(indices)))

    def row_numbers(self, table: str) -> list[int]:
        """The directory's numbers for the problem's "decisions" or listed "scenarios"."""
        numbers = self._decision_numbers if table == "decisions" else self._scenario_numbers
        return [] if numbers is None else numbers.tolist()

    def stored_rows(self, table: str) -> int:
        """How many "scenarios" or "decisions" the directory has given a lasting number."""
        return len(self._rows.get(table, ()))

    def close(self) -> None:
        self.journal.close()
        self.directory.close()

    def _open(self, problem: Problem, identity: Settings) -> None:
        directory = self.directory
        self.is_converted = directory.manifest["format"] < FORMATS["run"]
        self.conversion_caution = None
        if self.is_converted:
            directory.manifest, self.conversion_caution = migration.converted_manifest(
                directory.manifest, identity
            )
        if directory.manifest.get("sampler") != identity.origin["sampler"]:
            raise ValueError(
                f"{directory.name} holds a different run (the scenarios differ, as they are not "
                "from the same sampler): use another directory"
            )
        # A model may change its own arguments, so `hosting.model_check` checks those.
        directory.require({k: x for k, x in identity.origin.items() if k != MODEL_ARGUMENTS})
        if self.is_converted:
            self._rows_on_disk: dict[str, Any] = migration.recovered_rows(directory, problem)
        else:
            self._rows_on_disk = json.loads(directory.read(_ROWS) or b"{}")
        self._rows = self._rows_on_disk or {}
        self._match_rows(problem, is_sampled=identity.origin["sampler"] is not None)
        self._tally = Tally(**directory.manifest.get("tally", {}))
        self.journal = Journal(directory)

    def _match_rows(self, problem: Problem, is_sampled: bool) -> None:
        """Find the directory's numbers for the rows. A sampled scenario keeps its own number."""
        rows = row_numbers.rows_of(problem.decisions)
        decisions = row_numbers.match(self._rows.get("decisions", []), rows)
        self._decision_numbers = decisions.numbers
        self._rows_with_problem: dict[str, Any] = {"decisions": decisions.rows}
        self._scenario_numbers = None
        self.reweighted: list[int] = []
        if is_sampled:
            return
        rows = row_numbers.rows_of(problem.scenarios)
        weights = row_numbers.weight_columns(rows, problem.weights)
        weights.update(self._rows.get("weights", ()))
        scenarios = row_numbers.match(self._rows.get("scenarios", []), rows, weights)
        self._scenario_numbers = scenarios.numbers
        self.reweighted = scenarios.reweighted
        self._rows_with_problem |= {"scenarios": scenarios.rows, "weights": sorted(weights)}

    def _is_latest(self, asked: StoredQuestion) -> bool:
        return asked in self._questions[-1:]


def _shown(row: row_numbers.ProblemRow) -> str:
    """A row as a message shows it. That of a table without names is just its value."""
    return repr(row[""] if list(row) == [""] else row)


def _places(numbers: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The index of each of `numbers` in the array `among`, or -1 where it is absent."""
    lookup = np.full(max(among.max(), numbers.max(initial=0)) + 1, -1)
    lookup[among] = np.arange(len(among))
    return lookup[numbers]


def _without_repeats(samples: Samples, k: int) -> tuple[Samples, np.ndarray]:
    """Each address once, at its first place and with its first usable output, and those places.

    An address is stored again if it lacked the output that a later question asked about.
    """
    _, first, group = np.unique(samples.keys(k), return_index=True, return_inverse=True)
    # These are reversed, since an assignment to a repeated index keeps the last value.
    usable = np.flatnonzero(np.abs(samples.outputs) < LARGEST_OUTPUT)[::-1]
    outputs = np.full(len(first), np.nan)
    outputs[group[usable]] = samples.outputs[usable]
    order = np.argsort(first)
    return Samples(samples.addresses[first], outputs)[order], first[order]
