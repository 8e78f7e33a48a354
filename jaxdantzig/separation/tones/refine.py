"""`separate` with `Tones`: separate, move the tones off the grid, and separate what is left."""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators.frames.tones import FINENESS
from jaxdantzig.operators.norms import column_norms
from jaxdantzig.problem.design import Design
from jaxdantzig.separation.result import Separation
from jaxdantzig.separation.tones.grid import Grid
from jaxdantzig.separation.tones.lines import Lines
from jaxdantzig.separation.tones.polish import Data, differentiable_lines
from jaxdantzig.separation.tones.search import Found, add_lines, by_sign, settle, significance
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.arrays import real_dtype
from jaxdantzig.support.vectors import choose, reciprocal, safe_sqrt, squared

# Separations in all. The grid's misfit leaks into the other blocks in the first one, so the lines
# are fitted once more after the second. Each costs a solve.
_ROUNDS = 3
# What exceeds the threshold of a line this many times, and is not one, goes back on the grid. At
# less the block would take more of the others' misfit; at more it would lose more of its own.
_PLAIN = 2
# In the first of several rounds the grid's misfit is noise, of this share of the tones' norm.
# More leaves more faint tones to the second round, and less lets the misfit pass for a tone.
_MISFIT = 2e-3


def separate_with_tones(
    separate: Callable[[Inputs], Separation], inputs: Inputs, *, replace: bool
) -> Separation:
    """`separate(inputs)` with the frequencies of its tones.

    With `replace`, the tones at those frequencies also take the place of the grid's atoms.
    """
    X, B, dtype = inputs.X, inputs.B, inputs.dtype
    grid = Grid(B, is_real=not jnp.iscomplexobj(inputs.y) and not X.is_complex)
    whole, real = inputs.unified(), real_dtype(dtype)
    norms = whole.column_norms
    norms = column_norms(whole.X, whole.B, dtype) if norms is None else norms
    design = Design(whole.X, whole.B, None, norms, reciprocal(norms))
    y = whole.y.real if grid.is_real else whole.y

    def round_(carry: tuple[Found, Array], number: Array) -> tuple[tuple[Found, Array], Separation]:
        found, chosen = carry
        rest = y - whole.X.apply(found.lines.signal(grid.p, grid.is_real))
        # A norm of 0 leaves an atom out.
        kept = grid.atoms_in(_left_on_grid(grid, found) | (number == 0))
        parts = separate(whole._replace(y=rest, column_norms=jnp.where(kept, norms, 0)))
        chosen |= jnp.stack([_widened(b.on_grid(jnp.abs(parts.coef)) > 0) for b in grid.blocks])
        moved = lax.cond(
            number < _ROUNDS - 1,
            lambda: _refined(grid, design, whole.y, parts, found, chosen, number == 0, replace),
            lambda: found,
        )
        return (moved, chosen), parts

    blank = Found(Lines.empty(int(grid.room.sum()), real), jnp.zeros(grid.size, bool))
    ((lines, _), _), rounds = lax.scan(
        round_,
        (blank, jnp.zeros((len(grid.blocks), grid.size), bool)),
        jnp.arange(_ROUNDS if replace else 1),
    )
    first, last = (jax.tree.map(lambda leaf, at=at: leaf[at], rounds) for at in (0, -1))
    if replace:
        # The solve to show is that of the problem as it was put, unless a later one failed.
        solution = choose(last.ok | ~first.ok, first.solution, last.solution)
        last = dataclasses.replace(_with_lines(grid, last, lines), solution=solution)
    return _with_report(grid, last, lines)


def _widened(zone: Array) -> Array:
    """The zone and half a bin around it."""
    reach = FINENESS // 2
    return lax.reduce_window(zone, False, lax.bitwise_or, (2 * reach + 1,), (1,), [(reach, reach)])


