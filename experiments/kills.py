"""Kill runs of each kind at random moments. It stops at the first sample that is lost."""

import os
import tempfile
from pathlib import Path

from experiments.common import report
from tests.support import killing

KILLS = dict(zip(killing.MODES, (15, 20, 20, 20, 20, 5), strict=True))


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        for mode, kills in KILLS.items():
            with tempfile.TemporaryDirectory() as folder:
                met, repeated = killing.survive(Path(folder), mode, kills)
            under_way = killing.MODES[mode][0]
            rows.append({"mode": mode, "kills": met, "under_way": under_way, "repeated": repeated})
    report(rows, "kills")


if __name__ == "__main__":
    main()
