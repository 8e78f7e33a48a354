"""All that a regression needs to know of dense samples, in as few rows as it has columns.

Correlations, least squares and squared errors depend on the centred samples only through their
Gram matrix, so the triangle of a QR factorisation stands for any number of them. Summaries are
joined by stacking. Nothing is squared or subtracted, so no accuracy is lost.
"""

import functools
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController  # scikit-learn depends on it.

# Entries folded into the triangle at once, so that they stay in the cache.
_CHUNK_ENTRIES = 2**15
_LEAST_CHUNK_ROWS = 256
_PANEL = 16  # Columns that LAPACK reflects at once.
# Up to this width BLAS gets one thread. More gain nothing on such small products, and where other
# work holds the cores they wait for each other thousands of times.
_MOST_SERIAL_COLUMNS = 512
# A column that varies by no more than this share of its size is a constant with rounding errors.
_ROUNDING = 4 * np.finfo(np.float64).eps


class Summary(NamedTuple):
    """Weighted samples of the features and, in the last columns, the targets.

    Their mean is `anchor + offset`, where the anchor is one of the samples. Differences from it
    are exact, however large a column's mean is beside its spread. Without centring both are 0.
    """

    rows: np.ndarray  # These have the Gram matrix of the centred and weighted samples.
    weight: float
    anchor: np.ndarray
    offset: np.ndarray
    reach: np.ndarray  # About the largest distance of a sample from the anchor.

    @classmethod
    def of(
        cls,
        X: np.ndarray,
        Y: np.ndarray,
        weights: np.ndarray,
        samples: np.ndarray,
        *,
        centre: bool,
        compress: bool,
    ) -> "Summary":
        """The summary of some samples, each of which has a weight above 0."""
        heaviest, width = samples[np.argmax(weights[samples])], X.shape[1] + Y.shape[1]
        anchor = np.concatenate([X[heaviest], Y[heaviest]]) if centre else np.zeros(width)
        total, reach = float(weights[samples].sum()), np.zeros(width)

        def shifted(some: np.ndarray) -> np.ndarray:
            """The samples less the anchor, after a column that is 1 if they are to be centred."""
            chunk = np.empty((len(some), 1 + width), order="F" if compress else "C")
            chunk[:, 0] = centre
            np.concatenate([X[some], Y[some]], axis=1, out=chunk[:, 1:])
            chunk[:, 1:] -= anchor
            np.maximum(reach, np.abs(chunk[:, 1:]).max(axis=0), out=reach)
            chunk *= np.sqrt(weights[some])[:, None]
            return chunk

        if not compress or len(samples) <= width:
            chunk = shifted(samples)
            offset = chunk[:, 0] @ chunk[:, 1:] / total
            return cls(chunk[:, 1:] - np.outer(chunk[:, 0], offset), total, anchor, offset, reach)
        step = max(_CHUNK_ENTRIES // width, _LEAST_CHUNK_ROWS)
        chunks = (shifted(samples[at : at + step]) for at in range(0, len(samples), step))
        if not centre:
            triangle = _triangle((chunk[:, 1:] for chunk in chunks), width)
            return cls(triangle, total, anchor, np.zeros(width), reach)
        # The first reflection takes out the mean.
        triangle = _triangle(chunks, 1 + width)
        return cls(triangle[1:, 1:], total, anchor, triangle[0, 1:] / triangle[0, 0], reach)

    @classmethod
    def joined(cls, parts: Sequence["Summary"]) -> "Summary":
        """The summary of the samples of all the parts."""
        weights = np.array([part.weight for part in parts])
        anchor = parts[int(np.argmax(weights))].anchor
        means = np.array([(part.anchor - anchor) + part.offset for part in parts])
        offset = weights @ means / weights.sum()
        between = np.sqrt(weights)[:, None] * (means - offset)
        rows = _triangle([*(part.rows for part in parts), between], len(anchor), keep=True)
        reach = np.max([part.reach + np.abs(part.anchor - anchor) for part in parts], axis=0)
        return cls(rows, float(weights.sum()), anchor, offset, reach)

    @property
    def means(self) -> np.ndarray:
        """The weighted mean of each column."""
        return self.anchor + self.offset

    def norms(self) -> np.ndarray:
        """The norm of each centred and weighted column: 0 for a constant."""
        varies = ~(self.reach <= _ROUNDING * np.abs(self.anchor))
        scaled = self.rows / np.where(varies, self.reach, np.inf)  # No square then underflows.
        return self.reach * np.sqrt(np.einsum("ij,ij->j", scaled, scaled))

    def errors(self, fitted_to: "Summary", coef: np.ndarray, column: int) -> np.ndarray:
        """The mean squared error in a target's column, for each row of coefficients."""
        used = np.flatnonzero(coef.any(axis=0))
        shift = (self.anchor - fitted_to.anchor) + (self.offset - fitted_to.offset)
        residuals = self.rows[:, used] @ coef[:, used].T - self.rows[:, column, None]
        bias = coef[:, used] @ shift[used] - shift[column]
        return np.einsum("ij,ij->j", residuals, residuals) / self.weight + bias**2


def _triangle(chunks: Iterable[np.ndarray], width: int, *, keep: bool = False) -> np.ndarray:
    """R in the QR factorisation of the stacked chunks, which are overwritten unless `keep`."""
    R = np.zeros((width, width), order="F")
    panel = min(_PANEL, width)
    with serial_blas(width):
        for chunk in chunks:
            R = lapack.dtpqrt(0, panel, R, chunk, overwrite_a=True, overwrite_b=not keep)[0]
    return R


def serial_blas(width: int) -> AbstractContextManager[Any]:
    """One thread for BLAS, unless the matrices are wide enough to gain from more."""
    return _thread_pools().limit(
        limits=None if width > _MOST_SERIAL_COLUMNS else 1, user_api="blas"
    )


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
