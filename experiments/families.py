"""Seeded separation problems in families, of which some are held out of all tuning.

A family fixes every shape, so a campaign compiles only a few programs.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pywt
import scipy.fft

import jaxdantzig as jd

Rng = np.random.Generator
# What `separate` is told, over the true sigma. The seeds take turns.
SIGMAS = {"right": 1.0, "estimated": None, "a third": 1 / 3, "threefold": 3.0}


class Model(NamedTuple):
    """X (`None` for the identity), the dictionary, and what they are."""

    X: Any
    B: Any
    description: str


class Instance(NamedTuple):
    """y = X truth + noise. `sigma` is the level that `separate` is told, which may be wrong."""

    X: Any
    y: np.ndarray
    B: Any
    sigma: float | None
    truth: np.ndarray
    traits: dict[str, str]
    options: dict[str, Any] | None = None  # Further arguments of `separate`.
    units: Any = 1.0  # Of the signal's entries, by which its error is measured.


def _cosines(p: int, q: int) -> np.ndarray:
    atoms = np.cos(np.pi * np.outer(np.arange(p) + 0.5, np.arange(q)) / q)
    return atoms / np.linalg.norm(atoms, axis=0)


@functools.cache
def _matrices(p: int) -> dict[str, np.ndarray]:
    """Dictionaries of 2p atoms."""
    wavelets = np.hstack(pywt.wavedec(np.eye(p), "db4", "periodization", level=3))
    widths, places = np.repeat([1.5, 6.0], p), np.tile(np.arange(p), 2)
    bumps = np.exp(-0.5 * ((np.arange(p)[:, None] - places) / widths) ** 2)
    bumps[bumps < 1e-9] = 0
    return {
        "spikes and cosines": np.hstack([np.eye(p), _cosines(p, p)]),
        "wavelets and cosines": np.hstack([wavelets, _cosines(p, p)]),
        "nearly parallel cosines": _cosines(p, 2 * p),
        "overlapping bumps": bumps / np.linalg.norm(bumps, axis=0),
    }


def _pick(rng: Rng, choices: dict[str, Any]) -> tuple[str, Any]:
    return list(choices.items())[rng.integers(len(choices))]


def around_gaps(rng: Rng, n: int, p: int) -> np.ndarray:
    """n of p samples, with the others missing in runs."""
    run = rng.choice([1, 4, 16, 32])
    return np.flatnonzero(np.repeat(rng.permutation(p // run) < n // run, run))


def _lines(rng: Rng, count: int, p: int) -> np.ndarray:
    """Lines of k-space, denser at the centre, which is always among them."""
    distance = np.abs(scipy.fft.fftfreq(p, 1 / p))
    chance = np.where(distance < 2, 1e6, 1 / (1 + distance) ** rng.uniform(0.5, 2))
    return np.sort(rng.choice(p, count, replace=False, p=chance / chance.sum()))


def _dense(rng: Rng) -> Model:
    n, p = 96, 192
    offsets = np.arange(p) - 2 * np.arange(n)[:, None]
    blur = np.exp(-0.5 * (offsets / rng.uniform(1, 3)) ** 2)
    sensing, X = _pick(
        rng,
        {
            "Gaussian": rng.standard_normal((n, p)) / np.sqrt(n),
            "gaps": np.eye(p)[around_gaps(rng, n, p)],
            "blur": blur / np.linalg.norm(blur, 2),
        },
    )
    name, B = _pick(rng, _matrices(p))
    return Model(X, B, f"{sensing}; {name}")


def _dense_whole(rng: Rng) -> Model:
    name, B = _pick(rng, _matrices(128))
    return Model(None, B, f"every sample; {name}")


def _dense_lines(rng: Rng) -> Model:
    name, B = _pick(rng, _matrices(64))
    return Model(scipy.fft.fft(np.eye(64), norm="ortho")[_lines(rng, 28, 64)], B, f"lines; {name}")


def _free_gaps(rng: Rng) -> Model:
    B = jd.Dictionary(edges=jd.Wavelet(1024, "sym4", levels=3), tones=jd.DCT(1024))
    return Model(jd.Mask(around_gaps(rng, 768, 1024), 1024), B, "gaps; wavelets and cosines")


def _free_whole(rng: Rng) -> Model:
    tones = jd.Mask(np.arange(512), 2048) @ jd.DCT(2048)
    B = jd.Dictionary(tones=2.0 * tones, spikes=jd.Identity(512))
    return Model(None, B, "every sample; nearly parallel cosines")


def _free_lines(rng: Rng) -> Model:
    # The native engine would form the matrix of a smaller picture.
    mask = np.zeros((48, 48), bool)
    mask[_lines(rng, 18, 48)] = True
    X = jd.Mask(mask) @ jd.Fourier(mask.shape).H
    return Model(X, jd.Wavelet(mask.shape, "db4", levels=2), "lines; wavelets")


def _correlated(rng: Rng) -> Model:
    n, p = 80, 160
    correlation = rng.uniform(0.5, 0.95) ** np.abs(np.arange(p)[:, None] - np.arange(p))
    X = rng.standard_normal((n, p)) @ np.linalg.cholesky(correlation).T * rng.lognormal(0, 0.5, p)
    return Model(X / np.sqrt(n), np.eye(p), "correlated features")


def _single_pixel(rng: Rng) -> Model:
    haar = np.hstack(pywt.wavedec(np.eye(128), "haar", "periodization"))
    return Model((rng.random((64, 128)) < 0.5) / 6, haar, "zeros and ones; Haar")


def _decay(rng: Rng) -> Model:
    lags = np.arange(128)[:, None] - np.arange(128)
    X = np.tril(rng.uniform(0.5, 0.9) ** lags.clip(0))
    name, B = _pick(rng, {"spikes": np.eye(128), "steps": (lags >= 0) / 8})
    return Model(X / np.linalg.norm(X, 2), B, f"causal decay; {name}")


def _splines(rng: Rng) -> Model:
    lags = np.arange(96)[:, None] - np.arange(96)
    hats = np.maximum(1 - np.abs(lags) / rng.uniform(3, 8), 0)
    packets = np.exp(-0.5 * (lags / 6) ** 2) * np.cos(rng.uniform(0.5, 2) * lags)
    return Model(None, np.hstack([np.eye(96), hats / 2, packets / 2]), "spikes, hats and packets")


def _echoes(rng: Rng) -> Model:
    X = np.exp(2j * np.pi * np.outer(rng.uniform(-0.5, 0.5, 40), np.arange(96))) / np.sqrt(96)
    return Model(X, np.hstack([np.eye(96), _cosines(96, 96)]), "frequencies off the grid")


def _stationary(rng: Rng) -> Model:
    X = jd.Mask(around_gaps(rng, 896, 1024), 1024)
    return Model(X, jd.StationaryWavelet(1024, "db2", 4), "gaps; stationary wavelets")


def _windows(rng: Rng) -> Model:
    return Model(None, jd.Dictionary(tones=jd.Gabor(1024, 64), clicks=jd.Identity(1024)), "Gabor")


def _scrambled(rng: Rng) -> Model:
    X = jd.RandomDCT(jax.random.key(rng.integers(2**31)), 512, 1024)
    return Model(X, jd.Dictionary(steps=jd.Haar(1024), tones=jd.DCT(1024)), "random DCT")


def _pixels(rng: Rng) -> Model:
    X = jd.Mask(np.sort(rng.choice(48 * 48, 1400, replace=False)), 48 * 48)
    return Model(X, jd.DCT((48, 48)), "missing pixels; cosines")


# The refit's constants were chosen with these in view.
TUNING: dict[str, Callable[[Rng], Model]] = {
    "dense, undersampled": _dense,
    "dense, every sample": _dense_whole,
    "dense, k-space": _dense_lines,
    "wavelets and cosines, gaps": _free_gaps,
    "redundant cosines, every sample": _free_whole,
    "wavelets, k-space": _free_lines,
}
HELD_OUT: dict[str, Callable[[Rng], Model]] = {
    "correlated regression": _correlated,
    "single-pixel camera": _single_pixel,
    "causal decay": _decay,
    "splines, every sample": _splines,
    "frequencies off the grid": _echoes,
    "stationary wavelets, gaps": _stationary,
    "Gabor and clicks, every sample": _windows,
    "random DCT": _scrambled,
    "cosines, missing pixels": _pixels,
}
FAMILIES = TUNING | HELD_OUT


@functools.cache
def _recordings() -> tuple[np.ndarray, np.ndarray]:
    return pywt.data.ecg().astype(float), pywt.data.camera().astype(float)


def real_signal(rng: Rng, shape: tuple[int, ...]) -> np.ndarray:
    ecg, picture = _recordings()
    if len(shape) == 2:
        zoom = rng.choice([1, 2, 4, 8])
        top, left = rng.integers(513 - zoom * shape[0], size=2)
        patch = picture[top : top + zoom * shape[0], left : left + zoom * shape[1]]
        return patch.reshape(shape[0], zoom, shape[1], zoom).mean((1, 3)).ravel()
    source = ecg if rng.random() < 0.5 else picture[rng.integers(100, 510) :][:2].ravel()
    start = rng.integers(len(source) - shape[0] + 1)
    return source[start : start + shape[0]]


def signal_of(rng: Rng, kind: str, B: Any, n: int) -> np.ndarray:
    p, q = B.shape
    if kind == "recorded":
        return real_signal(rng, getattr(B, "signal_shape", (p,)))
    if kind == "off-grid tones":
        angles = np.outer(np.arange(p), rng.uniform(0, 3, 5)) + rng.uniform(0, 7, 5)
        return np.cos(angles).sum(1)
    if kind == "sparse":
        sizes = (1 + rng.random(q)) * (np.arange(q) < rng.integers(1, n // 5))
    else:
        sizes = np.arange(1, q + 1) ** -rng.uniform(0.7, 2)
    return np.real(B @ (rng.permutation(sizes) * rng.choice([-1, 1], q)))


def instance(family: str, seed: int) -> Instance:
    """A problem of a family, in float64."""
    rng = np.random.default_rng([list(FAMILIES).index(family), seed])
    X, B, description = FAMILIES[family](rng)
    n = B.shape[0] if X is None else X.shape[0]
    kind = str(rng.choice(["sparse", "compressible", "recorded", "off-grid tones"]))
    truth = np.asarray(signal_of(rng, kind, B, n))
    clean = truth if X is None else np.asarray(X @ truth)
    sigma = np.linalg.norm(truth) / np.sqrt(len(truth)) * 10 ** -rng.uniform(0.5, 2.5)
    noise = sigma * rng.standard_normal(n)
    if np.iscomplexobj(clean):
        noise = (noise + 1j * sigma * rng.standard_normal(n)) / np.sqrt(2)
    told, factor = list(SIGMAS.items())[seed % len(SIGMAS)]
    traits = {"family": family, "design": description, "signal": kind, "sigma": told}
    return Instance(X, clean + noise, B, factor and float(factor * sigma), truth, traits)


def in_single_precision(tree: Any) -> Any:
    """The arrays of a pytree in float32 or complex64."""
    narrow = {"f": np.float32, "c": np.complex64}
    cast = lambda a: np.asarray(a, narrow.get(np.asarray(a).dtype.kind))  # noqa: E731
    return jax.tree.map(cast, tree)
