"""Where an ask-and-tell run keeps its samples: in a run directory, or nowhere.

A directory holds the samples of one model, which serve any question that is asked of it. This
module decides which of them a run counts as its own. `storage` has the files themselves.
"""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxocba.core.addresses import Address
from jaxocba.core.cautions import caution, collecting
from jaxocba.core.problem import Problem
from jaxocba.core.samples import Samples
from jaxocba.hosting.arrival_order import could_have_arrived, is_sorted_by_output
from jaxocba.hosting.host import Host
from jaxocba.hosting.model_check import ModelCheck
from jaxocba.hosting.outputs import OutputReader
from jaxocba.hosting.proposers import proposer_type
from jaxocba.hosting.requests import RequestBuilder, draw_of
from jaxocba.hosting.schedulers.paired import as_draws
from jaxocba.hosting.warm_start import Existing
from jaxocba.loop.state import Run
from jaxocba.storage import migration
from jaxocba.storage.changes.digests import digest
from jaxocba.storage.identity import Settings
from jaxocba.storage.journal import FILE, UNNAMED
from jaxocba.storage.store import RunStore, StoredQuestion

_MOST_SAMPLED_SCENARIOS = 2**24

StoredSample = tuple[Address, Mapping[str, float]]  # with all its outputs, by name


class StoredRun(NamedTuple):
    """What a run goes on from.

    Attributes:
        existing: the samples that it can start from.
        batch_size: that of the stored question, if one goes on, and otherwise the host's.
        incomplete: the stored draws that lack some of their outputs.
    """

    existing: Existing
    batch_size: int
    incomplete: Samples


class Persistence:
    """The interface of a place for samples. This base class is the place that keeps nothing.

    A run calls `load`, then `begin_recording`, then the methods that record, then `finish` and
    `close`. Nothing is written before `begin_recording`.

    Attributes:
        output: the name of the output that the question is about, if that is known.
        pace: the seconds that a sample took when the run was last open.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        self.output = host.output
        self.pace: float | None = None

    def stored_address(self, address: Address) -> Address:
        """The address in the numbers by which the stored samples know their rows."""
        return address

    def load(self, past: Samples, requests: RequestBuilder, reader: OutputReader) -> StoredRun:
        """Read and check the stored samples, and add the user's `past` results to them."""
        existing = Existing(earlier=past, own=Samples.of())
        return StoredRun(existing, self._host.size, incomplete=Samples.of())

    def as_stored(self, run: Run) -> Run:
        """The run that asks for its stored samples again, whichever release drew them."""
        return run

    def sent(self, n: int) -> list[Address]:
        """The draws of the first `n` scenarios that were due when a rolling run was last open."""
        return []

    def begin_recording(self, *, will_draw: bool) -> None:
        """Record that the run has passed its checks, and whether it will draw new samples."""

    def note_scenario(self, number: int, scenario: Any) -> None:
        """Record a sampled scenario, or refuse it if its samples were paid for with another."""

    def note_sent(self, new: Sequence[Address], due: Collection[Address]) -> None:
        """Record what a rolling run has just asked for, since it could not propose the same again.

        Args:
            due: all the samples that are due, among them the `new` ones.
        """

    def append(
        self, call: Sequence[Address], samples: Sequence[StoredSample], output: str | None
    ) -> None:
        """Store what one call of the model gave. The question is about the named `output`."""

    def check(self) -> None:
        """Make sure that what was appended is still there."""

    def finish(self, cautions: Sequence[str], pace: float | None, drew: bool) -> None:
        """Record how the run ended, with the `cautions` that arose while it drew samples."""

    def close(self) -> None:
        """Release the place for other runs."""


