"""The `Tones` blocks of a dictionary, laid on their common grid of frequencies."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators import Operator, Tones
from jaxdantzig.operators.frames.tones import FINENESS
from jaxdantzig.separation.tones.lines import Lines
from jaxdantzig.solver.blocks import named_blocks

# In real data a tone meets its mirror image at 0 and at the highest frequency. Within this many
# bins of them its frequency is ill-determined, and it stays on the grid.
_END_BINS = 0.75
# A line may end this many bins outside its band, so that one at the edge is not lost to noise.
_BAND_SLACK = 0.5
# Lines closer than this many bins cancel each other to mimic one that swells or fades.
_LEAST_DISTANCE = 0.3


class Block(NamedTuple):
    """A `Tones` block, and where its atoms start in the dictionary."""

    name: str
    tones: Tones
    start: int

    def on_grid(self, values: Array) -> Array:
        """For each frequency, the sum of its cosine's and its sine's entries in `values`."""
        total, start = jnp.zeros(self.tones.period // 2 + 1, values.dtype), self.start
        for run in (self.tones.cosines, self.tones.sines):
            total += jnp.pad(values[start : start + len(run)], (run.start, len(total) - run.stop))
            start += len(run)
        return total


def tone_blocks(B: Operator) -> list[Block]:
    """The blocks of a dictionary that are `Tones`."""
    named = named_blocks(B)
    starts = itertools.accumulate((block.shape[1] for block in named.values()), initial=0)
    placed = zip(named.items(), starts, strict=False)
    return [Block(name, block, at) for (name, block), at in placed if isinstance(block, Tones)]


class Grid:
    """The frequencies from 0 to half the rate. A "zone" is a boolean for each of them."""

    def __init__(self, B: Operator, is_real: bool) -> None:
        self.blocks = tone_blocks(B)
        self.p, self.q = B.shape
        self.is_real = is_real
        self.size = FINENESS * self.p // 2 + 1
        self.room = np.array([block.tones.max_tones for block in self.blocks], np.int32)

    def bins(self, like: Array) -> Array:
        """The frequencies in bins, at the precision of `like`."""
        return jnp.arange(self.size, dtype=like.dtype) / FINENESS

    def at_ends(self, bins: Array) -> Array:
        """Which frequencies cannot leave the grid."""
        return self.is_real & ((bins < _END_BINS) | (bins > self.p / 2 - _END_BINS))

    def near(self, lines: Lines, reach: float) -> Array:
        """The zone within `reach` bins of a line."""
        distance = jnp.abs(self.bins(lines.gain)[None] - jnp.abs(lines.bins(self.p))[:, None])
        return jnp.any(lines.used[:, None] & (distance <= reach), axis=0)

    def atoms_in(self, zone: Array) -> Array:
        """For each atom, whether it is in the zone, or in another kind of block."""
        inside = jnp.ones(self.q, bool)
        for _, tones, start in self.blocks:
            parts = [zone[run.start : run.stop] for run in (tones.cosines, tones.sines)]
            inside = lax.dynamic_update_slice(inside, jnp.concatenate(parts), (start,))
        return inside

    def lengths(self, like: Array) -> Array:
        """For each atom, the norm of its sinusoid at amplitude 1; 0 in other kinds of block."""
        lengths = np.zeros(self.q, like.dtype)
        for _, tones, start in self.blocks:
            lengths[start : start + tones.shape[1]] = tones.lengths()
        return jnp.asarray(lengths)

    def has_room(self, lines: Lines) -> Array:
        """For each block, whether it may have another line."""
        owned = lines.owner[None] == jnp.arange(len(self.blocks), dtype=jnp.int32)[:, None]
        return jnp.sum(owned, axis=1, dtype=jnp.int32) < self.room

    def strayed(self, lines: Lines) -> Array:
        """Which lines have left their band, or have run into a stronger one."""
        bins = lines.bins(self.p)
        bands = [np.multiply(tones.band, self.p / tones.rate) for _, tones, _ in self.blocks]
        low, high = jnp.asarray(np.array(bands), bins.dtype)[lines.owner].T
        size = bins if self.is_real else jnp.abs(bins)
        inside = (size >= low - _BAND_SLACK) & (size <= high + _BAND_SLACK) & ~self.at_ends(bins)
        strength = jnp.abs(lines.amplitude)
        others = strength[None] > strength[:, None]
        crowded = jnp.any(
            others & (self.apart(bins[:, None], bins[None]) < _LEAST_DISTANCE), axis=1
        )
        return lines.used & (~inside | crowded)

    def wrapped(self, bins: Array) -> Array:
        """The frequencies from -p/2 to p/2 that give the same samples."""
        return bins - self.p * jnp.round(bins / self.p)

    def apart(self, a: Array, b: Array) -> Array:
        """The distance in bins between frequencies."""
        return jnp.abs(self.wrapped(a - b))

    def nearest_atoms(self, lines: Lines, coef: Array) -> Array:
        """`coef`, with each line added to the cosine and the sine nearest to it."""
        bins, amplitude = self.wrapped(lines.bins(self.p)), lines.amplitude
        cycles = jnp.round(FINENESS * jnp.abs(bins)).astype(jnp.int32)
        pair = amplitude, amplitude * lax.complex(0 * bins, jnp.sign(bins))
        added = jnp.zeros_like(coef)
        for number, (_, tones, start) in enumerate(self.blocks):
            for run, part in zip((tones.cosines, tones.sines), pair, strict=True):
                if run:
                    at = start + jnp.clip(cycles - run.start, 0, len(run) - 1)
                    part = jnp.where(lines.owner == number, part.real if self.is_real else part, 0)
                    added = added.at[at].add(part.astype(coef.dtype))
                start += len(run)
        return coef + added * self.lengths(bins).astype(coef.dtype)
