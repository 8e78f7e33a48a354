"""The `Tones` blocks of a dictionary, laid on their common grid of frequencies."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators import Identity, Operator, Tones
from jaxdantzig.operators.frames.clock import Clock
from jaxdantzig.operators.frames.tones import FINENESS, UnevenTones
from jaxdantzig.operators.norms import column_norms
from jaxdantzig.operators.sensing.gaps import measurement_count
from jaxdantzig.problem.design import Design
from jaxdantzig.separation.tones.lines import Lines
from jaxdantzig.solver.blocks import named_blocks
from jaxdantzig.support.arrays import is_concrete
from jaxdantzig.support.vectors import reciprocal, squared

# The bins on either side of a line that show the noise there. More give a steadier level, and
# fewer follow a coloured spectrum more closely.
NEIGHBOURS = 24
# In real data a tone meets its mirror image at 0 and at the highest frequency. Within this many
# bins of them its frequency is ill-determined, and it stays on the grid.
_END_BINS = 0.75
# A line may end this many bins outside its band, so that one at the edge is not lost to noise.
_BAND_SLACK = 0.5
# Lines closer than this many bins cancel each other to mimic one that swells or fades.
_LEAST_DISTANCE = 0.3
# Gaps tie the spectrum's values together, which is counted within this many bins.
_GAP_BINS = 6


class Block(NamedTuple):
    """A `Tones` block, and where its atoms start in the dictionary."""

    name: str
    tones: Tones
    start: int


def tone_blocks(B: Operator) -> list[Block]:
    """The blocks of a dictionary that are `Tones`."""
    named = named_blocks(B)
    starts = itertools.accumulate((block.shape[1] for block in named.values()), initial=0)
    placed = zip(named.items(), starts, strict=False)
    blocks = [Block(name, block, at) for (name, block), at in placed if isinstance(block, Tones)]
    for (name, a, _), (other, b, _) in itertools.pairwise(blocks):
        if isinstance(a, UnevenTones) or isinstance(b, UnevenTones):
            is_same = type(a) is type(b) and a.rate == b.rate
            if is_same and is_concrete((a, b)):
                is_same = np.array_equal(a.clock.ticks, b.clock.ticks)
            if not is_same:
                raise ValueError(f"The Tones blocks {name!r} and {other!r} differ in their times.")
    return blocks


class Grid:
    """The frequencies of the bands and of their neighbours, which have signs in complex data.

    Attributes:
        numbers: The measurements that a sinusoid's cosine and sine take together.
        values: The independent values of the spectrum: the measurements over `numbers`.
        top: Half the sampling rate in bins, which is infinite for uneven times.
        cycles: The frequencies, in whole cycles in a period of the atoms.
        bands: For each block, which frequencies are those of its atoms.
        owner: For each atom, the number of its block, or -1 in another kind of block.
        place: For each atom, the index of its frequency.
        lengths: For each atom, the norm of its sinusoid at amplitude 1; 0 in other blocks.
        is_offset: Which atoms are the constant ones of uneven times.
        end_atoms: Two rows: the atoms that stay on the grid near 0, and near half the rate.
        energy: The squared norm of the measured exp(2 pi i f t), or 0 outside the bands.
        mean: The weighted mean of exp(-2 pi i f t), where an offset is fitted.
        mirror: That of its square, once the mean is taken out, where the data is real.
        duty: The independent values in a bin of the spectrum. Long gaps make it less than 1.
    """

    mean: Array | float
    mirror: Array | float
    duty: Array | float

    def __init__(self, design: Design, is_real: bool) -> None:
        self.blocks, self.is_real, self.dtype = tone_blocks(design.B), is_real, design.norms.dtype
        self.tones, self.p = self.blocks[0].tones, design.B.shape[0]
        self.is_even = not isinstance(self.tones, UnevenTones)
        self.top = self.p / 2 if self.is_even else np.inf
        self.numbers = 2 if is_real else 1
        self.values = jnp.asarray(measurement_count(design.X), self.dtype) / self.numbers
        ticks, rest = self.tones.clock
        self.clock = Clock(jnp.asarray(ticks), jnp.asarray(rest, self.dtype))
        self.room = np.array([tones.max_tones for _, tones, _ in self.blocks], np.int32)

        runs, margin = [tones.cosines for _, tones, _ in self.blocks], FINENESS * NEIGHBOURS
        last = int(min(max(run[-1] for run in runs) + margin, FINENESS * self.top))
        first = max(min(run[0] for run in runs) - margin, 0) if is_real else -last
        self.cycles = np.arange(first, last + 1, dtype=np.int32)
        self.bins, sizes = (self.cycles / FINENESS).astype(self.dtype), np.abs(self.cycles)
        self.bands = np.array([(run[0] <= sizes) & (sizes <= run[-1]) for run in runs])
        self._place_atoms(design)
        self._weigh_samples(design.X)

    def _place_atoms(self, design: Design) -> None:
        q = design.B.shape[1]
        self.owner, self.lengths = np.full(q, -1, np.int32), np.zeros(q, self.dtype)
        cycles = np.zeros(q, np.int32)
        for number, (_, tones, start) in enumerate(self.blocks):
            atoms = slice(start, start + tones.shape[1])
            self.owner[atoms], self.lengths[atoms] = number, tones.lengths()
            cycles[atoms] = tones.cycles_and_signs()[0]
        self.place, bins = np.maximum(cycles - self.cycles[0], 0), cycles / FINENESS
        self.is_offset = (self.owner >= 0) & (cycles == 0) & (not self.is_even)
        stays = (self.owner >= 0) & self.at_ends(bins) & ~self.is_offset
        self.end_atoms = np.stack([stays & (bins < self.top / 2), stays & (bins >= self.top / 2)])

        sharing = np.maximum(self.bands.sum(axis=0), 1)[self.place]
        factors = (self.lengths**2 * ~self.is_offset / sharing).astype(self.dtype)
        energy = (
            jnp.zeros(len(self.cycles), self.dtype).at[self.place].add(design.norms**2 * factors)
        )
        self.energy = energy if self.is_real else jnp.maximum(energy, energy[::-1])

    def _weigh_samples(self, X: Operator) -> None:
        """From the diagonal of X^H X, so it is exact where X only weights or picks samples."""
        self.mean, self.mirror, self.duty = 0.0, 0.0, 1.0
        if self.is_even and isinstance(X, Identity):
            return
        weights = column_norms(X, Identity(self.p), self.dtype) ** 2
        reach = min(FINENESS * _GAP_BINS, 2 * self.p - 1)
        cycles = np.concatenate([self.cycles, 2 * self.cycles, np.arange(-reach, reach + 1)])
        window = self.tones.spectrum(weights * reciprocal(jnp.sum(weights)), cycles)
        mean, mirror, leaks = jnp.split(window, [len(self.cycles), 2 * len(self.cycles)])
        self.duty = FINENESS / jnp.maximum(jnp.sum(squared(leaks)), FINENESS)
        if not self.is_even:
            self.mean, self.mirror = mean, (mirror - mean**2) * self.is_real

    def spectrum(self, u: Array) -> Array:
        """The products of a signal with exp(2 pi i f t)."""
        if not jnp.iscomplexobj(u):
            return self.tones.spectrum(u, self.cycles)
        real, imaginary = self.tones.spectrum(jnp.stack([u.real, u.imag]), self.cycles)
        return real + 1j * imaginary

    def at_ends(self, bins: Array | np.ndarray) -> Array | np.ndarray:
        """Which frequencies cannot leave the grid."""
        has_mirror = self.is_real or not self.is_even
        return has_mirror & ((bins**2 < _END_BINS**2) | (bins > self.top - _END_BINS))

    def near(self, bins: Array | np.ndarray, lines: Lines, reach: float) -> Array:
        """Which frequencies are within `reach` bins of a line."""
        distance = jnp.abs(self.wrapped(bins.reshape(-1, 1) - lines.bins[None]))
        return jnp.any(lines.used[None] & (distance < reach), axis=1).reshape(bins.shape)

    def counts(self, lines: Lines) -> Array:
        """The number of lines in each block."""
        owned = lines.owner[None] == np.arange(len(self.blocks), dtype=np.int32)[:, None]
        return jnp.sum(owned, axis=1, dtype=jnp.int32)

    def strayed(self, lines: Lines) -> Array:
        """Which lines have left their band, or have run into a stronger one."""
        bins = self.wrapped(lines.bins)
        bands = [np.multiply(tones.band, self.p / tones.rate) for _, tones, _ in self.blocks]
        low, high = jnp.asarray(np.array(bands), bins.dtype)[lines.owner].T
        size = lines.bins if self.is_real else jnp.abs(bins)
        inside = (size >= low - _BAND_SLACK) & (size <= high + _BAND_SLACK) & ~self.at_ends(size)
        strength, distance = jnp.abs(lines.amplitude), self.wrapped(bins[:, None] - bins[None])
        others = strength[None] > strength[:, None]
        crowded = jnp.any(others & (jnp.abs(distance) < _LEAST_DISTANCE), axis=1)
        return lines.used & (~inside | crowded)

    def wrapped(self, bins: Array) -> Array:
        """The frequencies nearest to 0 that give the same samples."""
        return bins - self.p * jnp.round(bins / self.p) if self.is_even else bins

    def nearest_atoms(self, lines: Lines, coef: Array) -> Array:
        """`coef`, with each line added to the cosine and the sine nearest to it."""
        bins, amplitude = self.wrapped(lines.bins), lines.amplitude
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
        return coef + added * self.lengths.astype(coef.dtype)
