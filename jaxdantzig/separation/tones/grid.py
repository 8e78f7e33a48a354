"""The `Tones` blocks of a dictionary, laid on their common grid of frequencies."""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators import Identity, Operator, Tones
from jaxdantzig.operators.frames.clock import Clock
from jaxdantzig.operators.frames.tones import FINENESS
from jaxdantzig.operators.norms import column_norms
from jaxdantzig.operators.sensing.gaps import measurement_count
from jaxdantzig.solver.blocks import named_blocks
from jaxdantzig.support.arrays import is_concrete
from jaxdantzig.support.vectors import reciprocal, squared

# The bins on either side of a line that show the noise there. More give a steadier level, and
# fewer follow a coloured spectrum more closely.
NEIGHBOURS = 24
# In real data a tone meets its mirror image at 0 and at the highest frequency. Within this many
# bins of them its frequency is ill-determined, and it stays on the grid.
_END_BINS = 0.75
# About the chance that noise alone is reported as a tone. Less would lose more faint tones.
_FALSE_ALARMS = 0.01


class Block(NamedTuple):
    """A `Tones` block, and where its atoms start in the dictionary."""

    name: str
    tones: Tones
    start: int


def tone_blocks(B: Operator) -> list[Block]:
    """The blocks of a dictionary that are `Tones`."""
    named: dict[str, Any] = named_blocks(B)
    starts = itertools.accumulate((block.shape[1] for block in named.values()), initial=0)
    placed = zip(named.items(), starts, strict=False)
    blocks = [
        Block(name, block, at) for (name, block), at in placed if block.traits.kind == "tones"
    ]
    for (name, a, _), (other, b, _) in itertools.pairwise(blocks):
        is_same = a.is_even == b.is_even and (a.is_even or a.rate == b.rate)
        if not is_same or (is_concrete((a, b)) and np.any(a.clock.ticks != b.clock.ticks)):
            raise ValueError(f"The Tones blocks {name!r} and {other!r} differ in their times.")
    return blocks


