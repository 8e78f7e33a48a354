"""A long series as overlapping windows, so that time and memory grow with its length.

Each window has its own variances. It owns the events of its middle, and the smooth parts of two
windows fade into each other. The functions take NumPy's or JAX's arrays.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdantzig.operators import Dictionary, Identity, Operator
from jaxdantzig.series.blocks import Peaks, Seasonal, Smooth, Steps, Trend
from jaxdantzig.series.parts import Parts

# A window has at least so many samples, cycles of each season, and widths of the widest peak. A
# longer one averages more, and spreads the same number of modes and events more thinly.
LEAST_WINDOW, _CYCLES, _WIDTHS = 8192, 6, 64
_OVERLAP = 1 / 8  # Of a window. More keeps its ends, where the errors are largest, further away.


class Plan(NamedTuple):
    """Windows of one size, and the samples that each owns."""

    size: int
    starts: np.ndarray
    borders: np.ndarray

    @property
    def samples(self) -> np.ndarray:
        """Those of each window, in a row."""
        return self.starts[:, None] + np.arange(self.size)


def plan_windows(blocks: tuple[Operator, ...]) -> Plan | None:
    """None if one window holds the series, or if a block has no shorter form."""
    p = blocks[0].shape[0]
    if not all(isinstance(block, Smooth | Steps | Peaks | Identity) for block in blocks):
        return None
    needs = [_CYCLES * block.period for block in blocks if isinstance(block, Seasonal)]
    needs += [_WIDTHS * block.widths[1] for block in blocks if isinstance(block, Peaks)]
    size = math.ceil(max([LEAST_WINDOW, *needs]))
    if p <= size:
        return None
    count = 1 + math.ceil((p - size) / (size * (1 - _OVERLAP)))
    starts = np.linspace(0, p - size, count).round().astype(int)
    return Plan(size, starts, np.r_[0, (starts[:-1] + size + starts[1:]) // 2, p])


def resized(B: Dictionary, p: int) -> Dictionary:
    """The same blocks for another length."""

    def short(block: Any) -> Operator:
        options = (getattr(block, name) for name in ("period", "widths") if hasattr(block, name))
        return type(block)(p, *options)

    return Dictionary(dict(zip(B.names, map(short, B.blocks), strict=True)))


def joined(blocks: tuple[Operator, ...], plan: Plan, windows: Parts, xp: Any) -> Parts:
    """The fit of the whole series, from those of its windows."""
    size, starts, borders = plan
    t, dtype = xp.arange(borders[-1]), windows.components.dtype
    owner = xp.searchsorted(borders[1:], t, side="right")
    # Each sample fades between the two windows at the nearest border.
    left = xp.searchsorted((borders[1:-2] + borders[2:-1]) // 2, t, side="right")
    reach, first = size * _OVERLAP / 2 - 1, xp.asarray(starts)
    share = xp.clip(0.5 + (t - xp.asarray(borders)[left + 1]).astype(dtype) / (2 * reach), 0, 1)

    def at(rows: Any, window: Any) -> Any:
        return rows[window, xp.clip(t - first[window], 0, size - 1)]

    def faded(rows: Any) -> Any:
        return (1 - share) * at(rows, left) + share * at(rows, left + 1)

    def owned(position: Any) -> Any:
        return (borders[:-1, None] <= position) & (position < borders[1:, None])

    table = windows.events
    position = table.position + starts[:, None].astype(table.position.dtype)
    table = dataclasses.replace(
        table, block=xp.where(owned(position), table.block, -1), position=position
    )
    largest = xp.max(windows.sigma)
    sigma, delta = (
        largest * xp.sqrt(xp.mean((v / largest) ** 2)) for v in (windows.sigma, windows.delta)
    )
    scales = (windows.sigma / sigma)[:, None, None] ** 2
    parts, variances = (
        xp.moveaxis(v, 1, 0) for v in (windows.components, scales * windows.variances)
    )
    whole = [
        faded(v) if isinstance(b, Smooth) else at(v, owner)
        for b, v in zip(blocks, parts, strict=True)
    ]
    errors = [faded(v) for v in variances]
    trend = next((k for k, block in enumerate(blocks) if isinstance(block, Trend)), None)
    for k in (k for k, block in enumerate(blocks) if isinstance(block, Steps)):
        jumps = at(xp.diff(parts[k], axis=1, prepend=parts[k][:, :1]), owner)
        whole[k] = xp.cumsum(jumps)
        if trend is None:
            # Each level is the mean of what the windows make of it.
            level = xp.cumsum(jumps != 0)
            sums = (
                xp.zeros_like(v).at[level].add(v) for v in (faded(parts[k]), xp.ones_like(jumps))
            )
            whole[k] = next(sums)[level] / next(sums)[level]
            continue
        # A window's trend holds the steps before it, which are known only to their own errors.
        whole[trend] += faded(parts[k]) - whole[k]
        is_before = (table.block == k).reshape(1, -1) & (position.reshape(1, -1) < starts[:, None])
        before = xp.sum(xp.where(is_before, (table.std.ravel()[None] / sigma) ** 2, 0), axis=1)
        before = (1 - share) * before[left] + share * before[left + 1]
        errors[k], errors[trend] = errors[k] + before, errors[trend] + before

    coefs = tuple(xp.stack([at(v[:, 0], owner), at(v[:, 1], owner)]) for v in windows.coefs)
    flat = coefs, jax.tree.map(xp.ravel, table)
    rest = xp.any(windows.is_crowded), xp.sum(windows.rounds, dtype=np.int32)
    return Parts(
        xp.stack(whole),
        xp.stack(errors),
        xp.sum(scales * windows.shared, axis=0),
        sigma,
        delta,
        *flat,
        *rest,
    )
