"""Write random tables in random dialects, and count how they read back.

A file must give its table, or be refused or warned of. A damaged one must not crash the reader.
"""

import argparse
import functools
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.support.random_tables import damaged, outcome, random_case


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=0, help="of the first case")
    args = parser.parse_args()
    counts: Counter[tuple[str, str]] = Counter()
    start = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        judge = functools.partial(outcome, path=Path(folder) / "table")
        for seed in range(args.seed, args.seed + args.cases):
            case = random_case(seed)
            counts[case.dialect, (result := judge(case))] += 1
            if result == "wrong":
                print(f"seed {seed} is read wrongly: {case.data[:200]!r}")
            try:
                judge(damaged(seed))
            except Exception as error:
                counts["damaged", "crashed"] += 1
                print(f"seed {seed} crashes when damaged: {error!r}")
    for (dialect, result), count in sorted(counts.items()):
        print(f"{dialect:12} {result:8} {count}")
    print(f"{time.process_time() - start:.0f} s of CPU")


if __name__ == "__main__":
    main()
