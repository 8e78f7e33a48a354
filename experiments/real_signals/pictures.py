"""Three pictures with half of their pixels missing: PSNR in dB.

The usual tool is scikit-image's biharmonic inpainting. Both keep the observed pixels as they are.
"""

from pathlib import Path

import numpy as np
from skimage.restoration import inpaint_biharmonic

import jaxdantzig as jd
from experiments.real_signals import photographs
from experiments.real_signals.scores import Row, checked, mean_row, psnr, versus

SIDE, WINDOW, MISSING = 256, 16, 0.5
SIGMA = 1.0  # There is no noise but the rounding to whole grey levels.
PEER = "Biharmonic"


def run(quick: bool, folder: Path) -> list[Row]:
    """The table's rows."""
    side = 32 if quick else SIDE
    seen = np.random.default_rng(0).random((side, side)) >= MISSING
    B = jd.Gabor(seen.shape, WINDOW)
    rows, scores, panels = [], [], []
    for name in photographs.NAMES:
        truth = photographs.load(name, side)
        damaged = np.where(seen, truth, 0)
        parts = jd.separate(None, damaged, B, observed=seen, sigma=SIGMA)
        ours = np.where(seen, damaged, checked(parts).signal)
        theirs = inpaint_biharmonic(damaged, ~seen)
        scores.append((psnr(ours, truth), psnr(theirs, truth)))
        rows.append({"Picture": name, **versus(*scores[-1], PEER)})
        panels.append({name: truth, "observed": damaged, "ours": ours, "biharmonic": theirs})
    photographs.draw(panels, folder / "pictures.png")
    return [*rows, mean_row({"Picture": "mean"}, scores, PEER)]
