"""How the tasks measure an estimate, and set it beside the usual tool's."""

from collections.abc import Mapping
from typing import Any

import numpy as np

Row = dict[str, Any]


def snr(estimate: Any, truth: np.ndarray) -> float:
    """The truth's energy over the error's, in dB."""
    return float(20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(estimate - truth)))


def psnr(estimate: Any, truth: np.ndarray) -> float:
    """The same for a picture of 255 grey levels, against a white one."""
    return float(10 * np.log10(255**2 / np.mean(np.abs(estimate - truth) ** 2)))


def versus(ours: float, theirs: float, name: str) -> Row:
    """The cells of two scores in dB, and our lead."""
    return {"Ours": f"{ours:.1f}", name: f"{theirs:.1f}", "Lead": f"{ours - theirs:+.1f}"}


def mean_row(labels: Mapping[str, str], scores: list[tuple[float, float]], name: str) -> Row:
    """The row under a table of such cells."""
    return {**labels, **versus(*np.mean(scores, axis=0), name)}


def checked(parts: Any) -> Any:
    """A separation, if it vouches for itself."""
    if not np.all(parts.ok):
        raise RuntimeError(f"The separation failed: {parts}")
    return parts
