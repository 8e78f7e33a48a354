"""Plots of results. They need the `plot` extra, and each returns its matplotlib `Figure`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdantzig.separation.recordings import FrameSeparation
from jaxdantzig.separation.result import Separation
from jaxdantzig.solver.history import History
from jaxdantzig.solver.path import Path
from jaxdantzig.support.extras import require
from jaxdantzig.support.scalars import require_in_range

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["components", "convergence", "cross_validation", "path"]

_pyplot = require("matplotlib.pyplot", "plot")

# Users' names are shown as they are: a "$" must start neither mathtext nor TeX.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_NAMED = 10  # The colours in matplotlib's default cycle.
_BAND = 1.96  # Standard errors on either side, for 95%.

_Panels = dict[str, np.ndarray]


def components(
    parts: Separation | FrameSeparation | Mapping[str, Any],
    *,
    truth: Mapping[str, Any] | None = None,
    sample_rate: float | None = None,
) -> "Figure":
    """A panel for each component: a curve for a signal, a picture for an image.

    Args:
        parts: A separation, whose sum comes first, or any arrays by name. A complex curve shows
            its real and imaginary parts, and a complex image its magnitude. A signal's channels
            share a panel. An image of three channels is shown in colour, and any other with its
            channels side by side. With `error_bars=True`, a curve has its 95% band around it, and
            an image its standard errors under it.
        truth: What some of the panels should show, by name. It is drawn behind a curve and under
            an image. The name of a separation's sum is "sum".
        sample_rate: Samples a second, for an axis in seconds.
    """
    require_in_range(sample_rate, "sample_rate", above=0)
    panels, errors = _panels(parts), _errors(parts)
    true = {name: np.asarray(values) for name, values in (truth or {}).items()}
    for name, values in true.items():
        if name not in panels:
            raise ValueError(f"truth names {name!r}, but the panels are {list(panels)}")
        if values.shape != panels[name].shape:
            raise ValueError(f"truth[{name!r}] has shape {values.shape}, not {panels[name].shape}")
    shapes = {name: values.shape for name, values in panels.items()}
    axis = None if isinstance(parts, Mapping) else parts.channel_axis
    if isinstance(parts, Mapping) and all(shape[2:] == (3,) for shape in shapes.values()):
        axis = -1
    panels, true, errors = (
        {name: v[..., None] if axis is None else np.moveaxis(v, axis, -1) for name, v in d.items()}
        for d in (panels, true, errors)
    )
    ranks = {values.ndim - 1 for values in panels.values()}
    if ranks == {1}:
        return _curves(panels, true, errors, sample_rate)
    if ranks == {2}:
        return _images(panels, true, errors)
    raise ValueError(f"parts must be all signals or all images, but the shapes are {shapes}")


def _panels(parts: Any) -> dict[str, np.ndarray]:
    if isinstance(parts, Mapping):
        return {name: np.asarray(values) for name, values in parts.items()}
    if not isinstance(parts, Separation | FrameSeparation):
        raise TypeError(f"parts must be a separation or a mapping, not a {type(parts).__name__}")
    if isinstance(parts, Separation):
        _require_single(parts.sigma.ndim == (parts.channel_axis is not None), "parts")
    name = "sum"
    while name in parts.components:
        name += " of all"
    total = {name: parts.signal} if len(parts.components) > 1 else {}
    return _panels({**total, **parts.components})


def _errors(parts: Any) -> dict[str, np.ndarray]:
    """The standard errors of the panels, if there are any."""
    if not isinstance(parts, Separation) or parts.std is None:
        return {}
    return _panels(
        dataclasses.replace(parts, components=parts.std.components, signal=parts.std.signal)
    )


def _curves(
    panels: _Panels, truth: _Panels, errors: _Panels, sample_rate: float | None
) -> "Figure":
    figure, axes = _grid(len(panels), 1, (9, 0.5 + 1.7 * len(panels)), sharex=True)
    for ax, (name, values) in zip(axes[:, 0], panels.items(), strict=True):
        time = np.arange(len(values)) / (sample_rate or 1)
        for suffix, curve in _real_parts(truth[name]) if name in truth else ():
            ax.plot(time, curve, color="0.75", linewidth=2.5, label=f"truth{suffix}")
        curves = _real_parts(values)
        lines = [ax.plot(time, v, linewidth=0.8, label=f"estimate{end}")[0] for end, v in curves]
        if name in errors:
            # The real and the imaginary part each have half of the variance.
            parts = len(curves) // values.shape[1]
            widths = _BAND * np.repeat(errors[name].T, parts, axis=0) / np.sqrt(parts)
            for line, (_, curve), width in zip(lines, curves, widths, strict=True):
                style = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
                ax.fill_between(time, curve - width, curve + width, **style)
        ax.set_title(str(name), loc="left", **_PLAIN)
        ax.margins(x=0)
        if len(ax.lines) > 1:
            ax.legend(
                loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderaxespad=0
            )
    axes[-1, 0].set_xlabel("sample" if sample_rate is None else "seconds")
    return figure


def _real_parts(values: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """The real curves of a signal whose last axis holds its channels, each with a label's end."""
    curves = [(f", channel {k}" * (values.shape[1] > 1), v) for k, v in enumerate(values.T)]
    if not np.iscomplexobj(values):
        return curves
    parts = (", real", np.real), (", imaginary", np.imag)
    return [(label + name, part(curve)) for label, curve in curves for name, part in parts]


