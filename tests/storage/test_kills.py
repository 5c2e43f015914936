"""`experiments.kills` does this a hundred times."""

import os

import pytest

from tests.support import killing


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it uses SIGKILL")
@pytest.mark.parametrize("mode", ["vectorized", "new questions"])
def test_only_calls_under_way_are_repeated(mode, tmp_path):
    met, repeated = killing.survive(tmp_path, mode, 3)
    assert met == 3
    assert repeated <= 3 * killing.MODES[mode][0]
