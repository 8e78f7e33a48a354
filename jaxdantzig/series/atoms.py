"""The atoms that may be events: their columns, and the choice of those that are worth a test.

All the blocks' atoms are numbered in a row. A complex atom counts as two real ones.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators import Identity, Operator
from jaxdantzig.series import peaks
from jaxdantzig.series.blocks import Peaks, Smooth, Steps
from jaxdantzig.series.model import Data, Model
from jaxdantzig.series.noise import is_sampled
from jaxdantzig.series.peaks import Forms
from jaxdantzig.support.vectors import pad

# A spike's threshold is this much higher. Each is a test of its own, where neighbouring steps share
# one, and no average thins the tails of real noise for it. Less finds fainter ones, and more false.
_SPIKE_WEIGHT = 1.06


class Atoms(NamedTuple):
    """Some atoms by their numbers, or -1 for an empty place. Peaks have left their grid."""

    number: Array
    forms: Forms | None = None


class Span(NamedTuple):
    """A block that has events, its place among the blocks, and the numbers of its atoms."""

    block: Any
    place: int
    start: int
    stop: int

    def holds(self, number: Any) -> Any:
        return (self.start <= number) & (number < self.stop)


def spans(blocks: tuple[Operator, ...]) -> list[Span]:
    """Those of the blocks that are not smooth."""
    found = [(b, k) for k, b in enumerate(blocks) if not isinstance(b, Smooth)]
    stops = [0, *itertools.accumulate(b.shape[1] * (1 + b.is_complex) for b, _ in found)]
    return [Span(b, k, stops[i], stops[i + 1]) for i, (b, k) in enumerate(found)]


def peak_spans(blocks: tuple[Operator, ...]) -> list[Span]:
    return [span for span in spans(blocks) if isinstance(span.block, Peaks)]


def is_in(some: list[Span], number: Array) -> Array:
    """Whether each atom belongs to one of these blocks."""
    return jnp.any(jnp.stack([number < -1, *(span.holds(number) for span in some)]), axis=0)


def on_grid(model: Model, number: Array) -> Atoms:
    """The atoms of these numbers."""
    if not peak_spans(model.blocks):
        return Atoms(number)
    dtype = model.modes.shapes.dtype
    centre, width = jnp.zeros(number.shape, dtype), jnp.ones(number.shape, dtype)
    for span in peak_spans(model.blocks):
        rung, sample = jnp.divmod(number - span.start, span.block.p)
        ladder = jnp.asarray(span.block.ladder, dtype)
        centre = jnp.where(span.holds(number), sample.astype(dtype), centre)
        width = jnp.where(span.holds(number), ladder[rung.clip(0, len(ladder) - 1)], width)
    return Atoms(number, Forms.gaussian(centre, width))


def shapes(model: Model, atoms: Atoms, tangents: bool = False) -> Array:
    """The atoms as signals. With `tangents`, the derivatives of the peaks follow."""
    dtype, whole = model.modes.shapes.dtype, model.modes.shapes.shape[1]
    rows, t = (
        jnp.zeros((len(atoms.number), whole), dtype),
        jnp.arange(model.blocks[0].shape[0])[None],
    )

    def placed(own: Array, first: int = 0) -> Array:
        return pad(own, -1, first, whole - first - own.shape[-1])

    for span in spans(model.blocks):
        block, index = span.block, (atoms.number - span.start)[:, None]
        if isinstance(block, Peaks):
            continue
        if isinstance(block, Steps | Identity):
            own = (t >= index if isinstance(block, Steps) else t == index).astype(dtype)
        else:
            units = (jnp.arange(span.stop - span.start)[None] == index).astype(dtype)
            own = block.apply(as_coefficients(block, units)).real.astype(dtype)
        rows = jnp.where(
            span.holds(atoms.number)[:, None], placed(own, model.firsts[span.place]), rows
        )
    if atoms.forms is None:
        return rows
    some = peak_spans(model.blocks)
    is_peak = is_in(some, atoms.number)[:, None]
    if not tangents:  # These are still on the grid.
        x = (t.astype(dtype) - atoms.forms.centre[:, None]) / atoms.forms.width[:, None]
        return rows + placed(jnp.where(is_peak & (jnp.abs(x) < 8), jnp.exp(-0.5 * x**2), 0))
    bells = jnp.where(
        is_peak[None], placed(peaks.columns([span.block for span in some], atoms.forms)), 0
    )
    return jnp.concatenate([rows + bells[0], *bells[1:]])


def as_coefficients(block: Operator, v: Array) -> Array:
    """A block's coefficients from those of its real atoms."""
    return lax.complex(*jnp.split(v, 2, axis=-1)) if block.is_complex else v


class Rules(NamedTuple):
    """For each atom: the factor of its threshold, infinite if it is barred, and its sign."""

    weights: Array
    positive: Array


