"""The time of DantzigSelectorCV beside LassoCV: the first fit of a process, and later fits.

Each figure comes from a fresh process, after its imports. All have the same five folds. LassoCV
runs twice: as it comes, and as ours does, on standardised features with 50 values down to 0.01.
"""

import argparse
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from experiments.markdown import table
from jaxdantzig.sklearn import DantzigSelectorCV

PUBLIC = ("diabetes64", "eyedata", "leukemia_golub")
MADE = ("tall", "tf-idf")
OURS, AS_IT_COMES, SAME_GRID = "DantzigSelectorCV", "LassoCV", "LassoCV, our grid"
FOLDS = KFold(5, shuffle=True, random_state=0)
REPEATS, ENOUGH_SECONDS = 5, 3


def load(name: str, folder: Path | None, quick: bool) -> tuple[Any, np.ndarray]:
    """X and y. The made-up sets have ten active features, and noise of a third of the signal."""
    if name in PUBLIC:
        assert folder is not None
        with np.load(folder / f"{name}.npz") as file:
            suffix = "_train" * ("X_train" in file)
            return file[f"X{suffix}"].astype(float), file[f"y{suffix}"].astype(float)
    rng = np.random.default_rng(0)
    if name == "tall":
        X: Any = rng.standard_normal((1000 if quick else 100_000, 50))
    else:
        (n, q), words = ((50, 400), 10) if quick else ((500, 20_000), 60)
        zipf = 1 / np.arange(1, q + 1)
        drawn = np.arange(n).repeat(words), rng.choice(q, n * words, p=zipf / zipf.sum())
        counts = sparse.csr_matrix((np.ones(n * words), drawn), (n, q))
        X = TfidfTransformer().fit_transform(counts)
    signal = X[:, rng.choice(50, 10, replace=False)] @ rng.standard_normal(10)
    return X, signal + signal.std() / 3 * rng.standard_normal(len(signal))


def measure(solver: str, name: str, folder: Path | None, quick: bool) -> tuple[float, float, str]:
    """The seconds of the first fit, the median of later ones, and a mark if it did not converge."""
    X, y = load(name, folder, quick)
    scaler = StandardScaler(with_mean=not sparse.issparse(X))
    model = {
        OURS: DantzigSelectorCV(cv=FOLDS),
        AS_IT_COMES: LassoCV(cv=FOLDS),
        SAME_GRID: make_pipeline(scaler, LassoCV(alphas=50, eps=0.01, cv=FOLDS)),
    }[solver]
    times: list[float] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        while len(times) < 2 or (len(times) <= REPEATS and sum(times) < ENOUGH_SECONDS):
            start = time.perf_counter()
            model.fit(X, y)
            times.append(time.perf_counter() - start)
    fell_short = any(issubclass(warning.category, ConvergenceWarning) for warning in caught)
    return times[0], median(times[1:]), " †" * fell_short


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark.estimators", None, __doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=PUBLIC + MADE, help="some of the data sets")
    add("--quick", action="store_true", help="tiny made-up sets: a check that it all runs")
    add("--data", type=Path, default=os.environ.get("JAXDANTZIG_DATA") or None)
    add("--out", type=Path, default=Path("results"), help="the folder for the table")
    options = parser.parse_args(arguments)
    names = options.only or (MADE if options.quick or options.data is None else PUBLIC + MADE)
    if options.data is None and set(names) & set(PUBLIC):
        parser.error("the public sets need --data or JAXDANTZIG_DATA")
    options.out.mkdir(parents=True, exist_ok=True)
    # A compilation cache would hide the cost of the first fit.
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    rows = []
    for name in names:
        shape = load(name, options.data, options.quick)[0].shape
        row = {"Data": name, "Size": "{:,} x {:,}".format(*shape)}
        for solver in (OURS, AS_IT_COMES, SAME_GRID):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                job = pool.submit(measure, solver, name, options.data, options.quick)
                first, later, mark = job.result()
            row[f"{solver}, s"] = f"{later:.2g} ({first:.2g}){mark}"
        rows.append(row)
    print("Later fits, and in brackets the first. † marks a warning that it did not converge.")
    text = table(list(rows[0]), [list(row.values()) for row in rows])
    (options.out / "estimators.md").write_text(f"{text}\n")
    print(text)


if __name__ == "__main__":
    main()
