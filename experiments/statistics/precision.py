"""`CLIMECV` beside `GraphicalLassoCV` and Ledoit-Wolf: edges, held-out likelihood and time."""

import resource
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.covariance import GraphicalLassoCV, LedoitWolf

from experiments.checks import require
from experiments.statistics import graphs
from jaxdantzig.sklearn import CLIMECV

# For each number of features: the samples, and the draws that the peer's time allows.
SIZES = {100: (200, 3), 500: (200, 1), 1000: (400, 1)}
GENES, TRAINING_RATS = 100, 80


class Problem(NamedTuple):
    kind: str
    p: int
    n: int
    seed: int

    def draw(self, folder: Path | None) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """As `graphs.draw`. eyedata is standardised by its training samples, for the peers."""
        if self.kind != "eyedata":
            return graphs.draw(*self)
        with np.load(folder / "eyedata.npz") as file:
            X = np.random.default_rng(self.seed).permutation(file["X"][:, : self.p])
        X = (X - X[: self.n].mean(axis=0)) / X[: self.n].std(axis=0)
        return X[: self.n], X[self.n :], None


def measure(model: Any, problem: Problem, folder: Path | None) -> tuple[float, float, float]:
    """The F1 of the edges, the held-out loss and the processor's seconds."""
    X, held_out, truth = problem.draw(folder)
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("error" if isinstance(model, CLIMECV) else "ignore")
        model.fit(X)
    seconds = time.process_time() - start
    f1 = np.nan if truth is None else graphs.f1(model.precision_, truth)
    return f1, -model.score(held_out), seconds


def _problems(sizes: list[int], folder: Path | None) -> Iterator[list[Problem]]:
    for p in sizes:
        n, draws = SIZES[p]
        for kind in graphs.KINDS + ("factor",) * (p == GENES):
            yield [Problem(kind, p, n, seed) for seed in range(draws)]
        if folder and p == GENES:
            yield [Problem("eyedata", p, TRAINING_RATS, seed) for seed in range(draws)]


def run(quick: bool, folder: Path | None, sizes: list[int]) -> Iterator[dict[str, str]]:
    """A row for each kind and size. A cell has ours, and then the peers."""
    for problems in [[Problem("chain", 30, 200, 0)]] if quick else _problems(sizes, folder):
        f1, loss, seconds = np.transpose(
            [
                np.mean([measure(model(), problem, folder) for problem in problems], axis=0)
                for model in (CLIMECV, GraphicalLassoCV, LedoitWolf)
            ]
        )
        if quick:
            require(f1[0] > f1[1] and loss.argmin() == 0, f"a lead in the F1 {f1} and loss {loss}")
        yield {
            "Data": f"{problems[0].kind}, {problems[0].p:,}",
            "F1": "" if np.isnan(f1[0]) else "{:.2f}/{:.2f}".format(*f1),
            "Loss": "{:.1f}/{:.1f}/{:.1f}".format(*loss),
            "Seconds": "{:.1f}/{:.0f}".format(*seconds),
        }


def footprint(quick: bool) -> Iterator[dict[str, str]]:
    """One large fit. The memory is the process's peak, so this runs before all else."""
    p = 30 if quick else 2000
    f1, _, seconds = measure(CLIMECV(), Problem("chain", p, 400, 0), None)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # Linux counts in KiB.
    yield {"p": f"{p:,}", "F1": f"{f1:.2f}", "Seconds": f"{seconds:.0f}", "GB": f"{peak:.2f}"}
