"""What the search may fit: places for lines, and the atoms that compete with them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdantzig.operators import Dense, Dictionary, Operator
from jaxdantzig.operators.frames.tones import FINENESS, MAX_TONES
from jaxdantzig.problem.design import Design
from jaxdantzig.separation.tones.grid import NEIGHBOURS, Grid
from jaxdantzig.separation.tones.lines import Lines
from jaxdantzig.separation.tones.periodogram import Periodogram
from jaxdantzig.separation.tones.polish import Data, Point
from jaxdantzig.solver.blocks import named_blocks
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.vectors import largest, reciprocal


def by_name(B: Operator, values: Array) -> dict[str, Array]:
    """A value for each atom, cut into blocks."""
    blocks = named_blocks(B)
    stops = np.cumsum([block.shape[1] for block in blocks.values()])
    return dict(zip(blocks, jnp.split(values, stops[:-1]), strict=True))


def selected(B: Operator, values: Array, names: list[str]) -> Array:
    """The values of these blocks' atoms."""
    return jnp.concatenate([by_name(B, values)[name] for name in names])


def restricted(inputs: Inputs, names: list[str]) -> Inputs:
    """The inputs with only these blocks, in this order, or else with one atom that is 0."""
    if not names:
        zeros = jnp.zeros((inputs.B.shape[0], 1), inputs.y.real.dtype)
        return Inputs(inputs.X, Dictionary(nothing=Dense(zeros)), inputs.y, None, zeros[0])
    B = Dictionary({name: named_blocks(inputs.B)[name] for name in names})
    per_atom = jax.tree.map(lambda values: selected(inputs.B, values, names), inputs[3:])
    return Inputs(inputs.X, B, inputs.y, *per_atom)


