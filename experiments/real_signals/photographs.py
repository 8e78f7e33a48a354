"""PyWavelets' three photographs, and a figure that compares estimates of them."""

from pathlib import Path

import numpy as np
import pywt.data
from matplotlib.figure import Figure

from experiments.real_signals.scores import psnr

NAMES = ("camera", "ascent", "aero")


def load(name: str, side: int) -> np.ndarray:
    """The whole picture, averaged down from 512 pixels a side."""
    picture = getattr(pywt.data, name)().astype(np.float32)
    return picture.reshape(side, -1, side, len(picture) // side).mean((1, 3))


def draw(rows: list[dict[str, np.ndarray]], file: Path) -> None:
    """A row for each picture, whose first panel is the truth. The others get their PSNR."""
    figure = Figure((2.7 * len(rows[0]), 3.0 * len(rows)), layout="constrained")
    for line, panels in zip(
        figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True
    ):
        truth = next(iter(panels.values()))
        for axes, (name, picture) in zip(line, panels.items(), strict=True):
            axes.imshow(picture, "gray", vmin=0, vmax=255)
            axes.set_title(name if picture is truth else f"{name}: {psnr(picture, truth):.1f} dB")
            axes.set_axis_off()
    figure.savefig(file, dpi=80)