class Grid:
    """The frequencies of the bands and of their neighbours, which have signs in complex data.

    Attributes:
        numbers: The measurements that a sinusoid's cosine and sine take together.
        values: The independent values of the spectrum: the measurements over `numbers`.
        top: Half the sampling rate in bins, which is infinite for uneven times.
        has_offset: Whether a constant is fitted apart. Otherwise it is a tone like any other.
        cycles: The frequencies, in whole cycles in a period of the atoms.
        bands: For each block, the frequencies of those of its atoms that X measures.
        significance: The evidence that a line needs if it was sought in the bands, by Rice.
        energy: The squared norm of the measured exp(2 pi i f t). Outside the bands, its mean.
        mean: The weighted mean of exp(-2 pi i f t), where an offset is fitted.
        mirror: That of its square, once the mean is taken out, where the data is real.
        duty: The independent values in a bin of the spectrum. Gaps make it less than 1.
    """

    def __init__(self, X: Operator, B: Operator, norms: Array, is_real: bool) -> None:
        blocks = tone_blocks(B)
        self.blocks, self.tones, self.is_real = blocks, blocks[0].tones, is_real
        self.p, self.is_even, self.dtype = self.tones.p, self.tones.is_even, norms.dtype
        self.top = self.p / 2 if self.is_even else np.inf
        self.numbers, self.has_offset = 2 if is_real else 1, is_real or not self.is_even
        self.values = jnp.asarray(measurement_count(X), self.dtype) / self.numbers
        ticks, rest = self.tones.clock
        self.clock = Clock(jnp.asarray(ticks), jnp.asarray(rest, self.dtype))

        highest = max(tones.cosines[-1] for _, tones, _ in blocks)
        last = int(min(highest + FINENESS * NEIGHBOURS, FINENESS * self.top))
        self.cycles = np.arange(0 if is_real else -last, last + 1, dtype=np.int32)
        self.bins = (self.cycles / FINENESS).astype(self.dtype)
        energies = jnp.stack([self._energies(block, norms, last) for block in blocks])
        self.bands, energy = energies > 0, jnp.max(energies, axis=0)
        self.in_band = energy > 0
        width, single = jnp.sum(self.in_band, dtype=self.dtype) / FINENESS, -math.log(_FALSE_ALARMS)
        self.significance = single + jnp.log1p(width * jnp.sqrt(single + jnp.log1p(width)))
        self.energy = jnp.where(
            self.in_band, energy, jnp.sum(energy) * reciprocal(FINENESS * width)
        )
        self.mean, self.mirror, self.duty = self._window(X)

    def _energies(self, block: Block, norms: Array, last: int) -> Array:
        _, tones, start = block
        own = (norms[start : start + tones.shape[1]] * tones.lengths().astype(self.dtype)) ** 2
        runs = tones.cosines, tones.sines
        cosines, sines, _ = jnp.split(own, np.cumsum([len(run) for run in runs]))
        cosines, sines = (
            jnp.pad(part, (run.start, last + 1 - run.stop))
            for part, run in zip((cosines, sines), runs, strict=True)
        )
        both = cosines + sines
        return both if self.is_real else jnp.append(both[:0:-1], both)

    def _window(self, X: Operator) -> tuple[Array, Array, Array]:
        """From the diagonal of X^H X, so it is exact where X only weights or picks samples."""
        weights = column_norms(X, Identity(self.p), self.dtype) ** 2
        cycles = np.concatenate([self.cycles, 2 * self.cycles])
        window = self.tones.spectrum(weights * reciprocal(jnp.sum(weights)), cycles)
        mean, mirror = jnp.split(window, 2)
        is_close = (self.bins > 0) & (self.bins <= NEIGHBOURS / 4)
        duty = FINENESS / jnp.maximum(1 + 2 * jnp.sum(squared(mean), where=is_close), FINENESS)
        return mean * self.has_offset, (mirror - mean**2) * self.is_real, duty

    def spectrum(self, u: Array) -> Array:
        """The products of a signal with exp(2 pi i f t)."""
        if self.is_real:
            return self.tones.spectrum(u.real, self.cycles)
        real, imaginary = self.tones.spectrum(jnp.stack([u.real, u.imag]), self.cycles)
        return real + 1j * imaginary

    def at_ends(self, bins: Any) -> Any:
        """Which frequencies cannot leave the grid."""
        return self.has_offset & ((bins**2 < _END_BINS**2) | (bins > self.top - _END_BINS))

    def near(self, bins: Array, chosen: Array, reach: float) -> Array:
        """Which of the grid's frequencies are within `reach` bins of the chosen ones."""
        steps = np.arange(-int(FINENESS * reach), int(FINENESS * reach) + 1, dtype=np.int32)
        at = self.index(bins[:, None] + (steps[None] / FINENESS).astype(self.dtype))
        at = jnp.where(chosen[:, None], at, len(self.bins))
        return jnp.zeros(len(self.bins), bool).at[at].set(True, mode="drop")

    def widened(self, chosen: Array) -> Array:
        """The chosen frequencies with their main lobes, and with either sign."""
        chosen, padding = chosen if self.is_real else chosen | chosen[::-1], [(FINENESS, FINENESS)]
        return lax.reduce_window(chosen, False, lax.bitwise_or, (2 * FINENESS + 1,), (1,), padding)

    def index(self, bins: Array) -> Array:
        """The places of the nearest frequencies, or the grid's length for those beyond it."""
        at = jnp.round(FINENESS * self.wrapped(bins)).astype(jnp.int32) - self.cycles[0]
        return jnp.where(at < 0, len(self.bins), jnp.minimum(at, len(self.bins)))

    def wrapped(self, bins: Array) -> Array:
        """The frequencies nearest to 0 that give the same samples."""
        return bins - self.p * jnp.round(bins / self.p) if self.is_even else bins