class Model:
    """Places for lines, the atoms of the blocks `plain`, and after those the grid's.

    Attributes:
        places: Those of the offset, the drift and the tones, of which not all need be reported.
        others: The design of the plain blocks alone.
        frequency: For each atom, its place in the grid. Other atoms have the one after the last.
        is_held: Whether another block holds constants, and so takes the offset and what is slow.
    """

    def __init__(self, grid: Grid, inputs: Inputs, plain: list[str]) -> None:
        self.grid, blocks = grid, named_blocks(inputs.B).values()
        self.places = 2 + max(sum(block.tones.max_tones for block in grid.blocks), MAX_TONES)
        tones = grid.blocks if grid.is_even else []  # Uneven times have too many atoms to fit.
        if any(band.grid for name in plain for band in named_blocks(inputs.B)[name].traits.bands):
            inputs, plain = _with_polynomials(grid, inputs, plain)
        self.inputs = restricted(inputs, plain + [block.name for block in tones])
        self.design = _design(self.inputs)
        self.others = _design(restricted(inputs, plain)) if plain else None
        cycles = [block.tones.cycles_and_signs()[0] - grid.cycles[0] for block in tones]
        count = self.design.shape[1] - sum(map(len, cycles))
        self.frequency = np.concatenate([np.full(count, len(grid.bins)), *cycles]).astype(np.int32)
        self.is_held = jnp.asarray(False)
        for block in blocks:
            if (constant := block.traits.constant) is not None:
                ones = jnp.ones(grid.p, grid.dtype)  # A transform is not compiled just to ask.
                self.is_held |= block.traits.is_normalised or jnp.any(constant(ones) != 0)

    def data(self, y: Array, g: Array) -> Data:
        """What `polish` needs."""
        return Data(self.design, self.grid.clock, y, g, self.grid.is_real)

    def allowed(self, on_grid: Array) -> Array:
        """The atoms that may be fitted, given the frequencies whose atoms may."""
        return jnp.append(on_grid, True)[self.frequency] & (self.design.norms > 0)

    def last_threshold(self, noise: Array, g: ArrayLike, on_grid: Array) -> Array:
        """Birgé and Massart's for a noise of this variance. It falls as more atoms are in use."""
        grid, atoms = self.grid, jnp.sum(self.allowed(on_grid), dtype=noise.dtype)
        used = jnp.minimum(1 + jnp.sum(g**4), grid.numbers * grid.values)
        return jnp.sqrt(2 * noise * jnp.log(np.e + atoms / used))

    def reweighted(self, u: Array, correlations: Array, threshold: Array, on_grid: Array) -> Array:
        """The next g, by reweighted least squares for a log-sum penalty.

        With m = |u| / threshold, a variance of m + m^2 gives the penalty ln(1 + m). It is rounded,
        so that it stands still as the data moves, as a choice of atoms does.
        """
        size = jnp.maximum(jnp.abs(u), jnp.abs(u + correlations) - threshold)
        if self.inputs.positive is not None:
            size = jnp.where(self.inputs.positive & ((u + correlations).real < 0), 0, size)
        m = jnp.where(self.allowed(on_grid), jnp.round(8 * size * reciprocal(threshold)) / 8, 0)
        return jnp.sqrt(1 - 1 / (1 + m + m**2))

    def first_lines(self, tapered: Periodogram | None) -> Lines:
        """The offset, the drift if a band holds it, and the peaks of y that stand out if tapered.

        A trend leaks over a tone, and the other atoms would take both as they come in.
        """
        grid, count = self.grid, self.places - 2
        at, is_used = jnp.zeros(count, jnp.int32), jnp.zeros(count, bool)
        if tapered is not None:
            power, reach = tapered.power, (4 * FINENESS + 1,)  # Hann's main lobe has four bins.
            is_peak = power >= lax.reduce_window(power, -jnp.inf, lax.max, reach, (1,), "SAME")
            is_peak &= grid.in_band & ~grid.at_ends(grid.bins)
            scores = jnp.where(is_peak & (power > grid.significance * tapered.level()), power, 0)
            at = largest(scores := jnp.pad(scores, (0, count)), count)
            is_used = scores[at] > 0
        at = jnp.append(np.arange(2, dtype=np.int32) - grid.cycles[0], at)
        is_first = jnp.stack([grid.has_offset, grid.is_real & grid.in_band[at[1]]])
        owner = jnp.argmax(grid.bands[:, at], axis=0).astype(jnp.int32)
        owner = jnp.where(jnp.append(is_first, is_used), owner, -1)
        return Lines(jnp.zeros((3, self.places), grid.dtype), at + grid.cycles[0], owner)

    def worth(self, point: Point) -> Array:
        """The independent values of the spectrum that a fit leaves."""
        unknowns = jnp.sum(jnp.diag(point.W) > 0, dtype=self.grid.dtype)
        return jnp.maximum(self.grid.values - unknowns / 2, 0)


def _with_polynomials(grid: Grid, inputs: Inputs, plain: list[str]) -> tuple[Inputs, list[str]]:
    """With a block that stands in for wavelets or windows where they would hold a smooth trend.

    A trend makes so many of those atoms large that they would take any slow tone with it.
    """
    degrees = jnp.arange(1, NEIGHBOURS // 2 + 1, dtype=grid.dtype)
    angle = jnp.arccos(
        jnp.clip(2 * FINENESS * grid.clock.turns(jnp.ones(1, jnp.int32), grid.dtype), -1, 1)
    )
    blocks, atoms = named_blocks(inputs.B), jnp.cos(degrees[:, None] * angle)
    name, norms = max(blocks, key=len) + " trend", jnp.linalg.norm(inputs.X.apply(atoms), axis=1)
    assert inputs.column_norms is not None
    signs = None if inputs.positive is None else jnp.append(inputs.positive, norms < 0)
    B = Dictionary(blocks | {name: Dense(atoms.T)})
    more = Inputs(inputs.X, B, inputs.y, None, jnp.append(inputs.column_norms, norms), signs)
    return more, [*plain, name]


def _design(inputs: Inputs) -> Design:
    assert inputs.column_norms is not None
    return Design(inputs.X, inputs.B, None, inputs.column_norms, reciprocal(inputs.column_norms))
