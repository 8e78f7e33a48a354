"""Cross-validation that climbs through a grid, and drops a candidate once it is clearly no better.

The held-out scores of two candidates are compared sample by sample, after each fold (Maron and
Moore's racing). With many features one fold mostly decides, and that spares most of the fits, the
dearest above all: those that are far too dense.
"""

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

import numpy as np

Candidate = TypeVar("Candidate")

# A candidate stays in the race while it is within this many standard errors of winning.
_DOUBT = 2
_LEAST_SAMPLES = 10  # Fewer give no standard error worth the name.


class Race(Generic[Candidate]):
    """`score(candidate, fold)` gives a number for each held-out sample. Higher is better."""

    def __init__(self, score: Callable[[Candidate, int], np.ndarray], folds: int) -> None:
        self._score, self._folds = score, folds
        self._scores: dict[Candidate, list[np.ndarray]] = {}

    def mean(self, candidate: Candidate) -> float:
        """Its score over all the folds."""
        return float(np.mean([each.mean() for each in self._first(candidate, self._folds)]))

    def climb(
        self, best: Candidate, near: Callable[[Candidate], Iterable[Candidate]], gain: float
    ) -> Candidate:
        """Move to one of those `near` that is better by `gain`, for as long as there is one."""
        while True:  # Each move gains, so no candidate is the best twice.
            hopeful = sorted(near(best), key=lambda c: -self._first(c, 1)[0].mean())
            better = next((c for c in hopeful if self._beats(c, best, gain)), None)
            if better is None:
                return best
            best = better

    def table(self) -> tuple[list[Candidate], np.ndarray]:
        """The candidates tried, and a row of the folds' scores for each: NaN once it is out."""
        rows = np.full((len(self._scores), self._folds), np.nan)
        for row, scores in zip(rows, self._scores.values(), strict=True):
            row[: len(scores)] = [each.mean() for each in scores]
        return list(self._scores), rows

    def _first(self, candidate: Candidate, folds: int) -> list[np.ndarray]:
        scores = self._scores.setdefault(candidate, [])
        scores.extend(self._score(candidate, fold) for fold in range(len(scores), folds))
        return scores[:folds]

    def _beats(self, candidate: Candidate, best: Candidate, gain: float) -> bool:
        for folds in range(1, self._folds):
            ours, theirs = (np.concatenate(self._first(c, folds)) for c in (candidate, best))
            if not np.isfinite(ours).all():
                return False
            if len(ours) >= _LEAST_SAMPLES and np.isfinite(theirs).all():
                lead = ours - theirs
                if lead.mean() + _DOUBT * lead.std(ddof=1) / np.sqrt(len(lead)) < gain:
                    return False
        return self.mean(candidate) > self.mean(best) + gain
