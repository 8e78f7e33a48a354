"""Three pictures that are noisy, blurred, or seen on 24 radial lines of k-space: PSNR in dB.

The usual tool is scikit-image's Wiener filter, at the balance that does best against the picture,
and for k-space it is zero filling.
"""

from pathlib import Path
from typing import Any

import numpy as np
from skimage.restoration import wiener

import jaxdantzig as jd
from experiments.real_signals import photographs
from experiments.real_signals.scores import Row, checked, psnr, versus

SIDE, LEVELS, LINES = 128, 3, 24
NOISE, BLUR_NOISE, BLUR_WIDTH, KSPACE_NOISE = 20.0, 2.0, 1.5, 1.0
BALANCES = 2.0 ** np.arange(-14, 4, 0.5)


def radial_lines(side: int, count: int) -> np.ndarray:
    """A mask of the DFT's samples that lie within half a step of a line through its centre."""
    frequencies = np.fft.fftfreq(side, 1 / side)
    angles = np.arange(count)[:, None, None] * np.pi / count
    across = frequencies[:, None] * np.cos(angles) - frequencies[None] * np.sin(angles)
    return np.abs(across).min(0) <= 0.5


def damaged(truth: np.ndarray) -> dict[str, tuple[Any, np.ndarray, float, np.ndarray]]:
    """By the name of the damage: X, y, sigma, and the usual tool's picture."""
    noise = np.random.default_rng(0).standard_normal((2, *truth.shape), np.float32)
    taps = np.exp(-0.5 * (np.arange(-6, 7) / BLUR_WIDTH) ** 2)
    kernel = np.outer(taps, taps) / taps.sum() ** 2
    blur = jd.Convolution(kernel, truth.shape, boundary="periodic")
    blurred = np.reshape(blur @ truth.ravel(), truth.shape) + BLUR_NOISE * noise[0]
    noisy = truth + NOISE * noise[0]
    mask = radial_lines(len(truth), LINES)
    lines = jd.Mask(mask) @ jd.Fourier(mask.shape).H
    kspace = np.fft.fft2(truth, norm="ortho") + KSPACE_NOISE * (noise[0] + 1j * noise[1]) / 2**0.5

    def filtered(y: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        tries = (wiener(y, kernel, balance, clip=False) for balance in BALANCES)
        return max(tries, key=lambda picture: psnr(picture, truth))

    return {
        "noise": (None, noisy, NOISE, filtered(noisy, np.ones((1, 1)))),
        "blur": (blur, blurred, BLUR_NOISE, filtered(blurred, kernel)),
        "radial lines": (
            lines,
            kspace[mask],
            KSPACE_NOISE,
            np.fft.ifft2(kspace * mask, norm="ortho"),
        ),
    }


def run(quick: bool, folder: Path) -> list[Row]:
    """The table's rows."""
    side, rows = 32 if quick else SIDE, []
    B = jd.StationaryWavelet((side, side), "haar", LEVELS)
    for name in photographs.NAMES[: 1 if quick else None]:
        truth = photographs.load(name, side)
        for damage, (X, y, sigma, theirs) in damaged(truth).items():
            if quick and damage != "blur":  # Each kind of damage is a compilation.
                continue
            ours = checked(jd.separate(X, y, B, sigma=sigma)).signal
            cells = versus(psnr(ours, truth), psnr(theirs, truth), "Usual tool")
            rows.append({"Damage": damage, "Picture": name, **cells})
    return sorted(rows, key=lambda row: row["Damage"])
