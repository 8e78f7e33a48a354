"""The parts of a separation."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdantzig.plots._canvas import (
    PLAIN,
    new_grid,
    pyplot,
    require_single,
)
from jaxdantzig.separation.recordings import FrameSeparation
from jaxdantzig.separation.result import Separation
from jaxdantzig.support.scalars import require_in_range

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BAND = 1.96  # Standard errors on either side, for 95%.

_Panels = dict[str, np.ndarray]
_Axis = tuple[Callable[[int], np.ndarray], str]  # The times of so many samples, and their name.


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
        sample_rate: Samples a second, for an axis in seconds. Otherwise the separation of a pandas
            Series has its dates or numbers on the axis.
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
        return _curves(panels, true, errors, _axis(parts, sample_rate))
    if ranks == {2}:
        return _images(panels, true, errors)
    raise ValueError(f"parts must be all signals or all images, but the shapes are {shapes}")


def _panels(parts: Any) -> dict[str, np.ndarray]:
    if isinstance(parts, Mapping):
        return {name: np.asarray(values) for name, values in parts.items()}
    if not isinstance(parts, Separation | FrameSeparation):
        raise TypeError(f"parts must be a separation or a mapping, not a {type(parts).__name__}")
    if isinstance(parts, Separation):
        require_single(parts.sigma.ndim == (parts.channel_axis is not None), "parts")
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


def _axis(parts: Any, sample_rate: float | None) -> _Axis:
    labels = getattr(parts, "_labels", None)
    if labels is not None and sample_rate is None:
        index = labels.index
        index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
        if index.dtype.kind in "iufM" and index.is_monotonic_increasing:
            is_dated = index.dtype.kind == "M"
            times = (index.tz_localize(None) if is_dated else index).to_numpy()
            return lambda _: times, str(index.name or ("time" if is_dated else "index"))
    return lambda n: np.arange(n) / (sample_rate or 1), "seconds" if sample_rate else "sample"


def _curves(panels: _Panels, truth: _Panels, errors: _Panels, axis: _Axis) -> "Figure":
    figure, axes = new_grid(len(panels), 1, (9, 0.5 + 1.7 * len(panels)), sharex=True)
    for ax, (name, values) in zip(axes[:, 0], panels.items(), strict=True):
        time = axis[0](len(values))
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
        ax.set_title(str(name), loc="left", **PLAIN)
        ax.margins(x=0)
        if len(ax.lines) > 1:
            ax.legend(
                loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderaxespad=0
            )
    axes[-1, 0].set_xlabel(axis[1], **PLAIN)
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
    figure, axes = new_grid(rows, len(panels), (3.3 * len(panels), 0.6 + 3.7 * rows))
    for column, (name, values) in zip(axes.T, panels.items(), strict=True):
        norm = pyplot.Normalize()  # The truth is drawn on the estimate's scale.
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
            ax.set_title(f"{name}{suffix}", **PLAIN)
        bar = {"location": "bottom", "shrink": 0.9, "pad": 0.02}
        figure.colorbar(drawn, ax=column[: 1 + bool(truth)], **bar)
        if errors:
            drawn = column[-1].imshow(np.hstack(list(np.moveaxis(errors[name], -1, 0))), vmin=0)
            column[-1].set_title(f"{name} (standard error)", **PLAIN)
            figure.colorbar(drawn, ax=column[-1], **bar)
        for ax in column:
            ax.set_axis_off()
    return figure