def _images(panels: _Panels, truth: _Panels, errors: _Panels) -> "Figure":
    rows = 1 + bool(truth) + bool(errors)
    figure, axes = _grid(rows, len(panels), (3.3 * len(panels), 0.6 + 3.7 * rows))
    for column, (name, values) in zip(axes.T, panels.items(), strict=True):
        norm = _pyplot.Normalize()  # The truth is drawn on the estimate's scale.
        shown = [("", values), *([(" (truth)", truth[name])] if name in truth else [])]
        for ax, (suffix, image) in zip(column, shown, strict=False):
            if np.iscomplexobj(image):
                suffix, image = f"{suffix}, magnitude", np.abs(image)
            norm.autoscale_None(np.ma.masked_invalid(image))
            if image.shape[-1] == 3:  # One scale for red, green and blue keeps the hues.
                levels = np.nan_to_num(np.ma.filled(norm(image.ravel()), 0))
                image = levels.clip(0, 1).reshape(image.shape)
            else:
                image = np.hstack(list(np.moveaxis(image, -1, 0)))
            drawn = ax.imshow(image, cmap="gray", norm=norm)
            ax.set_title(f"{name}{suffix}", **_PLAIN)
        bar = {"location": "bottom", "shrink": 0.9, "pad": 0.02}
        figure.colorbar(drawn, ax=column[: 1 + bool(truth)], **bar)
        if errors:
            drawn = column[-1].imshow(np.hstack(list(np.moveaxis(errors[name], -1, 0))), vmin=0)
            column[-1].set_title(f"{name} (standard error)", **_PLAIN)
            figure.colorbar(drawn, ax=column[-1], **bar)
        for ax in column:
            ax.set_axis_off()
    return figure


def path(result: Path, *, names: Sequence[Any] | None = None, ax: "Axes | None" = None) -> "Figure":
    """Each coefficient that is ever in use, against delta; if complex, its magnitude.

    The legend gives the `names` of the ten largest. A dotted line marks a delta that did not
    converge.
    """
    if not isinstance(result, Path):
        raise TypeError(f"result must be what jd.path returns, not a {type(result).__name__}")
    _require_single(result.deltas.ndim == 1, "result")
    order = np.argsort(np.asarray(result.deltas))
    deltas, coef = np.asarray(result.deltas)[order], np.asarray(result.coef)[order]
    labels = list(range(coef.shape[1]) if names is None else names)
    if len(labels) != coef.shape[1]:
        raise ValueError(f"names has {len(labels)} entries, but there are {coef.shape[1]} atoms")
    ax = _axes(ax)
    ax.set_ylabel("|coefficient|" if np.iscomplexobj(coef) else "coefficient")
    coef = np.abs(coef) if np.iscomplexobj(coef) else coef
    peaks = np.nan_to_num(np.abs(coef)).max(axis=0)
    used = np.argsort(-peaks, kind="stable")[: np.count_nonzero(peaks)]
    named, others = used[:_MOST_NAMED], used[_MOST_NAMED:]
    ax.plot(deltas, coef[:, others], color="0.8", linewidth=0.7)
    lines = ax.plot(deltas, coef[:, named], marker="o" if len(deltas) == 1 else "")
    entries = [(line, labels[j]) for line, j in zip(lines, named, strict=True)]
    failed = deltas[~np.asarray(result.converged)[order]]
    marks = [ax.axvline(delta, color="black", linestyle=":") for delta in failed]
    _delta_axis(ax, deltas)
    _legend(ax, entries + [(mark, "not converged") for mark in marks[:1]])
    return _figure(ax)