class RunDirectory(Persistence):
    """`Persistence` in a directory: its `RunStore` of samples, and the `ModelCheck` of its model.

    Args:
        run: the run as it would be without any stored samples.
        cautions: the list in which to collect the cautions about the directory.
        others: the names of further outputs that the run needs. Its samples then have a column
            for each, after that of the output that is asked about.
    """

    _asked: StoredQuestion  # the stored question that the run goes on with, or a new one

    def __init__(
        self,
        path: Path,
        problem: Problem,
        run: Run,
        identity: Settings,
        cautions: list[str],
        others: Sequence[str] = (),
    ) -> None:
        super().__init__(problem.simulate)
        self._run = run
        self._settings = identity.question
        self._cautions = cautions
        self._others = others
        self._store = RunStore(path, problem, identity)
        try:
            max_scenarios = problem.shape[0] or _MOST_SAMPLED_SCENARIOS
            self._model_check = ModelCheck(self._store, problem, max_scenarios)
        except BaseException:
            self._store.close()
            raise
        self.output = self._model_check.output
        self.pace = self._store.pace

    def stored_address(self, address: Address) -> Address:
        return self._store.to_directory(address)

    def load(self, past: Samples, requests: RequestBuilder, reader: OutputReader) -> StoredRun:
        store, question = self._store, self._run.question
        self._model_check.check(requests.request, reader.part_for, requests.sampler)
        asked = self._stored_or_new_question(past)
        if not (store.is_reordered or self._could_be_in_order(asked, past)):
            store.is_reordered = True
            asked = self._new_question(past)
        if store.began_after_reordering(asked):
            caution(
                f"the lines of {store.directory.name}/{FILE} are not in the order in which they "
                "were written, as when the file is sorted. So the run starts from all its samples, "
                "whatever the budget, and may not end as it did before"
            )
        self._asked = asked
        stored, first_samples = as_draws(store.with_outputs(self._others), question.pairing)
        is_own = store.lines[first_samples] >= asked.start
        has_unused = (
            question.scenarios.grows and migration.format_of(asked.format).may_have_unused_samples
        )
        by_address = self._has_gap(asked) or has_unused
        existing = Existing(past + stored[~is_own], stored[is_own], by_address)
        return StoredRun(existing, asked.batch, incomplete=stored[~stored.finite])

    def as_stored(self, run: Run) -> Run:
        return migration.format_of(self._asked.format).convert(run)

    def sent(self, n: int) -> list[Address]:
        sent = self._store.sent(self._asked, n)
        return list(dict.fromkeys(map(draw_of, sent))) if self._run.question.pairing.kind else sent

    def begin_recording(self, *, will_draw: bool) -> None:
        self._store.begin_recording(self._asked if will_draw else None)
        self._model_check.begin_recording(will_draw=will_draw)

    def note_scenario(self, number: int, scenario: Any) -> None:
        self._model_check.note_scenario(number, scenario)

    def note_sent(self, new: Sequence[Address], due: Collection[Address]) -> None:
        if new:
            self._store.note_sent(new, due)

    def append(
        self, call: Sequence[Address], samples: Sequence[StoredSample], output: str | None
    ) -> None:
        if samples:
            self._model_check.note_call(call)
            with collecting(self._cautions):
                self._store.append(samples, output or UNNAMED)

    def check(self) -> None:
        with collecting(self._cautions):
            self._store.journal.check()

    def finish(self, cautions: Sequence[str], pace: float | None, drew: bool) -> None:
        # The run may be ending with an error, which one from the disk must not hide.
        with contextlib.suppress(OSError):
            self._store.journal.check()
        with contextlib.suppress(OSError):
            if self._store.directory.is_in_place():
                self._model_check.close(cautions)
                if drew:
                    self._store.note_end(None if self._host.function is None else pace)

    def close(self) -> None:
        self._store.close()

    def _has_gap(self, asked: StoredQuestion) -> bool:
        """Whether a damaged line left a gap in the order of arrival, which only batches rely on."""
        return (
            max(self._store.journal.damaged, default=-1) >= asked.start and not self._host.rolling
        )

    def _could_be_in_order(self, asked: StoredQuestion, past: Samples) -> bool:
        """Whether the question's samples that are not `verified` can be in order of arrival."""
        store, run, host = self._store, self._run, self._host
        if self._has_gap(asked) and not asked.start:
            return True  # After a gap, all the samples are looked up by address.
        first_line = store.verified.stop if asked.start in store.verified else asked.start
        draws, first_samples = as_draws(store.samples, run.question.pairing)
        draws = draws[store.lines[first_samples] >= first_line]
        if (draws.addresses[:, 2] < int(run.allocator.initial)).all():
            return True  # Initial samples are looked up by address, so their order does not matter.
        if is_sorted_by_output(store.samples[store.lines >= first_line], run.question.pairing.k):
            return False
        under_way = None
        if host.rolling or proposer_type(run.allocator).uses_batch_size:
            under_way = max(asked.batch, host.size)
        is_first = not (first_line or len(past))
        return could_have_arrived(draws, run, under_way, is_first, host.rolling)

    def _new_question(self, past: Samples) -> StoredQuestion:
        """This run's question, as one that starts from all the stored samples."""
        store, host = self._store, self._host
        settings = dict(self._settings)
        if host.output:
            settings["output"] = host.output
        if host.rolling:
            settings["rolling"] = True
        if len(past):
            settings["results"] = digest((past.addresses, past.outputs))
        stages = proposer_type(self._run.allocator).stages_key(self._run)
        return StoredQuestion(
            settings=settings, batch=host.size, start=store.journal.lines, stages=stages
        )

    def _stored_or_new_question(self, past: Samples) -> StoredQuestion:
        """The stored question that this run goes on with, or else a new one."""
        store, new = self._store, self._new_question(past)
        if not len(past) and any("results" in old.settings for old in store.resumable_questions()):
            caution(
                f"{store.directory.name} does not hold the past results that its last run began "
                "from: pass them again to use them"
            )
        if store.is_reordered:
            return new
        for old in store.resumable_questions():
            same_stages = (
                old.stages == new.stages or not migration.format_of(old.format).records_stages
            )
            same = old.settings == new.settings and same_stages and self._keeps_batch(old)
            if same and self._budget_allows(old, len(past)):
                return old
        return new

    def _keeps_batch(self, old: StoredQuestion) -> bool:
        """Whether the run can go on with the stored batch size, on which its result may depend.

        Without a batch size from the user it does, except that a serial run goes on in parallel.
        """
        host = self._host
        if host.rolling or not proposer_type(self._run.allocator).uses_batch_size:
            return True
        return old.batch == host.size or (host.batch is None and old.batch > 1)

    def _budget_allows(self, old: StoredQuestion, past_count: int) -> bool:
        """Whether the budget covers the existing samples, or else the question can be cut short.

        Only a directory's first question can be, as if it had had a smaller budget, and only if it
        was run in batches and from no past results.
        """
        pairing = self._run.question.pairing
        draws = len(self._store.samples) / (pairing.k // pairing.slots) + past_count
        can_be_cut_short = not (old.start or past_count or self._host.rolling)
        return draws <= self._run.checkpoints[-1] or can_be_cut_short
