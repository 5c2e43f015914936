"""Drive a program that is not Python. Here it is an awk script, which gets a batch at a time.

With demand uniform on (0, 2m) and an order q of at most 2m, the mean profit is q - q^2 / 2m.
"""

import subprocess
import sys
from pathlib import Path

import jax

import jaxocba as jo

PROGRAM = ["awk", "-f", str(Path(__file__).with_name("newsvendor.awk"))]
DEMANDS, ORDERS = [8, 10, 12, 20, 24], [5, 10, 15]


def main(directory: str | None = None) -> jo.Result:
    problem = jo.Problem(jo.host(batch=50), DEMANDS, ORDERS, threshold=7.5)
    with jo.Session(problem, key=jax.random.key(0), budget=3000, directory=directory) as session:
        while requests := session.ask():
            lines = "".join(f"{r.seed31} {r.scenario} {r.decision}\n" for r in requests)
            outputs = subprocess.check_output(PROGRAM, input=lines, text=True).split()
            for request, output in zip(requests, outputs, strict=True):
                session.tell(request, float(output))
    result = session.result()
    print(f"P(best mean profit > 7.5) = {result.probability:.2f}")
    return result


if __name__ == "__main__":
    main(*sys.argv[1:])
