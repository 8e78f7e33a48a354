"""Measurements as they come: with channels, and with samples that are missing."""

import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdantzig.operators import Operator
from jaxdantzig.solver.inputs import Inputs, read_scalar
from jaxdantzig.support.arrays import (
    as_array,
    as_numpy_masked,
    fill_missing,
    has_masked_entries,
    is_concrete,
)

# Up to this many channels are recognised unasked: stereo, colour, surround sound. A longer axis
# is more likely a batch, or a mistake.
MOST_CHANNELS = 8


class Layout(NamedTuple):
    """The shape of one channel of y, and where the channels are: 0, -1, or `None` for just one."""

    shape: tuple[int, ...]
    axis: int | None = None
    channels: int = 1

    @classmethod
    def along(cls, shape: tuple[int, ...], axis: Any) -> "Layout":
        """The layout of an array of this shape, whose channels are along `axis`, if any."""
        if axis is None:
            return cls(shape)
        if isinstance(axis, bool) or not hasattr(axis, "__index__"):
            raise TypeError(f"channel_axis must be an integer or None, but is {axis!r}")
        if len(shape) < 2 or operator.index(axis) not in (0, -len(shape), -1, len(shape) - 1):
            raise ValueError(
                f"channel_axis must be the first or the last of two or more axes, but is {axis}, "
                f"and y has shape {shape}"
            )
        if axis % len(shape):
            return cls(shape[:-1], -1, shape[-1])
        return cls(shape[1:], 0, shape[0])

    def rows(self, array: Any) -> Any:
        """A view with the channels first. An array of one channel's shape holds for all."""
        if self.axis == -1 and array.ndim > len(self.shape):
            return array.transpose(array.ndim - 1, *range(array.ndim - 1))
        return array

    def restored(self, rows: Any) -> Any:
        """An array that has the channels first, with the channels where y has them."""
        return rows.transpose(*range(1, rows.ndim), 0) if self.axis == -1 else rows


def guess_channel_axis(shape: tuple[int, ...], one: tuple[int, ...]) -> int | None:
    """The axis by which an array is a few signals of shape `one`, if there is such an axis."""
    for axis, rest in ((-1, shape[:-1]), (0, shape[1:])):
        if rest == one and 1 < shape[axis] <= MOST_CHANNELS:
            return axis
    return None


def _one_masked_array(value: Any) -> Any:
    """astropy's masked array, or a list of masked channels, as one masked array of NumPy."""
    if isinstance(value, list | tuple) and has_masked_entries(value):
        return np.ma.stack([_one_masked_array(entry) for entry in value])
    return as_numpy_masked(value)


def unmasked(y: Any, observed: Any) -> tuple[Any, Any]:
    """y without its mask, which must agree with `observed`, and with NaN for pandas's NA."""
    y, observed = _one_masked_array(y), _one_masked_array(observed)
    # A test of a missing sample, such as np.isfinite(y), is missing too.
    if isinstance(observed, np.ma.MaskedArray):
        observed = observed.filled(False)
    observed = None if observed is None else fill_missing(observed, False)
    if not isinstance(y, np.ma.MaskedArray):
        return fill_missing(y, np.nan), observed
    if np.ma.is_masked(y):
        covered = np.shape(observed) == y.shape and is_concrete(observed)
        if not covered or (np.asarray(observed, bool) & y.mask).any():
            raise ValueError(
                "y is a masked array with masked entries. Say that they are missing, with "
                "observed=~y.mask, or pass only the others, with a Mask as X."
            )
    return fill_missing(np.asarray(y), np.nan), observed


def read_observed(observed: Any, shape: tuple[int, ...], layout: Layout) -> Any:
    """`observed` in y's shape, or in that of one channel."""
    if observed is None:
        return None
    observed = observed if isinstance(observed, jax.core.Tracer) else np.asarray(observed)
    if (
        observed.dtype == bool and observed.ndim == 0
    ):  # As NumPy's mask is, where nothing is masked.
        return observed & np.ones(layout.shape, bool)
    for allowed in (shape, layout.shape):
        if observed.dtype == bool and _squeezed(observed.shape) == _squeezed(allowed):
            return observed.reshape(allowed)
    shared = "" if layout.axis is None else f" or one channel's shape {layout.shape}"
    raise ValueError(
        f"observed must hold a boolean for each sample, in y's shape {shape}{shared}, but has "
        f"dtype {observed.dtype} and shape {observed.shape}"
    )


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def read_measurements(
    y: Any, observed: Any, channel_axis: Any, sensed: bool, B: Operator | None
) -> tuple[Array, Any, Layout]:
    """y and `observed`, checked, and their layout. `sensed` is whether there is an X."""
    y, observed = unmasked(y, observed)
    y = as_array(y, "y")
    if channel_axis is None and not sensed and B is not None:
        channel_axis = guess_channel_axis(y.shape, B.signal_shape)
    layout = Layout.along(y.shape, channel_axis)
    if y.size == 0:
        raise ValueError("y is empty: there are no measurements")
    if len(_squeezed(layout.shape)) > 1 and not sensed and B is not None:
        _require_shape(y.shape, layout, B.signal_shape)
    observed = read_observed(observed, y.shape, layout)
    if is_concrete((y, observed)):
        _require_samples(np.asarray(y), observed, layout)
    return y, observed, layout


def _require_shape(shape: tuple[int, ...], layout: Layout, one: tuple[int, ...]) -> None:
    if layout.shape == one:
        return
    message = f"y has shape {shape}, but the dictionary is for signals of shape {one}."
    for axis, rest in ((-1, shape[:-1]), (0, shape[1:])):
        if rest == one:
            message += (
                f" For channels, pass channel_axis={axis}. For many signals, use "
                f"jax.vmap(lambda y: jd.separate(None, y, B), in_axes={axis % len(shape)})(y)"
            )
            raise ValueError(message)
    raise ValueError(
        f"{message} An image needs a dictionary of its height and width, such as "
        "DCT((height, width)), and its colours along the first or the last axis."
    )


def _require_samples(y: np.ndarray, observed: np.ndarray | None, layout: Layout) -> None:
    bad = ~np.isfinite(y)
    if observed is not None:
        seen = layout.restored(np.broadcast_to(layout.rows(observed), layout.rows(y).shape))
        if not layout.rows(seen).reshape(layout.channels, -1).any(axis=1).all():
            where = "" if layout.axis is None else " of a channel"
            raise ValueError(f"observed is false for every sample{where}: nothing is measured")
        bad &= seen
    if bad.any():
        places = np.argwhere(bad)
        advice = "Mark missing samples with" if observed is None else "They count as observed: pass"
        raise ValueError(
            f"y must be finite, but it has NaN or infinity (the first of {len(places)} at index "
            f"{places[0].tolist()}). {advice} observed=np.isfinite(y)."
        )


def read_level(value: Any, name: str, inputs: Inputs, layout: Layout) -> Any:
    """sigma or delta: `None`, one number, or one for each channel."""
    if value is None:
        return None
    if layout.channels == 1 or np.ndim(value) != 1 or len(value) == 1:
        return read_scalar(value, name, inputs)
    if len(value) != layout.channels:
        raise ValueError(f"{name} has {len(value)} entries, but y has {layout.channels} channels")
    levels = [read_scalar(entry, name, inputs) for entry in value]
    return np.stack(levels) if is_concrete(levels) else jax.numpy.stack(levels)
