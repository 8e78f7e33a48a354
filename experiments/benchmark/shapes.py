"""Solve problems of many different shapes in one process, and count its memory maps (Linux only).

python -m experiments.benchmark.shapes [--shapes 1000] [--quick]
"""

import argparse
import resource
from pathlib import Path

import numpy as np

import jaxdantzig as jd


def maps() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", type=int, default=1000)
    parser.add_argument("--quick", action="store_true", help="five shapes")
    arguments = parser.parse_args()
    count, rng = 5 if arguments.quick else arguments.shapes, np.random.default_rng(0)
    most = 0
    for done in range(1, count + 1):
        X = rng.standard_normal((20 + done % 40, 100 + done // 40))
        if not jd.solve(X, X[:, :3].sum(axis=1), 0.5).converged:
            raise SystemExit(f"The solve of shape {X.shape} did not converge.")
        most = max(most, maps())
        if done % max(count // 20, 1) == 0:
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
            print(f"{done:5} shapes: {maps():6} maps, peak memory {peak:.0f} MiB", flush=True)
    limit = int(Path("/proc/sys/vm/max_map_count").read_text())
    print(f"At most {most} maps were in use, of the {limit} that are allowed.")


if __name__ == "__main__":
    main()