def rules(model: Model, data: Data, seen: Array) -> Rules:
    """What the user has asked of the atoms, and what their blocks do."""
    starts = np.cumsum([0, *(block.shape[1] for block in model.blocks)])
    has_spikes = any(block.traits.kind == "spikes" for block in model.blocks)
    weights, positive = [jnp.ones(0, seen.dtype)], [jnp.ones(0, bool)]
    for block, place, *_ in spans(model.blocks):
        own, q = slice(starts[place], starts[place + 1]), block.shape[1]
        weight = jnp.ones(q, seen.dtype) if data.weights is None else data.weights[own]
        weight *= _SPIKE_WEIGHT if block.traits.kind == "spikes" else 1
        allowed = jnp.ones(q, bool) if data.is_allowed is None else data.is_allowed[own]
        if isinstance(block, Steps) and is_sampled(data.X):
            # A step starts at a measurement. With only one on either side it is a spike.
            before = jnp.cumsum(seen) - seen
            allowed &= (seen > 0) & (jnp.minimum(before, jnp.sum(seen) - before) > has_spikes)
        sign = jnp.zeros(q, bool) if data.positive is None else data.positive[own]
        weights += [jnp.where(allowed, weight, jnp.inf)] * (1 + block.is_complex)
        positive += [sign | isinstance(block, Peaks)] * (1 + block.is_complex)
    return Rules(jnp.concatenate(weights), jnp.concatenate(positive))


def respelled(model: Model, known: Rules, number: Array, sizes: Array) -> Array:
    """Atoms with the same span, in which one that is not needed can be seen to be small.

    A spike is the difference of two steps. So a step that is a sample off, with a spike to mend it,
    becomes the right step and a spike, and two opposite steps in a row become a spike and a step.
    """
    some = spans(model.blocks)
    for steps, spikes in itertools.product(some, some):
        if not (isinstance(steps.block, Steps) and isinstance(spikes.block, Identity)):
            continue
        is_step, at = steps.holds(number), number - steps.start
        a, b = sizes[:, None], sizes[None]
        lag = jnp.where(spikes.holds(number), number - spikes.start, -2)[None] - at[:, None]
        is_early = jnp.any((lag == 0) & (jnp.abs(a + b) < jnp.abs(b) / 2), axis=1)
        is_late = jnp.any((lag == -1) & (jnp.abs(a - b) < jnp.abs(b) / 2), axis=1)
        is_undone = (
            is_step[None] & (at[None] == at[:, None] + 1) & (jnp.abs(a + b) < jnp.abs(a) / 2)
        )
        other = jnp.where(
            jnp.any(is_undone, axis=1), spikes.start + at, number + is_early - is_late
        )
        is_new = jnp.all(other[:, None] != number[None], axis=1)
        number = jnp.where(is_step & is_new & jnp.isfinite(known.weights[other]), other, number)
    return number


def screened(model: Model, known: Rules, vectors: Array, count: int) -> Atoms:
    """From each of `count` groups of each block's atoms, the one that seems to explain the most.

    The first of `vectors` is the weighted residual, and the others are probes with its covariance.
    """
    numbers = []
    for block, place, start, stop in spans(model.blocks):
        products = block.apply_adjoint(vectors[:, model.firsts[place] :][:, : block.shape[0]])
        if block.is_complex:
            products = jnp.concatenate([products.real, products.imag], axis=-1)
        pull, energy = products[0], jnp.sum(products[1:] ** 2, axis=0)
        pull = jnp.where(known.positive[start:stop], pull, jnp.abs(pull))
        weights = jnp.maximum(known.weights[start:stop], 0.1)
        scores = jnp.where(energy > 0, pull * lax.rsqrt(energy) / weights, 0)
        numbers.append(start + _best_of_groups(block, scores, count))
    return on_grid(model, jnp.concatenate(numbers).astype(jnp.int32))


def _best_of_groups(block: Operator, scores: Array, count: int) -> Array:
    """Neighbouring steps or peaks are alike, so they share a group. Other atoms take turns."""
    if not isinstance(block, Steps | Peaks):
        size = math.ceil(len(scores) / count)
        groups = pad(scores, 0, 0, size * count - len(scores)).reshape(size, count)
        return jnp.minimum(jnp.argmax(groups, axis=0) * count + jnp.arange(count), len(scores) - 1)
    p, size = block.p, math.ceil(block.p / count)
    groups = pad(scores.reshape(-1, p), 1, 0, size * count - p).reshape(-1, count, size)
    rung, sample = jnp.divmod(jnp.argmax(groups.swapaxes(0, 1).reshape(count, -1), axis=1), size)
    return rung * p + jnp.minimum(sample + size * jnp.arange(count), p - 1)
