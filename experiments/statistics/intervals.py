"""How often the intervals of `DebiasedDantzig` cover, on fixed designs."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from experiments.checks import require
from jaxdantzig.sklearn import DebiasedDantzig, _debiased

SHAPE = 120, 200  # That of eyedata.
DRAWS = 150
CORRELATIONS = {"independent": 0, "AR(0.9)": 0.9}
# The sizes of the nonzero coefficients, for features and noise of unit variance.
TRUTHS = {"5 mixed": (2, 1.6, 1.2, 0.6, 0.3), "5 weak": (0.5,) * 5, "10 equal": (1,) * 10}


class Cover(NamedTuple):
    """Shares over all draws. `power` is that of the nonzeros found at a family-wise 5%."""

    nonzeros: float
    zeros: float
    family_wise: float
    power: float
    unknown: float


def autoregressive(n: int, q: int, correlation: float, rng: np.random.Generator) -> np.ndarray:
    """Rows whose features j and k have the correlation to the power |j - k|."""
    lags = np.abs(np.arange(q) - np.arange(q)[:, None])
    return rng.standard_normal((n, q)) @ np.linalg.cholesky(float(correlation) ** lags).T


def design(name: str, folder: Path | None) -> np.ndarray:
    """One of `CORRELATIONS`, or eyedata's features at unit variance."""
    if name in CORRELATIONS:
        return autoregressive(*SHAPE, CORRELATIONS[name], np.random.default_rng(7))
    with np.load(folder / f"{name}.npz") as file:
        return file["X"] / file["X"].std(axis=0)


def cover(X: np.ndarray, sizes: Sequence[float], draws: int) -> Cover:
    """Each draw has new places and signs for the nonzeros, and new noise."""
    rng, (n, q), rows, solve, kept = np.random.default_rng(8), X.shape, [], _debiased.scores, []

    def once(*arguments: Any) -> Any:
        """The scores depend on X alone, and take most of a fit's time."""
        kept[:] = kept or solve(*arguments)
        return kept

    with mock.patch.object(_debiased, "scores", once):
        for _ in range(draws):
            truth = rng.permutation(np.pad(sizes, (0, q - len(sizes)))) * rng.choice([-1, 1], q)
            model = DebiasedDantzig().fit(X, X @ truth + rng.standard_normal(n))
            (low, high), is_zero = model.conf_int().T, truth == 0
            inside, found = (low <= truth) & (truth <= high), model.adjusted_pvalues_ < 0.05
            shares = inside[~is_zero], inside[is_zero], found[is_zero].any(), found[~is_zero]
            rows.append([*map(np.mean, shares), np.mean(~np.isfinite(high - low))])
    return Cover(*np.mean(rows, axis=0))


def run(quick: bool, folder: Path | None) -> Iterator[dict[str, str]]:
    """A row for each design. A cell has the cover of nonzeros and zeros, and family-wise error."""
    for name in ["AR(0.9)"] if quick else [*CORRELATIONS, *["eyedata"] * bool(folder)]:
        X, row = design(name, folder), {"Design": name}
        for truth in list(TRUTHS)[: 1 if quick else None]:
            found = cover(X, TRUTHS[truth], 20 if quick else DRAWS)
            require(found.unknown == 0, "a finite interval for every coefficient")
            if quick:
                require(min(found[:2]) > 0.85 and found.power > 0.3, f"cover and power in {found}")
            row[truth] = f"{found.nonzeros:.0%}, {found.zeros:.0%}, {found.family_wise:.2f}"
        yield row
