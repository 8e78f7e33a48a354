"""Every pair of options works, or is refused with its reason.

Each call is a compilation, so one call tries many pairs: the rows are a covering array.
"""

import itertools

import numpy as np
import pytest

import jaxdantzig as jd
from tests.cases import normal

P, N, SIGMA = 32, 64, 0.02
T = np.arange(P)
COSINE = 1 + np.cos(np.pi * 8 * (T + 0.5) / P)
# Each signal is positive in its atoms, but for the tones, whose sign is a phase.
BLOCKS = {
    "spikes": (jd.Identity(P), 3.0 * np.isin(T, [3, 11, 20])),
    "cosines": (jd.DCT(P), COSINE),
    "fourier": (jd.Fourier(P), COSINE),
    "matrix": (np.tril(np.ones((P, P))), 1.0 * (T > 7) + (T > 20)),
    "wavelet": (jd.Haar(P, levels=2), 2.0 * (T // 4 % 3 == 1)),
    "stationary": (jd.StationaryWavelet(P, "haar", 2), 2.0 * (T // 4 % 3 == 1)),
    "gabor": (jd.Gabor(P, 16), COSINE),
    "tones": (jd.Tones(P, max_tones=2), np.sin(0.9 * T)),
    "variation": (jd.TotalVariation(P), 1.0 * (T > 7) + (T > 20)),
    "analysis": (jd.Analysis(np.diff(np.eye(P), axis=0)), 1.0 * (T > 7) + (T > 20)),
}
FLAGS = ["observed", "sample_sigma", "positive", "joint", "real", "error_bars", "outliers", "clip"]
REFITS = ["auto", "prune", "paper", "none"]
REASONS = {
    **{
        (b, r): "least squares on them"
        for b in ("variation", "analysis")
        for r in ("prune", "paper")
    },
    **{(b, "positive"): "needs real coefficients" for b in ("fourier", "gabor")},
    ("tones", "positive"): "a sign is only a phase",
    **{("joint", r): "no prior that they could share" for r in REFITS[1:]},
    **{("error_bars", r): "mostly bias" for r in ("paper", "none")},
    ("real", "clip"): "no order",
}
# These three together have no certified solve.
TRIPLES = [{b, "clip", r} for b in ("fourier", "gabor") for r in ("paper", "none")]


def pairs_of(row):
    return set(map(frozenset, itertools.combinations(row, 2)))


def covering_rows():
    """Greedily, the allowed rows that hold the most pairs which no earlier row does."""
    refused = set(map(frozenset, REASONS))
    subsets = [s for k in range(len(FLAGS) + 1) for s in itertools.combinations(FLAGS, k)]
    rows = [(block, refit, *flags) for block in BLOCKS for refit in REFITS for flags in subsets]
    rows = {r: pairs_of(r) for r in rows if not any(triple <= set(r) for triple in TRIPLES)}
    rows = {row: pairs for row, pairs in rows.items() if not pairs & refused}
    left = set().union(*rows.values())
    every = pairs_of([*BLOCKS, *REFITS, *FLAGS]) - pairs_of(BLOCKS) - pairs_of(REFITS)
    assert left | refused == every
    while left:
        row = max(rows, key=lambda row: len(rows[row] & left))
        left -= rows[row]
        yield row


def call(block, refit, *flags):
    rng, (B, truth) = np.random.default_rng(0), BLOCKS[block]
    is_complex, options = "real" in flags, dict.fromkeys(set(flags) - {"observed", "clip"}, True)
    X = normal(rng, (N, P), is_complex) / np.sqrt(N * (1 + is_complex))
    truth = np.outer(truth, [1, 1.5]) if "joint" in flags else truth
    errors = SIGMA * (rng.uniform(0.5, 2, N) if "sample_sigma" in flags else np.ones(N))
    y = (
        X @ truth
        + (errors * normal(rng, (*truth.shape[1:], N), is_complex)).T / (1 + is_complex) ** 0.5
    )
    options |= {"sample_sigma": errors} if "sample_sigma" in flags else {"sigma": SIGMA}
    if "outliers" in flags:
        y[5] -= 2 * np.sign(y[5].real)
    if "clip" in flags:
        options["clip"] = None, np.quantile(y.real, 0.85)
        y = np.minimum(y, options["clip"][1])
    if "observed" in flags:
        y[:3], options["observed"] = np.nan, np.arange(N) >= 3
    axis = -1 if "joint" in flags else None
    return jd.separate(X, y, B, refit=refit, channel_axis=axis, **options), truth


@pytest.mark.slow
@pytest.mark.parametrize("row", list(covering_rows()), ids="-".join)
def test_options_work_together(row):
    parts, truth = call(*row)
    error = np.linalg.norm(parts.signal - truth) / np.linalg.norm(truth)
    assert parts.ok and error < (0.15 if row[1] == "none" else 0.06)
    if "error_bars" in row:
        assert np.mean(abs(parts.signal - truth) <= 3 * parts.std.signal + 1e-9) > 0.85
    if "outliers" in row:
        assert np.all(abs(parts.outliers[5]) > 1)


@pytest.mark.parametrize("pair", REASONS, ids="-".join)
def test_the_other_pairs_are_refused_with_a_reason(pair):
    block = next((name for name in pair if name in BLOCKS), "spikes")
    refit = next((name for name in pair if name in REFITS), "auto")
    with pytest.raises(ValueError, match=REASONS[pair]):
        call(block, refit, *(name for name in pair if name in FLAGS))
