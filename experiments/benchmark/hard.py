"""Time the eager `solve` on saturated supports and on wide coherent designs.

    python -m experiments.benchmark.hard --against path/to/another/checkout

The other checkout needs its native engine built in place. Each package runs in a process of its
own, and the two take turns, so that a slow spell of the host hits them alike.
"""

import argparse
import contextlib
import functools
import multiprocessing
import os
import statistics
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from experiments import problems
from experiments.benchmark.timing import Timing, median

Case = tuple[str, np.ndarray, np.ndarray, float]
TURNS = 3


def _synthetic(n: int, q: int, correlation: float, share: float) -> Case:
    """n / 10 true atoms, and this share of the customary delta."""
    X, y, delta, _ = problems.gaussian(0, n, q, n // 10, correlation=correlation)
    design = f"AR({correlation})" if correlation else "Gaussian"
    return f"{design}, delta × {share}", X, y, share * delta


def saturated(data: Path | None) -> Iterator[Case]:
    yield _synthetic(100, 400, 0, 0.01)
    yield _synthetic(300, 1500, 0, 0.1)
    yield _synthetic(300, 1500, 0, 0.01)
    yield _synthetic(300, 1500, 0.9, 0.01)
    yield _synthetic(200, 5000, 0, 0.01)
    yield _synthetic(600, 2400, 0, 0.01)


def coherent(data: Path | None) -> Iterator[Case]:
    yield _synthetic(200, 5000, 0.9, 1)
    yield _synthetic(200, 5000, 0.9, 0.1)
    yield _synthetic(200, 5000, 0.99, 1)
    yield _synthetic(200, 5000, 0.99, 0.1)
    for name in ("eyedata", "leukemia_golub") if data else ():
        X, y = problems.regression_set(name, data or "")
        yield name.split("_")[0], X, y, 0.01 * problems.delta_max(X, y)


def _use(checkout: Path) -> None:
    sys.path.insert(0, str(checkout.resolve()))
    import jax

    import jaxdantzig

    if checkout.resolve() not in Path(jaxdantzig.__file__).resolve().parents:
        raise ValueError(f"{checkout} has no package jaxdantzig")
    jax.config.update("jax_enable_x64", True)


_seen: set[tuple[int, ...]] = set()


def _time(X: np.ndarray, y: np.ndarray, delta: float) -> Timing:
    """The seconds, with the size of the support as the answer."""
    import jax

    import jaxdantzig as jd

    solve = functools.partial(jd.solve, jax.device_put(X), jax.device_put(y))
    if X.shape not in _seen:  # Compile, on a problem whose solution is zero.
        _seen.add(X.shape)
        solve(2 * problems.delta_max(X, y))
    seconds, solution, _ = median(lambda: jax.block_until_ready(solve(delta)), budget=0.1)
    outcome = "done" if solution.converged else "not converged"
    return Timing(seconds, np.count_nonzero(solution.coef), f"{outcome} ({jd.engine()})")


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.benchmark.hard", description=__doc__
    )
    parser.add_argument("--against", type=Path, help="a folder that holds another jaxdantzig")
    parser.add_argument("--data", type=Path, default=os.environ.get("JAXDANTZIG_DATA") or None)
    parser.add_argument("--only", choices=["saturated", "coherent"])
    args = parser.parse_args()
    checkouts = [Path(__file__).parents[2], *([args.against] if args.against else [])]
    spawn = multiprocessing.get_context("spawn")
    with contextlib.ExitStack() as stack:
        workers = [
            stack.enter_context(ProcessPoolExecutor(1, spawn, _use, (c,))) for c in checkouts
        ]
        for family in (f for f in (saturated, coherent) if args.only in (None, f.__name__)):
            ratios = []
            for name, X, y, delta in family(args.data):
                turns = [
                    [w.submit(_time, X, y, delta).result() for w in workers] for _ in range(TURNS)
                ]
                seconds = np.median([[timing.seconds for timing in turn] for turn in turns], axis=0)
                cells = [
                    f"{1e3 * s:.3g} ms, {t.outcome}" for s, t in zip(seconds, turns[0], strict=True)
                ]
                ratios.append(seconds[-1] / seconds[0])
                cells += [f"{ratios[-1]:.2f}×"] if args.against else []
                size = f"{X.shape[0]} × {X.shape[1]}, {turns[0][0].answer} atoms"
                print(name, size, *cells, sep=" | ", flush=True)
            if args.against:
                middle = statistics.median(ratios)
                print(f"{family.__name__}: median {middle:.2f}×, worst {min(ratios):.2f}×\n")


if __name__ == "__main__":
    main()
