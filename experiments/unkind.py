"""Seeded separation problems that are unkind to a refit, in a few shapes.

An index fixes a problem. Its remainder picks the setting, which fixes every shape, so a campaign
compiles only a few programs.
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


class Setting(NamedTuple):
    """X (`None` for the identity), the dictionary, and what they are."""

    X: Any
    B: Any
    description: str


class Instance(NamedTuple):
    """y = X truth + noise. `sigma` is the level that `separate` is told, which may be wrong."""

    X: Any
    y: np.ndarray
    B: Any
    sigma: float
    truth: np.ndarray
    noise: float  # Its norm.
    traits: dict[str, str]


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


def _around_gaps(rng: Rng, n: int, p: int) -> np.ndarray:
    """n of p samples, with the others missing in runs."""
    run = rng.choice([1, 4, 16, 32])
    return np.flatnonzero(np.repeat(rng.permutation(p // run) < n // run, run))


def _lines(rng: Rng, count: int, p: int) -> np.ndarray:
    """Lines of k-space, denser at the centre, which is always among them."""
    distance = np.abs(scipy.fft.fftfreq(p, 1 / p))
    chance = np.where(distance < 2, 1e6, 1 / (1 + distance) ** rng.uniform(0.5, 2))
    return np.sort(rng.choice(p, count, replace=False, p=chance / chance.sum()))


def _dense(rng: Rng) -> Setting:
    n, p = 96, 192
    offsets = np.arange(p) - 2 * np.arange(n)[:, None]
    blur = np.exp(-0.5 * (offsets / rng.uniform(1, 3)) ** 2)
    sensing, X = _pick(
        rng,
        {
            "Gaussian": rng.standard_normal((n, p)) / np.sqrt(n),
            "gaps": np.eye(p)[_around_gaps(rng, n, p)],
            "blur": blur / np.linalg.norm(blur, 2),
        },
    )
    name, B = _pick(rng, _matrices(p))
    return Setting(X, B, f"{sensing}; {name}")


def _dense_whole(rng: Rng) -> Setting:
    name, B = _pick(rng, _matrices(128))
    return Setting(None, B, f"every sample; {name}")


def _dense_lines(rng: Rng) -> Setting:
    name, B = _pick(rng, _matrices(64))
    return Setting(
        scipy.fft.fft(np.eye(64), norm="ortho")[_lines(rng, 28, 64)], B, f"lines; {name}"
    )


def _free_gaps(rng: Rng) -> Setting:
    B = jd.Dictionary(edges=jd.Wavelet(1024, "sym4", levels=3), tones=jd.DCT(1024))
    return Setting(jd.Mask(_around_gaps(rng, 768, 1024), 1024), B, "gaps; wavelets and cosines")


def _free_whole(rng: Rng) -> Setting:
    tones = jd.Mask(np.arange(512), 2048) @ jd.DCT(2048)
    B = jd.Dictionary(tones=2.0 * tones, spikes=jd.Identity(512))
    return Setting(None, B, "every sample; nearly parallel cosines")


def _free_lines(rng: Rng) -> Setting:
    # The native engine would form the matrix of a smaller picture.
    mask = np.zeros((48, 48), bool)
    mask[_lines(rng, 18, 48)] = True
    X = jd.Mask(mask) @ jd.Fourier(mask.shape).H
    return Setting(X, jd.Wavelet(mask.shape, "db4", levels=2), "lines; wavelets")


SETTINGS: dict[str, Callable[[Rng], Setting]] = {
    "dense, undersampled": _dense,
    "dense, every sample": _dense_whole,
    "dense, k-space": _dense_lines,
    "matrix-free, gaps": _free_gaps,
    "matrix-free, every sample": _free_whole,
    "matrix-free, k-space": _free_lines,
}
# The settings take turns. The dense ones come 13 times as often, as they are far quicker.
ROTA = (*list(SETTINGS)[:3] * 12, *SETTINGS)


@functools.cache
def _recordings() -> tuple[np.ndarray, np.ndarray]:
    return pywt.data.ecg().astype(float), pywt.data.camera().astype(float)


def _real_signal(rng: Rng, shape: tuple[int, ...]) -> np.ndarray:
    ecg, picture = _recordings()
    if len(shape) == 2:
        zoom = rng.choice([1, 2, 4, 8])
        top, left = rng.integers(513 - zoom * shape[0], size=2)
        patch = picture[top : top + zoom * shape[0], left : left + zoom * shape[1]]
        return patch.reshape(shape[0], zoom, shape[1], zoom).mean((1, 3)).ravel()
    source = ecg if rng.random() < 0.5 else picture[rng.integers(100, 510) :][:2].ravel()
    start = rng.integers(len(source) - shape[0] + 1)
    return source[start : start + shape[0]]


def _signal(rng: Rng, kind: str, B: Any, n: int) -> np.ndarray:
    p, q = B.shape
    if kind == "recorded":
        return _real_signal(rng, getattr(B, "signal_shape", (p,)))
    if kind == "off-grid tones":
        angles = np.outer(np.arange(p), rng.uniform(0, 3, 5)) + rng.uniform(0, 7, 5)
        return np.cos(angles).sum(1)
    if kind == "sparse":
        sizes = (1 + rng.random(q)) * (np.arange(q) < rng.integers(1, n // 5))
    else:
        sizes = np.arange(1, q + 1) ** -rng.uniform(0.7, 2)
    return np.asarray(B @ (rng.permutation(sizes) * rng.choice([-1, 1], q)))


def instance(index: int) -> Instance:
    """The problem of an index, in float64."""
    rng = np.random.default_rng([10, index])
    name = ROTA[index % len(ROTA)]
    X, B, description = SETTINGS[name](rng)
    n = B.shape[0] if X is None else X.shape[0]
    kind = str(rng.choice(["sparse", "compressible", "recorded", "off-grid tones"]))
    truth = _signal(rng, kind, B, n)
    clean = truth if X is None else np.asarray(X @ truth)
    sigma = np.linalg.norm(truth) / np.sqrt(len(truth)) * 10 ** -rng.uniform(0.5, 2.5)
    noise = sigma * rng.standard_normal(n)
    if np.iscomplexobj(clean):
        noise = (noise + 1j * sigma * rng.standard_normal(n)) / np.sqrt(2)
    told, factor = _pick(rng, {"a third": 1 / 3, "right": 1.0, "threefold": 3.0})
    traits = {"setting": name, "design": description, "signal": kind, "sigma": told}
    return Instance(
        X, clean + noise, B, float(factor * sigma), truth, float(np.linalg.norm(noise)), traits
    )


def in_single_precision(tree: Any) -> Any:
    """The arrays of a pytree in float32 or complex64."""
    narrow = {"f": np.float32, "c": np.complex64}
    cast = lambda a: np.asarray(a, narrow.get(np.asarray(a).dtype.kind))  # noqa: E731
    return jax.tree.map(cast, tree)
