"""Putting lines into a `Separation`."""

import dataclasses
import functools
from collections import OrderedDict

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.separation.result import Separation, StandardErrors
from jaxdantzig.separation.tones.grid import Grid
from jaxdantzig.separation.tones.lines import Lines
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.vectors import safe_sqrt, squared


def with_lines(
    grid: Grid, parts: Separation, lines: Lines, tones: Array, root: Array
) -> Separation:
    """With each block's row of `tones` added. The lines' covariance is root^T root."""
    components = OrderedDict(parts.components)
    for block, own in zip(grid.blocks, tones, strict=True):
        part = components[block.name]
        components[block.name] = part + own.astype(part.dtype).reshape(part.shape)
    return dataclasses.replace(
        parts,
        components=components,
        signal=functools.reduce(jnp.add, components.values()),
        coef=grid.nearest_atoms(lines, parts.coef),
        std=None
        if parts.std is None
        else _widened(grid, parts.std, lax.stop_gradient(lines), root),
    )


def _widened(grid: Grid, std: StandardErrors, lines: Lines, root: Array) -> StandardErrors:
    """With the lines' errors, by the delta method, as if they were independent of the others."""
    slopes, owners = lines.slopes(grid.clock, grid.is_real), jnp.tile(lines.owner, 3)[None]

    def widened(error: Array, chosen: Array) -> Array:
        variance = squared(matmul(jnp.where(chosen, root, 0), slopes)).sum(axis=0)
        return jnp.sqrt(error**2 + variance.reshape(error.shape))

    components = OrderedDict(std.components)
    for number, block in enumerate(grid.blocks):
        components[block.name] = widened(components[block.name], owners == number)
    a, b, _ = jnp.linalg.norm(root, axis=0).reshape(3, -1)
    errors = lines._replace(values=jnp.stack([a, b, lines.values[2]]))
    coef = grid.nearest_atoms(errors, std.coef * (0 if grid.is_real else 0j))
    coef = jnp.sqrt(std.coef**2 + squared(coef))
    return StandardErrors(components, widened(std.signal, owners >= 0), coef)


def with_frequencies(grid: Grid, parts: Separation, lines: Lines) -> Separation:
    """With the frequencies and amplitudes of each block, rising and filled up."""
    frequencies, amplitudes = OrderedDict(), OrderedDict()
    bins, sizes = grid.wrapped(lines.bins), safe_sqrt(squared(lines.amplitude))
    for number, (name, tones, _) in enumerate(grid.blocks):
        owned = lines.owner == number
        order = jnp.argsort(jnp.where(owned, bins, jnp.inf))[: tones.max_tones]
        frequencies[name] = jnp.where(owned, bins * (tones.rate / grid.p), jnp.nan)[order]
        amplitudes[name] = jnp.where(owned, sizes, 0)[order]
    return dataclasses.replace(parts, frequencies=frequencies, amplitudes=amplitudes)
