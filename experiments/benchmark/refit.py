"""The time of the learned refit, over sizes and on both sides of each of its thresholds.

The coefficients fall as 1 / rank, and sigma is 0.005. Each is an eager call with default arguments.
"""

import argparse
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from scipy.signal import lfilter

import jaxdantzig as jd
from experiments.benchmark.timing import in_turn, median
from experiments.checks import require
from experiments.markdown import table

SIGMA = 0.005
# 107 and 108 lie on either side of a cheap factorisation, and 598 and 599 of a possible one.
SIZES = (100, 107, 108, 200, 400, 598, 599, 1000, 2000)


def compressible(X: Any, B: Any = None) -> tuple[Callable[[], Any], np.ndarray]:
    """The call, compiled, and the true coefficients."""
    rng, (n, q) = np.random.default_rng(0), X.shape
    truth = rng.permutation(rng.choice([-1, 1], q) / np.arange(1, q + 1))
    y = np.asarray(X @ (truth if B is None else B @ truth)) + SIGMA * rng.standard_normal(n)

    def call() -> Any:
        return jax.block_until_ready(jd.separate(X, y, B, sigma=SIGMA))

    call()
    return call, truth


def dense(n: int, correlation: float = 0) -> tuple[Callable[[], Any], np.ndarray]:
    X = lfilter([1], [1, -correlation], np.random.default_rng(1).standard_normal((n, 4 * n)))
    return compressible(jax.device_put(X / np.linalg.norm(X, axis=0)))


@contextmanager
def busy_process() -> Iterator[None]:
    process = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        yield
    finally:
        process.kill()
        process.wait()


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark.refit", None, __doc__)
    parser.add_argument("--quick", action="store_true", help="two sizes")
    quick = parser.parse_args().quick
    sizes = SIZES[1:3] if quick else SIZES
    cases = {f"Gaussian, {n} × {4 * n}": dense(n) for n in sizes}
    for n in () if quick else (598, 599):
        cases[f"AR(0.9), {n} × {4 * n}"] = dense(n, 0.9)
    for n in () if quick else (237, 238):
        X = jd.RandomDCT(jax.random.key(0), n, 4 * n)
        cases[f"`RandomDCT`, {n} × {4 * n}"] = compressible(X)

    timings = in_turn(*(lambda call=call: median(call, most=3) for call, _ in cases.values()))
    errors = [
        np.linalg.norm(t.answer.coef - c) for t, (_, c) in zip(timings, cases.values(), strict=True)
    ]
    seconds = [timing.seconds for timing in timings]
    rows = [
        (name, f"{s:.2g}", f"{e:.3f}") for name, s, e in zip(cases, seconds, errors, strict=True)
    ]
    print(table(("Design", "Seconds", "Error"), rows))
    worst = max(seconds[k] / min(seconds[k : len(sizes)]) for k in range(len(sizes)))
    print(f"\nA Gaussian design takes at most {worst:.2g} times as long as a larger one.")
    call = next(iter(cases.values()))[0]
    alone = median(call, budget=2).seconds
    with busy_process():
        beside = median(call, budget=2).seconds
    print(f"Beside a busy process, the smallest takes {beside / alone:.2g} times as long.")
    if quick:
        require(max(errors) < 0.5, "under half the error of returning zero")


if __name__ == "__main__":
    main()
