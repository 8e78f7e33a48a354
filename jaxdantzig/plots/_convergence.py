"""The progress of methods, step by step."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdantzig.plots._canvas import legend, new_grid, require_single
from jaxdantzig.solver.history import History
from jaxdantzig.support.arrays import as_numpy_masked

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABELS = ("certificate", "objective", "atoms in use")
_EXPECTED = (
    "history must be what jd.history or jd.poa_history returns, an array with a number for each "
    "step, or a mapping or a list of those"
)


def convergence(history: Any) -> "Figure":
    """The certificate, objective and support at each step of a `jd.history`.

    Args:
        history: A `History`, or an array with another solver's error at each step, which goes in
            the top panel. Several of those come in a mapping by name, or in a list.
    """
    runs = {name: _curves(run) for name, run in _by_name(history).items()}
    if not runs:
        raise TypeError(f"{_EXPECTED}, but is empty")
    panels = max(map(len, runs.values()))
    figure, axes = new_grid(panels, 1, (7, 6 if panels > 1 else 4), sharex=True)
    for number, curves in enumerate(runs.values()):
        for ax, curve in zip(axes[:, 0], curves, strict=False):
            ax.plot(np.arange(1, len(curve) + 1), curve, linewidth=1, color=f"C{number}")
    for ax, label in zip(axes[:, 0], _LABELS if panels > 1 else ["error"], strict=True):
        ax.set_ylabel(label)
    top = axes[0, 0]
    if any(((curves[0] > 0) & np.isfinite(curves[0])).any() for curves in runs.values()):
        top.set_yscale("log")
    axes[-1, 0].set_xlabel("step")
    if isinstance(history, Mapping) or len(runs) > 1:
        legend(top, list(zip(top.lines, runs, strict=True)))
    return figure


def _by_name(history: Any) -> Mapping[Any, Any]:
    if isinstance(history, Mapping):
        return history
    is_list = isinstance(history, Sequence) and not isinstance(history, History | str)
    if is_list and all(isinstance(run, Sequence) or np.ndim(run) for run in history):
        return dict(enumerate(history))
    return {"": history}


def _curves(run: Any) -> list[np.ndarray]:
    """What a run shows in each panel, from the top."""
    if isinstance(run, History):
        require_single(np.ndim(run.error) == 1, "history")
        return list(map(np.asarray, run))
    curve = np.ma.asarray(as_numpy_masked(run))
    if curve.dtype.kind not in "iuf" or curve.ndim != 1:
        raise TypeError(f"{_EXPECTED}, but holds {curve.dtype} of shape {curve.shape}")
    return [np.ma.filled(curve.astype(float), np.nan)]
