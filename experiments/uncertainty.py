"""How much of the true signal the 95% bands cover, and what channels gain by sharing atoms."""

import argparse
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pywt

import jaxdantzig as jd
from experiments.markdown import table

N, P, SIGMA = 100, 256, 0.05
CHANNELS, SHARED_ATOMS = 8, 50


def signals(rng: np.random.Generator, draws: int) -> Iterator[tuple[str, Any, Any, Any, float]]:
    """For each kind of signal: its name, X, the dictionary, a row for each draw, and sigma."""
    X, B = rng.standard_normal((N, P)) / np.sqrt(N), jd.DCT(P)
    rank = np.arange(1, P + 1)
    kinds = {
        "10 strong cosines": 2.0 * (rank <= 10),
        "20 weak cosines": 5 * SIGMA * (rank <= 20),
        "cosines that fall as 1 / rank": 4 / rank,
        "cosines that fall as 1 / rank^1.5": 4 / rank**1.5,
    }
    for name, sizes in kinds.items():
        coef = rng.permuted(np.tile(sizes, (draws, 1)), axis=1) * rng.choice([-1, 1], (draws, P))
        yield f"{name}, {N} of {P} measurements", X, B, np.asarray(B @ coef.T).T, SIGMA
    ecg, few = pywt.data.ecg().astype(float), max(draws // 10, 1)
    frame = jd.StationaryWavelet(len(ecg), "sym4", 5)
    yield "An ECG in noise, stationary wavelets", None, frame, np.tile(ecg, (few, 1)), 10.0
    picture = pywt.data.camera().reshape(64, 8, 64, 8).mean((1, 3))
    X, frame = jd.Mask(rng.random(picture.size) < 0.5), jd.Gabor(picture.shape, 8)
    yield "Half of a picture's pixels, Gabor atoms", X, frame, picture.reshape(1, -1), 5.0


def coverage(rng: np.random.Generator, X: Any, B: Any, truths: np.ndarray, sigma: float) -> float:
    """The share of all samples that lie within 1.96 standard errors of their estimate."""
    clean = truths if X is None else np.asarray(X @ truths.T).T
    one = lambda y: jd.separate(X, y, B, sigma=sigma, error_bars=True)  # noqa: E731
    parts = jax.jit(jax.vmap(one))(clean + sigma * rng.standard_normal(clean.shape))
    signal, std = (np.reshape(v, truths.shape) for v in (parts.signal, parts.std.signal))
    return float(np.mean(np.abs(signal - truths) <= 1.96 * std))


def by_noise(rng: np.random.Generator, draws: int) -> Iterator[list[str]]:
    """The cover of coefficients that fall as 1 / rank, with sigma and without, a draw at a time."""
    fit = jax.jit(lambda X, y, sigma: jd.separate(X, y, sigma=sigma, error_bars=True))
    for sigma in 10.0 ** np.arange(-5, 1):
        covered = np.zeros(2)
        for _ in range(draws):
            X = rng.standard_normal((N, P)) / np.sqrt(N)
            truth = rng.choice([-1, 1], P) / np.arange(1, P + 1)
            y = X @ truth + sigma * rng.standard_normal(N)
            for k, parts in enumerate(fit(X, y, told) for told in (sigma, None)):
                covered[k] += np.mean(np.abs(parts.signal - truth) <= 1.96 * parts.std.signal)
        yield [f"{sigma:g}", *(f"{share:.1%}" for share in covered / draws)]


def shared_support(rng: np.random.Generator, joint: bool) -> float:
    """The SNR in dB of one draw with more atoms than one channel can recover."""
    X, truth = rng.standard_normal((N, 4 * N)) / np.sqrt(N), np.zeros((4 * N, CHANNELS))
    truth[rng.choice(4 * N, SHARED_ATOMS, replace=False)] = rng.standard_normal(
        (SHARED_ATOMS, CHANNELS)
    )
    Y = X @ truth + 0.01 * rng.standard_normal((N, CHANNELS))
    signal = jd.separate(X, Y, sigma=0.01, channel_axis=-1, joint=joint).signal
    return float(20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(signal - truth)))


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.uncertainty", description=__doc__)
    parser.add_argument("--draws", type=int, default=100)
    draws, rng = parser.parse_args().draws, np.random.default_rng(0)
    lines = [(name, f"{coverage(rng, *problem):.1%}") for name, *problem in signals(rng, draws)]
    print(table(["Signal", "Covered"], lines), flush=True)
    print(table(["Sigma", "Given", "Estimated"], by_noise(rng, -(-draws // 5))), flush=True)
    for joint in (False, True):
        scores = [shared_support(np.random.default_rng(k), joint) for k in range(-(-draws // 10))]
        print(f"joint={joint}: median {np.median(scores):.1f} dB, worst {min(scores):.1f} dB")


if __name__ == "__main__":
    main()
