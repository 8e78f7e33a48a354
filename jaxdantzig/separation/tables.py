"""A separation as pandas tables: its parts over time, and its events."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxdantzig.operators import Dictionary, Operator
from jaxdantzig.support.arrays import is_concrete
from jaxdantzig.support.extras import require
from jaxdantzig.support.pytree import pytree, static

if TYPE_CHECKING:
    from jaxdantzig.separation.result import Separation


@pytree
class Events:
    """Places for events. `block` counts in `names`, and is -1 where a place is empty."""

    block: Any
    position: Any
    size: Any
    std: Any
    width: Any = None  # These three are 0 for all but peaks.
    area: Any = None
    area_std: Any = None
    names: tuple[str | None, ...] = static(default=())  # None for a block that is no component.

    def times(self, unit: Any) -> "Events":
        """The same in other units."""
        sizes = {name: getattr(self, name) for name in ("size", "std", "area", "area_std")}
        return dataclasses.replace(self, **jax.tree.map(lambda v: v * unit, sizes))


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """A pandas index, as a static part of a pytree."""

    index: Any

    def __hash__(self) -> int:
        return len(self.index)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and self.index.equals(other.index)


def is_pandas(value: Any) -> bool:
    """Whether it is a Series or a DataFrame, without importing pandas."""
    return hasattr(value, "iloc") and hasattr(value, "index")


def with_names(parts: "Separation", B: Operator, y: Any) -> "Separation":
    """The result, with what its tables need to know of the dictionary and of a pandas y."""
    blocks = B.blocks if isinstance(B, Dictionary) else (B,)
    named = zip(parts.components, blocks, strict=True)
    spikes = tuple(name for name, block in named if block.traits.kind == "spikes")
    is_labelled = is_pandas(y) and len(y.index) == B.shape[0]
    return dataclasses.replace(
        parts, _spikes=spikes, _labels=Labels(y.index) if is_labelled else None
    )


def _on_host(parts: "Separation", call: str) -> "Separation":
    if not is_concrete(parts):
        raise TypeError(f"{call} makes a pandas table, so it must be called outside jit and vmap.")
    if np.ndim(parts.sigma) != (parts.channel_axis is not None):
        raise ValueError(
            f"{call} takes one separation, but this is a batch. Pick one with "
            "jax.tree.map(lambda a: a[0], parts)."
        )
    return jax.device_get(parts)


def _channels(parts: "Separation", values: Any) -> np.ndarray:
    """A part with a row for each channel."""
    axis = parts.channel_axis
    return values[None] if axis is None else np.moveaxis(values, axis, 0)


def parts_frame(parts: "Separation", std: bool) -> Any:
    """See `Separation.to_frame`."""
    pandas, parts = require("pandas", "pandas"), _on_host(parts, "to_frame")
    if _channels(parts, parts.signal).ndim != 2:
        raise ValueError(f"to_frame takes a series, but the signal has shape {parts.signal.shape}.")
    columns = list(parts.components.items())
    if std:
        if parts.std is None:
            raise ValueError("to_frame(std=True) needs a separation with error_bars=True.")
        columns += [(f"{name}_std", values) for name, values in parts.std.components.items()]
    index = parts._labels and parts._labels.index
    if parts.channel_axis is None:
        tables = [pandas.Series(values, index, name=name, copy=True) for name, values in columns]
        return pandas.concat(tables, axis=1)
    tables = [pandas.DataFrame(_channels(parts, values).T, index) for _, values in columns]
    return pandas.concat(tables, axis=1, keys=[name for name, _ in columns])


def events_frame(parts: "Separation") -> Any:
    """See `Separation.events`."""
    pandas, parts = require("pandas", "pandas"), _on_host(parts, "events")
    has_channels, groups = parts.channel_axis is not None, []
    for channel in range(np.size(parts.sigma)):
        extra = {"channel": channel} if has_channels else {}
        groups += [pandas.DataFrame(g | extra) for g in _event_groups(parts, channel)]
    names = ["component", "position", "size", "std"]
    blank = pandas.DataFrame(
        dict(zip(names, (np.zeros(0, t) for t in (str, int, float, float)), strict=True))
    )
    wanted = dict.fromkeys([*names, *(name for group in groups for name in group)])
    table = pandas.concat([g for g in groups if len(g)] or [blank]).reindex(columns=list(wanted))
    order = ["channel", "position"] if "channel" in table else "position"
    table = table.sort_values(order, kind="stable", ignore_index=True)
    if parts._labels is not None:
        index, has_place = parts._labels.index, table["position"].notna().to_numpy()
        places = table["position"].to_numpy(float)[has_place]
        if index.dtype.kind == "f" or (index.dtype.kind in "iu" and np.any(places % 1)):
            times = np.interp(places, np.arange(len(index)), index.to_numpy(float))
        else:
            times = index.to_flat_index()[np.round(places).astype(int)]
        table.insert(2, "time", pandas.Series(times, table.index[has_place]))
    return table


def _event_groups(parts: "Separation", channel: int) -> list[dict[str, Any]]:
    """The columns of one channel's events: those that a fit has listed, spikes, and tones."""

    def own(values: Any) -> Any:
        return values if parts.channel_axis is None else values[channel]

    groups = []
    if parts._events is not None:
        events = jax.tree.map(own, parts._events)
        names = np.array([*events.names, None], object)[events.block]
        is_used = np.array([name is not None for name in names], bool)
        found = {
            k: v[is_used].astype(v.dtype.kind + "8")
            for k, v in vars(events).items()
            if isinstance(v, np.ndarray)
        }
        for name in found.keys() & {"width", "area", "area_std"}:
            found[name][events.width[is_used] == 0] = np.nan
        del found["block"]
        groups.append({"component": names[is_used]} | found)
    elif parts._spikes is None:
        raise ValueError("This separation was stored before it could list events: run it again.")
    spikes = {name: parts.components[name] for name in parts._spikes or () if parts._events is None}
    errors = {} if parts.std is None else parts.std.components
    others = [] if parts.outliers is None else [("outliers", parts.outliers, None)]
    for name, values, error in [*((n, v, errors.get(n)) for n, v in spikes.items()), *others]:
        values = _channels(parts, values)[channel].ravel()
        std = (
            np.full(values.shape, np.nan)
            if error is None
            else _channels(parts, error)[channel].ravel()
        )
        # A fit that is not sparse has a little of every spike.
        is_dense = np.count_nonzero(values) > len(values) / 2
        least = np.sqrt(2 * np.log(len(values))) * np.fmax(std, own(parts.sigma)) * is_dense
        at = np.flatnonzero(np.abs(values) > least)
        groups.append({"component": name, "position": at, "size": values[at], "std": std[at]})
    for name, frequencies in parts.frequencies.items():
        is_used, blank = ~np.isnan(own(frequencies)), {"component": name, "position": np.nan}
        tones = {"size": np.abs(own(parts.amplitudes[name])), "frequency": own(frequencies)}
        groups.append(blank | {key: values[is_used] for key, values in tones.items()})
    return groups
