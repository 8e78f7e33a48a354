"""Coefficients and held-out errors against delta."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdantzig.plots._canvas import axes_or_new, delta_axis, legend, require_single, whole_figure
from jaxdantzig.problem.solution import Status
from jaxdantzig.solver.path import Path

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED = 10  # The colours in matplotlib's default cycle.


def path(result: Path, *, names: Sequence[Any] | None = None, ax: "Axes | None" = None) -> "Figure":
    """Each coefficient that is ever in use, against delta; if complex, its magnitude.

    The legend gives the `names` of the ten largest. A dotted line marks a delta that did not
    converge, and a dashed one a delta that is infeasible.
    """
    if not isinstance(result, Path):
        raise TypeError(f"result must be what jd.path returns, not a {type(result).__name__}")
    require_single(result.deltas.ndim == 1, "result")
    order = np.argsort(np.asarray(result.deltas))
    deltas, coef = np.asarray(result.deltas)[order], np.asarray(result.coef)[order]
    labels = list(range(coef.shape[1]) if names is None else names)
    if len(labels) != coef.shape[1]:
        raise ValueError(f"names has {len(labels)} entries, but there are {coef.shape[1]} atoms")
    ax = axes_or_new(ax)
    ax.set_ylabel("|coefficient|" if np.iscomplexobj(coef) else "coefficient")
    coef = np.abs(coef) if np.iscomplexobj(coef) else coef
    peaks = np.nan_to_num(np.abs(coef)).max(axis=0)
    used = np.argsort(-peaks, kind="stable")[: np.count_nonzero(peaks)]
    named, others = used[:_MOST_NAMED], used[_MOST_NAMED:]
    ax.plot(deltas, coef[:, others], color="0.8", linewidth=0.7)
    lines = ax.plot(deltas, coef[:, named], marker="o" if len(deltas) == 1 else "")
    entries = [(line, labels[j]) for line, j in zip(lines, named, strict=True)]
    unsolved = ~np.asarray(result.converged)
    infeasible = unsolved & (np.asarray(result.status) == Status.INFEASIBLE)
    kinds = (unsolved & ~infeasible, ":", "not converged"), (infeasible, "--", "infeasible")
    for where, style, label in kinds:
        marks = [ax.axvline(at, color="black", linestyle=style) for at in deltas[where[order]]]
        entries += [(mark, label) for mark in marks[:1]]
    delta_axis(ax, deltas)
    legend(ax, entries)
    return whole_figure(ax)


def cross_validation(
    model: Any, *, target: int | None = None, ax: "Axes | None" = None
) -> "Figure":
    """The held-out error of a fitted `DantzigSelectorCV` against delta, with its standard error.

    Of a `DantzigClassifierCV` it shows the log loss. Of a model with several targets, it shows the
    one with the number `target`. Deltas at which a fold has no model are left out.
    """
    losses = getattr(model, "mse_path_", getattr(model, "loss_path_", None))
    if losses is None or not hasattr(model, "deltas_"):
        raise TypeError("model must be a DantzigSelectorCV or DantzigClassifierCV, and be fitted")
    count = np.size(model.delta_)
    if target not in range(count) and (count > 1 or target is not None):
        raise ValueError(f"target must be a number from 0 to {count - 1}, but is {target!r}")
    fitted = model.deltas_, losses, model.delta_
    deltas, errors, best = fitted if count == 1 else (rows[target] for rows in fitted)
    errors = np.where(np.isfinite(errors), errors, np.nan)
    mean = errors.mean(axis=1)
    ax = axes_or_new(ax)
    entries: list[Any] = [(ax.plot(deltas, mean, marker=".")[0], "mean over the folds")]
    if errors.shape[1] > 1:
        spread = errors.std(axis=1, ddof=1) / np.sqrt(errors.shape[1])
        band = ax.fill_between(deltas, mean - spread, mean + spread, alpha=0.2)
        entries.append((band, "standard error"))
    chosen = ax.axvline(best, color="black", linestyle="--", linewidth=1)
    ax.set_ylabel(f"held-out {'mean squared error' if hasattr(model, 'mse_path_') else 'log loss'}")
    delta_axis(ax, deltas)
    legend(ax, [*entries, (chosen, f"chosen: {best:.3g}")])
    return whole_figure(ax)