def _left_on_grid(grid: Grid, found: Found) -> Array:
    """The zone that lines cannot take over. Elsewhere the grid would only fit noise."""
    is_full = ~jnp.all(grid.has_room(found.lines))
    return found.unsteady | grid.at_ends(grid.bins(found.lines.gain)) | is_full


def _refined(
    grid: Grid,
    design: Design,
    y: Array,
    parts: Separation,
    found: Found,
    chosen: Array,
    is_first: Array,
    is_repeated: bool,
) -> Found:
    """The lines that best go with the other atoms of a separation."""
    u, eps = parts.coef * design.norms, jnp.finfo(y.dtype).eps
    # Rounding stands in for the noise where there is none.
    tol = lax.stop_gradient(eps**0.75 * jnp.linalg.norm(y))
    in_tones = ~grid.atoms_in(jnp.zeros(grid.size, bool))
    misfit = _MISFIT * jnp.linalg.norm(lax.stop_gradient(jnp.where(in_tones, u, 0)))
    sigma = jnp.maximum(parts.sigma, jnp.where(is_first & is_repeated, misfit, 0))
    sigma = jnp.maximum(sigma, tol)
    fixed, fixed_y, fixed_u, fixed_sigma, found = lax.stop_gradient((design, y, u, sigma, found))

    squares = (fixed.norms * grid.lengths(tol)) ** 2
    energies = functools.reduce(jnp.maximum, (block.on_grid(squares) for block in grid.blocks))
    # A real line is the mean of a complex one and its conjugate.
    gains = safe_sqrt(energies / 2 if grid.is_real else energies)
    stays = grid.atoms_in(grid.at_ends(grid.bins(tol)))
    tones = fixed_y - fixed.measure(jnp.where(stays, fixed_u, 0))
    alone = Data(fixed.X, tones, None, squares[:0], grid.is_real)
    found = add_lines(grid, alone, found, chosen, gains, fixed_sigma)

    others = grid.atoms_in(_left_on_grid(grid, found) & ~grid.near(found.lines, 1))
    variances = jnp.where(others, squared(u), 0)
    g = safe_sqrt(variances * reciprocal(variances + sigma**2))
    data = Data(design.X, y, design, g, grid.is_real)
    lines, v, left = settle(grid, lax.stop_gradient(data), found.lines, fixed_sigma, tol)
    # Once the other blocks have had their turn, the grid takes back what is plainly left over.
    excess = jnp.max(jnp.abs(by_sign(grid, left)), axis=0) * reciprocal(gains)
    leftover = (excess > _PLAIN * significance(grid.p) * fixed_sigma) & ~is_first
    return Found(differentiable_lines(data, lines, v), found.unsteady | _widened(leftover))


def _with_lines(grid: Grid, parts: Separation, lines: Lines) -> Separation:
    components = OrderedDict(parts.components)
    for number, block in enumerate(grid.blocks):
        part = components[block.name]
        tones = lines.only(lines.owner == number).signal(grid.p, grid.is_real)
        components[block.name] = part + tones.astype(part.dtype).reshape(part.shape)
    return dataclasses.replace(
        parts,
        components=components,
        signal=functools.reduce(jnp.add, components.values()),
        coef=grid.nearest_atoms(lines, parts.coef),
    )


def _with_report(grid: Grid, parts: Separation, lines: Lines) -> Separation:
    frequencies, amplitudes = OrderedDict(), OrderedDict()
    bins, sizes = grid.wrapped(lines.bins(grid.p)), safe_sqrt(squared(lines.amplitude))
    for number, (name, tones, _) in enumerate(grid.blocks):
        owned = lines.owner == number
        order = jnp.argsort(jnp.where(owned, bins, jnp.inf))[: tones.max_tones]
        frequencies[name] = jnp.where(owned, bins * (tones.rate / grid.p), jnp.nan)[order]
        amplitudes[name] = jnp.where(owned, sizes, 0)[order]
    return dataclasses.replace(parts, frequencies=frequencies, amplitudes=amplitudes)
