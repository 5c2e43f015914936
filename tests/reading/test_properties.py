"""Random tables in random dialects. experiments/fuzz_tables.py tries many more."""

import random

import pytest

from tests.support import random_tables


@pytest.mark.parametrize("writer", random_tables.WRITERS)
def test_a_table_reads_back_equal_or_the_user_is_told(writer, tmp_path):
    cases = [
        writer(random.Random(seed)) for seed in range(30 if writer is random_tables.xlsx else 200)
    ]
    outcomes = [random_tables.outcome(case, tmp_path / "table") for case in cases]
    assert [case for case, seen in zip(cases, outcomes, strict=True) if seen == "wrong"] == []
    assert outcomes.count("equal") >= 0.93 * len(cases)
    assert outcomes.count("warned") <= 0.02 * len(cases)


def test_a_damaged_file_is_read_or_refused_without_a_crash(tmp_path):
    outcomes = {
        random_tables.outcome(random_tables.damaged(n), tmp_path / "table") for n in range(500)
    }
    assert {"equal", "refused"} <= outcomes
