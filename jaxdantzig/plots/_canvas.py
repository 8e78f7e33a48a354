"""Figures, axes and legends, as all the plots use them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdantzig.support.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

pyplot = require("matplotlib.pyplot", "plot")

# Users' names are shown as they are: a "$" must start neither mathtext nor TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def require_single(is_single: bool, name: str) -> None:
    if not is_single:
        raise ValueError(f"{name} is a batch. Pick one with jax.tree.map(lambda a: a[0], {name}).")


def new_grid(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    return pyplot.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **options
    )


def axes_or_new(ax: "Axes | None") -> "Axes":
    return new_grid(1, 1, (6.5, 4))[1].item() if ax is None else ax


def whole_figure(ax: Any) -> "Figure":
    """The whole figure, also for axes in a subfigure."""
    return ax.figure.figure


def delta_axis(ax: "Axes", deltas: np.ndarray) -> None:
    """Logarithmic, but linear near 0 where 0 is among the deltas; falling, as a path is solved."""
    positive = deltas[deltas > 0]
    if len(positive) == len(deltas):
        ax.set_xscale("log")
    elif len(positive):
        ax.set_xscale("symlog", linthresh=positive.min())
    ax.xaxis.set_inverted(True)
    ax.set_xlabel("delta")


def legend(ax: "Axes", entries: list[tuple[Any, Any]]) -> None:
    if not entries:
        return
    # Labels are set afterwards, as matplotlib may drop one that starts with an underscore.
    handles, columns = [handle for handle, _ in entries], 1 + (len(entries) > 5)
    drawn = ax.legend(handles, ["-"] * len(entries), fontsize="small", ncols=columns)
    for text, (_, label) in zip(drawn.get_texts(), entries, strict=True):
        text.set(text=str(label), **PLAIN)
