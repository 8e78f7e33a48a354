"""`separate` with `Tones`: separate, move the tones off the grid, and separate what is left."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.analysis import analysis_blocks
from jaxdantzig.operators.frames.tones import FINENESS
from jaxdantzig.operators.norms import column_norms
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.solution import Status
from jaxdantzig.separation.result import Separation
from jaxdantzig.separation.tones.detection import significance
from jaxdantzig.separation.tones.grid import Grid
from jaxdantzig.separation.tones.lines import Lines
from jaxdantzig.separation.tones.polish import Data, differentiable_lines
from jaxdantzig.separation.tones.report import with_frequencies, with_lines
from jaxdantzig.separation.tones.search import Found, find_lines
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.arrays import real_dtype
from jaxdantzig.support.vectors import choose, reciprocal, safe_sqrt, squared

# Separations in all. The grid's error leaks into the other blocks in the first one, so the lines
# are fitted once more after the second. Each costs a solve.
_ROUNDS = 3
# What has this many times the power that a line needs, and is not one, may go back on the grid. At
# less the block would take more of the others' error; at more it would lose more of its own.
_PLAIN = 4
# It does so within this many bins of a line, which then swells or drifts.
_SKIRT = 2
# It also does so if the residual is this many times sigma, and its spectrum this many times as high
# as in the last bins at either end: a chirp, or a ringing note. At less, noise with a
# resonance would pass for one.
_FAR, _HUMP, _LAST_BINS = 15, 10, 6
# In the first of several rounds the grid's error is noise, of this share of the tones' norm.
# More leaves more faint tones to the second round, and less lets the error pass for a tone.
_GRID_ERROR = 2e-3


class _State(NamedTuple):
    lines: Lines
    root: Array  # root^T root is the Gauss-Newton covariance of the lines' values.
    on_grid: Array  # The atoms of the grid that the next separation may use.
    floor: (
        Array  # The least sigma so far. An estimate rises once the grid no longer fits the noise.
    )


def separate_with_tones(
    separate: Callable[[Inputs], Separation], inputs: Inputs, *, replace: bool
) -> Separation:
    """`separate(inputs)` with the frequencies of its tones.

    With `replace`, the tones at those frequencies also take the place of the grid's atoms.
    """
    whole, real = inputs.unified(), real_dtype(inputs.dtype)
    norms = whole.column_norms
    norms = column_norms(whole.X, whole.B, real) if norms is None else norms
    design = Design(whole.X, whole.B, None, norms, reciprocal(norms))
    fixed = lax.stop_gradient(design)
    grid = Grid(fixed, is_real=not jnp.iscomplexobj(inputs.y) and not inputs.X.is_complex)
    y, offset = whole.y.real if grid.is_real else whole.y, _offset(grid, fixed)
    for block in [] if grid.is_even else grid.blocks[1:]:
        # Traced times cannot be refused, so the solve must fail if they differ.
        y = jnp.where(jnp.all(block.tones.clock.ticks == grid.clock.ticks), y, jnp.nan)

    def round_(state: _State, number: Array) -> tuple[_State, tuple[Separation, Array]]:
        tones = state.lines.signals(grid.clock, len(grid.blocks), grid.is_real)
        rest = y - whole.X.apply(tones.sum(axis=0))
        # A norm of 0 leaves an atom out.
        kept = (grid.owner < 0) | (state.on_grid & ~grid.is_offset) | offset
        parts = separate(whole._replace(y=rest, column_norms=jnp.where(kept, norms, 0)))
        moved = lax.cond(
            number < _ROUNDS - 1,
            lambda: _refined(grid, design, whole.y, parts, state, offset, number == 0, replace),
            lambda: state,
        )
        return moved, (parts, tones)

    lines = Lines.empty(int(grid.room.sum()), real)
    root = jnp.zeros((lines.values.size,) * 2, real)
    blank = _State(lines, root, jnp.ones(len(norms), bool), jnp.full((), jnp.inf, real))
    state, results = lax.scan(round_, blank, jnp.arange(_ROUNDS if replace else 1))
    rounds, tones = results
    first, last = (jax.tree.map(lambda leaf, at=at: leaf[at], rounds) for at in (0, -1))
    if replace:
        # The solve to show is that of the problem as it was put, unless it would misstate the last.
        failed = rounds.solution.status > Status.STOP_RULE
        solution = choose(failed[-1] != failed[0], last.solution, first.solution)
        last = with_lines(grid, last, state.lines, tones[-1], state.root)
        last = dataclasses.replace(last, solution=solution)
    return with_frequencies(grid, last, state.lines)


def _offset(grid: Grid, design: Design) -> Array | np.ndarray:
    """Which atom holds the offset of an uneven series.

    A constant atom of another block comes first, as the user has put it there for this.
    """
    if grid.is_even or (grid.owner == 0).all():
        return grid.is_offset
    constant = design.X.apply(jnp.ones(grid.p, grid.dtype))
    cosines = jnp.abs(design.correlate(constant)) * reciprocal(jnp.linalg.norm(constant))
    is_constant = (grid.owner < 0) & (cosines > 1 - 1e-4)
    return jnp.arange(len(cosines)) == jnp.argmax(2 * is_constant + grid.is_offset)


def _refined(
    grid: Grid,
    design: Design,
    y: Array,
    parts: Separation,
    state: _State,
    offset: Array | np.ndarray,
    is_first: Array,
    is_repeated: bool,
) -> _State:
    """The lines that best go with the other atoms of a separation."""
    u, others = parts.coef * design.norms, (grid.owner < 0) | grid.end_atoms.any(axis=0)
    # Rounding stands in for the noise where there is none.
    tol = lax.stop_gradient(4 * jnp.finfo(y.dtype).eps * jnp.linalg.norm(y))
    error = _GRID_ERROR * jnp.linalg.norm(lax.stop_gradient(jnp.where(others | offset, 0, u)))
    sigma = jnp.maximum(parts.sigma, jnp.where(is_first & is_repeated, error, 0))
    sigma = jnp.maximum(sigma, tol)
    for block, start in analysis_blocks(design.B):
        # Its atoms are the samples, and would take any line if they were fitted again.
        y -= design.X.apply(parts.coef[start : start + block.shape[1]])
        others[start : start + block.shape[1]] = False

    variances = jnp.where(others, squared(u), 0)
    g = jnp.where(offset, 1, safe_sqrt(variances * reciprocal(variances + sigma**2)))
    data = Data(design, grid.clock, y, g, grid.is_real)
    fixed, lines, sigma, floor = lax.stop_gradient((data, state.lines, sigma, parts.sigma))
    # At first the grid has taken part of what the other blocks hold, which would pass for lines.
    is_early = is_first & is_repeated & (grid.owner < 0).any()
    margin = jnp.where(is_early, _PLAIN, 1).astype(grid.dtype)
    found = find_lines(grid, fixed, lines, sigma, tol, is_first, margin)
    floor = jnp.maximum(jnp.minimum(floor, state.floor), tol)
    ends = jnp.any(grid.end_atoms & found.ends[:, None], axis=0)
    lines = differentiable_lines(data, found.fit.lines, found.fit.v)
    # Each part of a complex measurement has half of the noise's variance.
    variances = jnp.where(lines.used, found.noise * grid.numbers / 2, 0)
    root = found.fit.W * jnp.tile(jnp.sqrt(variances), 3)[None]
    return _State(lines, root, _leftover(grid, found, sigma, floor) | ends, floor)


def _leftover(grid: Grid, found: Found, sigma: Array, floor: Array) -> Array:
    """The atoms for what is neither a line nor noise. Elsewhere the grid would only fit noise."""
    lines, (_, power, level, logs), least = found.fit.lines, found.left, significance(grid)
    sides = jnp.append(logs[: FINENESS * _LAST_BINS], logs[-FINENESS * _LAST_BINS :])
    is_hump = jnp.max(logs) > jnp.max(sides) + math.log(_HUMP)
    is_hump &= found.variance > (_FAR * floor) ** 2
    # Where there are many lines there may be more, which have no place or hide each other.
    is_tonal = jnp.any(2 * grid.counts(lines) >= grid.room) & (power > least / 2 * level)
    is_plain = (is_tonal | grid.near(grid.bins, lines, _SKIRT)) & (
        power > _PLAIN * least * sigma**2
    )
    zone = jnp.where(is_hump, power > least * floor**2, is_plain)
    zone, reach = zone if grid.is_real else zone | zone[::-1], FINENESS // 2
    zone = lax.reduce_window(zone, False, lax.bitwise_or, (2 * reach + 1,), (1,), [(reach, reach)])
    return zone[grid.place]
