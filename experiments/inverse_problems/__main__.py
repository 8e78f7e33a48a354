"""Recover pictures with `TotalVariation`, beside penalised total variation tuned on the truth."""

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import skimage

import jaxdantzig as jd
from experiments.checks import require_leads
from experiments.inverse_problems import peer
from experiments.markdown import save_table
from experiments.real_signals import photographs
from experiments.real_signals.scores import Row, checked, psnr, versus

SIDE, LINES, BLUR = 128, 24, 1.5
SIGMAS = {"mri": 1.0, "blur": 2.0, "noise": 20.0}
PICTURES = ("phantom", "camera", "ascent", "astronaut", "brick")


def picture(name: str, side: int) -> np.ndarray:
    """A picture of 255 grey levels."""
    if name in photographs.NAMES:
        return photographs.load(name, side)
    if name == "phantom":
        whole = skimage.data.shepp_logan_phantom()
        return np.float32(255 * skimage.transform.resize(whole, (side, side), 0))
    whole = getattr(skimage.data, name)()
    grey = whole.mean(2) if whole.ndim == 3 else whole
    return np.float32(skimage.transform.downscale_local_mean(grey, len(grey) // side))


def sensing(task: str, side: int) -> jd.Operator:
    """Radial lines of k-space, a Gaussian blur, or the identity."""
    shape = (side, side)
    if task == "mri":
        angles, radii = np.pi * np.arange(LINES) / LINES, np.linspace(-0.5, 0.5, 4 * side) * side
        points = np.outer(np.exp(1j * angles), radii).round()
        mask = np.zeros(shape, bool)
        mask[points.imag.astype(int), points.real.astype(int)] = True
        return jd.Mask(mask) @ jd.Fourier(shape).H
    bell = np.exp(-0.5 * (np.arange(-6, 7) / BLUR) ** 2, dtype=np.float32)
    kernel = np.outer(bell, bell) / bell.sum() ** 2
    return jd.Convolution(kernel, shape, "periodic") if task == "blur" else jd.Identity(shape)


def seconds(call: Callable[[], Any]) -> float:
    """The median time of three calls that are compiled already."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def compare(task: str, name: str, side: int, quick: bool) -> Row:
    """One row of the table. Scores are PSNR in dB."""
    X, truth, sigma = sensing(task, side), picture(name, side), SIGMAS[task]
    clean, B = np.asarray(X @ truth.ravel()), jd.TotalVariation(truth.shape)
    noise = np.random.default_rng(7).standard_normal((len(clean), 2))
    noise = noise @ [1, 1j] / np.sqrt(2) if X.is_complex else noise[:, 0]
    y = (clean + sigma * noise).astype(clean.dtype)

    def ours(sigma: float | None = sigma, real: bool = True) -> jd.Separation:
        return jd.separate(X, y, B, sigma=sigma, real=real)

    def score(found: Any) -> float:
        return psnr(np.reshape(found, truth.shape).real, truth)

    theirs = peer.tuned(X, y, sigma, truth)
    row = {"Task": task, "Picture": name}
    row["Doing nothing"] = f"{score(X.H @ y if task == 'mri' else y):.1f}"
    row |= versus(score(checked(ours()).signal), score(theirs()), "Tuned TV")
    row["Our time over its"] = f"{seconds(ours) / seconds(theirs):.1f}"
    if not quick:
        row["Without sigma"] = f"{score(checked(ours(None)).signal):.1f}"
        row["Without real"] = f"{score(checked(ours(real=False)).signal):.1f}"
    return row


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.inverse_problems", None, __doc__)
    parser.add_argument("--only", nargs="+", choices=SIGMAS)
    parser.add_argument(
        "--quick", action="store_true", help="one small picture, in MRI and blurred"
    )
    parser.add_argument("--out", type=Path, default=Path("results"), help="the table's folder")
    options = parser.parse_args()
    side, names = (64, PICTURES[:1]) if options.quick else (SIDE, PICTURES)
    tasks = options.only or (("mri", "blur") if options.quick else SIGMAS)
    rows = [compare(task, name, side, options.quick) for task in tasks for name in names]
    save_table(options.out, "inverse_problems", rows)
    if options.quick:
        require_leads(rows, -1)


if __name__ == "__main__":
    main()
