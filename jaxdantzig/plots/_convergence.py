"""The progress of methods, step by step."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxdantzig.plots._canvas import legend, new_grid, require_single
from jaxdantzig.solver.history import History

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def convergence(history: History | Mapping[str, History]) -> "Figure":
    """The certificate, objective and support of `poa_history`, or of several histories by name."""
    runs = history if isinstance(history, Mapping) else {"": history}
    if not runs or not all(isinstance(run, History) for run in runs.values()):
        raise TypeError("history must be what jd.poa_history returns, or a mapping of those")
    require_single(all(run.error.ndim == 1 for run in runs.values()), "history")
    figure, axes = new_grid(3, 1, (7, 6), sharex=True)
    labels = ("certificate", "objective", "atoms in use")
    for field, (ax, label) in enumerate(zip(axes[:, 0], labels, strict=True)):
        for run in runs.values():
            ax.plot(np.arange(1, len(run.error) + 1), np.asarray(run[field]), linewidth=1)
        ax.set_ylabel(label)
    top = axes[0, 0]
    if any((np.asarray(run.error) > 0).any() for run in runs.values()):
        top.set_yscale("log")
    axes[-1, 0].set_xlabel("step")
    if isinstance(history, Mapping):
        legend(top, list(zip(top.lines, runs, strict=True)))
    return figure
