"""The time of a solve through a SciPy or PyLops operator, against that of its own products.

python -m experiments.foreign [--quick]
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pylops
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jaxdantzig as jd
from experiments.checks import require
from experiments.markdown import table

SIGMA = 0.01


class Timed(LinearOperator):
    """An operator that counts its products, and the time that they take."""

    def __init__(self, operator: Any) -> None:
        super().__init__(operator.dtype, operator.shape)
        self.operator, self.count, self.seconds = operator, 0, 0.0

    def _timed(self, method: Callable[[np.ndarray], np.ndarray], v: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        result = method(v)
        self.count, self.seconds = self.count + 1, self.seconds + time.perf_counter() - start
        return result

    def _matvec(self, v: np.ndarray) -> np.ndarray:
        return self._timed(self.operator.matvec, v)

    def _rmatvec(self, u: np.ndarray) -> np.ndarray:
        return self._timed(self.operator.rmatvec, u)


def operators(rng: np.random.Generator, length: int) -> dict[str, Callable[[], Any]]:
    """Operators whose products take from about one to a few milliseconds at the full length."""
    bell, processing = np.exp(-0.5 * (np.arange(-50, 51) / 2) ** 2), pylops.signalprocessing
    spot = np.outer(bell[43:58], bell[43:58])

    def k_space(side: int) -> Any:
        kept = rng.choice(side**2, side**2 // 4, replace=False)
        return pylops.Restriction(side**2, kept, dtype=complex) @ processing.FFT2D((side, side))

    return {
        "PyLops blur, 1-D": lambda: processing.Convolve1D(length, bell, 50, method="fft"),
        "SciPy dense": lambda: aslinearoperator(rng.standard_normal((1000, 4000)) / 1000**0.5),
        "SciPy sparse": lambda: aslinearoperator(
            scipy.sparse.csr_array(
                scipy.sparse.random(
                    2**12, 2**14, 0.02, random_state=rng, data_rvs=rng.standard_normal
                )
            )
        ),
        "PyLops blur, 2-D": lambda: processing.Convolve2D((256, 256), spot, (7, 7)),
        "PyLops k-space": lambda: k_space(256),
    }


def measure(call: Callable[[], Any], X: Timed, repeats: int) -> tuple[float, int, float]:
    """The least time of a compiled call, with the number and the time of its products."""
    runs = []
    for _ in range(repeats + 1):
        X.count, X.seconds, start = 0, 0.0, time.perf_counter()
        jax.block_until_ready(call())
        runs.append((time.perf_counter() - start, X.count, X.seconds))
    return min(runs[1:])


def main() -> None:
    """Print a row for each operator and call."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short blur, timed once")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    lines, builders = [], operators(rng, 2**12 if quick else 2**16)
    for name, build in list(builders.items())[: 1 if quick else None]:
        X = Timed(build())
        n, p = X.shape
        coef = np.zeros(p)
        coef[rng.choice(p, 30, replace=False)] = rng.uniform(1, 2, 30)
        y = X.matvec(coef.astype(X.dtype)) + SIGMA * rng.standard_normal(n)
        calls = {
            "separate": lambda X=X, y=y: jd.separate(X, y, sigma=SIGMA),
            "solve": lambda X=X, y=y, p=p: jd.solve(X, y, SIGMA * np.sqrt(2 * np.log(p))),
        }
        for label, call in calls.items():
            seconds, count, own = measure(call, X, 1 if quick else 2)
            figures = (1e3 * own / count, seconds, seconds / own)
            lines.append([name, f"`{label}`", count, *(f"{x:.2f}" for x in figures)])
            if quick:
                residual = np.std(X.matvec(np.asarray(call().coef)) - y)
                require(residual < 2 * SIGMA, f"`{label}` to leave only noise, not {residual:.2g}")
    print(table(["Operator", "Call", "Products", "Each, ms", "Call, s", "Ratio"], lines))


if __name__ == "__main__":
    main()
