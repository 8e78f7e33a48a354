"""Split a photograph from a periodic texture laid over it, with 30% of the pixels missing."""

import time

import jax
import numpy as np
import pywt.data
from scipy.ndimage import gaussian_filter

import jaxdantzig as jd
from experiments.checks import require
from experiments.real_data import report
from experiments.real_signals.scores import psnr
from jaxdantzig import plots

MISSING = 0.3
SIGMA = 2.0  # There is no noise: this is the detail, in grey levels, that the picture may lose.


def _texture(side: int) -> np.ndarray:
    """Two gratings, with a whole number of cycles across the image."""
    rows, columns = 2 * np.pi * np.indices((side, side)) / 64
    return 20 * np.cos(8 * rows + 11 * columns) + 15 * np.cos(13 * rows - 6 * columns + 1)


def _split(damaged: np.ndarray, seen: np.ndarray, levels: int = 5) -> jd.Separation:
    frequencies = np.fft.fftfreq(len(seen))
    # The low frequencies belong to the picture.
    upper_bins = np.hypot(*np.meshgrid(frequencies, frequencies)).ravel() >= 1 / 8
    B = jd.Dictionary(
        picture=jd.Wavelet(seen.shape, "sym4", levels),
        texture=jd.Fourier(seen.shape).columns(upper_bins),
    )
    return jax.block_until_ready(jd.separate(jd.Mask(seen), damaged[seen], B, sigma=SIGMA))


def _best_blur(damaged: np.ndarray, seen: np.ndarray, picture: np.ndarray) -> np.ndarray:
    """A Gaussian mean of the observed pixels, which fills the holes and damps the texture."""
    blurs = (
        gaussian_filter(damaged, width) / gaussian_filter(seen.astype(float), width)
        for width in np.arange(0.7, 3, 0.1)
    )
    return max(blurs, key=lambda blur: psnr(blur, picture))


def main(arguments: list[str] | None = None) -> None:
    options = report.parse("texture", __doc__, arguments, needs_data=False)
    picture = pywt.data.camera().astype(np.float32)
    picture = picture[96:160, 192:256] if options.quick else picture
    texture = _texture(len(picture)).astype(np.float32)
    order = np.random.default_rng(0).permutation(picture.size).reshape(picture.shape)
    seen = order >= MISSING * picture.size
    damaged = np.where(seen, picture + texture, 0)

    if not options.quick:
        _split(np.zeros_like(damaged), seen)  # Compiles.
    start = time.perf_counter()
    # Each level of wavelets adds to the compiling.
    parts = _split(damaged, seen, 2) if options.quick else _split(damaged, seen)
    print(f"{parts}\n{time.perf_counter() - start:.1f} s")
    found = {name: np.asarray(part) for name, part in parts.components.items()}
    cleaned = np.where(seen, damaged - found["texture"], found["picture"])

    estimates = {
        "The input, with zeros in its holes": (damaged, picture),
        "The input with no pixel missing": (picture + texture, picture),
        "The best Gaussian blur of the observed pixels": (
            _best_blur(damaged, seen, picture),
            picture,
        ),
        "The picture component": (found["picture"], picture),
        "The input less the texture, with the component in its holes": (cleaned, picture),
        "The texture component, against the true texture": (found["texture"], texture),
    }
    rows = [{"Estimate": k, "PSNR, dB": f"{psnr(*pair):.1f}"} for k, pair in estimates.items()]
    corner = len(picture) // 8
    panels = {
        "input": damaged.clip(0, 255),
        "picture, clipped to 0 to 255": found["picture"].clip(0, 255),
        f"texture, a corner of {corner} x {corner}": found["texture"][:corner, :corner],
    }
    report.save(options.out, "texture", rows, plots.components(panels))
    if options.quick:
        require(psnr(found["picture"], picture) > 30, "the picture at 30 dB, above the best blur")


if __name__ == "__main__":
    main()