def cross_validation(
    model: Any, *, target: int | None = None, ax: "Axes | None" = None
) -> "Figure":
    """The held-out error of a fitted `DantzigSelectorCV` against delta, with its standard error.

    Of a model with several targets, it shows the one with the number `target`. Deltas at which a
    fold has no model are left out.
    """
    if not (hasattr(model, "deltas_") and hasattr(model, "mse_path_")):
        raise TypeError("model must be a DantzigSelectorCV that has been fitted")
    count = np.size(model.delta_)
    if target not in range(count) and (count > 1 or target is not None):
        raise ValueError(f"target must be a number from 0 to {count - 1}, but is {target!r}")
    fitted = model.deltas_, model.mse_path_, model.delta_
    deltas, errors, best = fitted if count == 1 else (rows[target] for rows in fitted)
    errors = np.where(np.isfinite(errors), errors, np.nan)
    mean = errors.mean(axis=1)
    ax = _axes(ax)
    entries: list[Any] = [(ax.plot(deltas, mean, marker=".")[0], "mean over the folds")]
    if errors.shape[1] > 1:
        spread = errors.std(axis=1, ddof=1) / np.sqrt(errors.shape[1])
        band = ax.fill_between(deltas, mean - spread, mean + spread, alpha=0.2)
        entries.append((band, "standard error"))
    chosen = ax.axvline(best, color="black", linestyle="--", linewidth=1)
    ax.set_ylabel("held-out mean squared error")
    _delta_axis(ax, deltas)
    _legend(ax, [*entries, (chosen, f"chosen: {best:.3g}")])
    return _figure(ax)


def convergence(history: History | Mapping[str, History]) -> "Figure":
    """The certificate, objective and support of `poa_history`, or of several histories by name."""
    runs = history if isinstance(history, Mapping) else {"": history}
    if not runs or not all(isinstance(run, History) for run in runs.values()):
        raise TypeError("history must be what jd.poa_history returns, or a mapping of those")
    _require_single(all(run.error.ndim == 1 for run in runs.values()), "history")
    figure, axes = _grid(3, 1, (7, 6), sharex=True)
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
        _legend(top, list(zip(top.lines, runs, strict=True)))
    return figure


def _require_single(is_single: bool, name: str) -> None:
    if not is_single:
        raise ValueError(f"{name} is a batch. Pick one with jax.tree.map(lambda a: a[0], {name}).")


def _grid(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    return _pyplot.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **options
    )


def _axes(ax: "Axes | None") -> "Axes":
    return _grid(1, 1, (6.5, 4))[1].item() if ax is None else ax


def _figure(ax: Any) -> "Figure":
    """The whole figure, also for axes in a subfigure."""
    return ax.figure.figure


def _delta_axis(ax: "Axes", deltas: np.ndarray) -> None:
    """Logarithmic, but linear near 0 where 0 is among the deltas; falling, as a path is solved."""
    positive = deltas[deltas > 0]
    if len(positive) == len(deltas):
        ax.set_xscale("log")
    elif len(positive):
        ax.set_xscale("symlog", linthresh=positive.min())
    ax.xaxis.set_inverted(True)
    ax.set_xlabel("delta")


def _legend(ax: "Axes", entries: list[tuple[Any, Any]]) -> None:
    if not entries:
        return
    # Labels are set afterwards, as matplotlib may drop one that starts with an underscore.
    handles, columns = [handle for handle, _ in entries], 1 + (len(entries) > 5)
    legend = ax.legend(handles, ["-"] * len(entries), fontsize="small", ncols=columns)
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=str(label), **_PLAIN)
