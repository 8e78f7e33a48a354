"""Putting tones into a `Separation`."""

import dataclasses
import functools
from collections import OrderedDict
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.frames.tones import FINENESS
from jaxdantzig.problem.solution import Solution, Status
from jaxdantzig.separation.findings import Finding, with_findings
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.refit.thresholds import universal_factor
from jaxdantzig.separation.result import Separation, StandardErrors, block_sizes
from jaxdantzig.separation.soundness import large_residual
from jaxdantzig.separation.tones.grid import Grid
from jaxdantzig.separation.tones.lines import Lines
from jaxdantzig.separation.tones.model import Model, by_name
from jaxdantzig.separation.tones.polish import differentiable
from jaxdantzig.separation.tones.search import Found
from jaxdantzig.solver.blocks import named_blocks
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.vectors import inner, safe_sqrt, squared


class Fitted(NamedTuple):
    """What the `Tones` blocks hold."""

    lines: Lines
    signals: Array  # A row for each block.
    coef: list[Array]  # Of what each has on its grid.
    found: Found

    @classmethod
    def of(cls, model: Model, y: Array, found: Found) -> "Fitted":
        """As differentiable functions of y and of the model's design."""
        grid, data = model.grid, model.data(y, found.g)
        lines, v = differentiable(data, found.point)
        is_wanted = (
            ((found.verdict.evidence[0] > grid.significance) & grid.in_band[0])
            | lines.used[1]
            | (not grid.is_even)
        )
        lines = lines.only(lines.used.at[:2].set(is_wanted & ~model.is_held))
        rows = lines.signals(lines.slopes(grid.clock, grid.is_real))
        owned = lines.owner[None] == np.arange(len(grid.blocks), dtype=np.int32)[:, None]
        signals = matmul(owned.astype(grid.dtype), rows) + 0 * found.point.cost  # NaN spreads.
        coef = [jnp.zeros(block.tones.shape[1], v.dtype) for block in grid.blocks]
        if grid.is_even:
            pieces = by_name(data.design.B, data.g * data.design.inverse_norms * v)
            coef = [pieces[block.name] for block in grid.blocks]
            more = jnp.stack([b.tones.apply(c) for b, c in zip(grid.blocks, coef, strict=True)])
            signals += more.real if grid.is_real else more
        return cls(lines, signals, coef, found)


def as_noise(inputs: Inputs, options: Options, settings: Settings, is_sound: Array) -> Separation:
    """The separation by no blocks, in which only the measurements `is_sound` show sigma."""
    assert inputs.column_norms is not None
    y, sigma, factor = inputs.y, options.sigma, universal_factor(inputs.B.shape[1])
    if sigma is None:
        sigma = safe_sqrt(jnp.mean(squared(y), where=is_sound))
    is_wrong = settings.outliers & (jnp.abs(y) > universal_factor(len(y)) * sigma)
    if options.sides is not None:
        is_wrong |= options.sides * y < 0
    outliers = jnp.where(is_wrong, y, 0) if settings.outliers or options.sides is not None else None
    is_valid = jnp.isfinite(inner(y, y)) & (sigma >= 0) & jnp.all(inputs.column_norms >= 0)
    status = jnp.where(is_valid, Status.ROUGH, Status.INVALID_INPUT).astype(jnp.int32)
    none, norms = jnp.zeros(0, inputs.dtype), jnp.zeros(0, sigma.dtype)
    solution = Solution(none, none, status < 0, status, jnp.ones_like(sigma), 0 * status, norms)
    zeros, delta = jnp.zeros_like(sigma), factor * sigma if options.delta is None else options.delta
    std = StandardErrors({}, zeros, norms) if settings.error_bars else None
    residual = jnp.where(is_wrong, 0, y)
    parts = Separation(
        {}, zeros, none, sigma, delta, solution, residual, std=std, outliers=outliers
    )
    return with_findings(parts, large_residual(*lax.stop_gradient((inputs, parts, options.sigma))))


def with_tones(
    grid: Grid, inputs: Inputs, rest: Separation, fitted: Fitted, is_sigma_known: bool
) -> Separation:
    """The separation by the whole dictionary, from that of the rest by the other blocks."""
    blocks, names = named_blocks(inputs.B), [block.name for block in grid.blocks]
    others = [name for name in blocks if name not in names]
    lines, found = fitted.lines, fitted.found

    def in_order(theirs: dict[str, Array], ours: list[Array] | Array) -> dict[str, Array]:
        both = theirs | dict(zip(names, ours, strict=True))
        return OrderedDict((name, both[name]) for name in blocks)

    def joined(theirs: Array, ours: list[Array]) -> Array:
        """Values for all atoms. A dual vector goes on after those of the other blocks."""
        stops = np.cumsum([blocks[name].shape[1] for name in others], dtype=int)
        *pieces, more = jnp.split(theirs, stops)
        both = in_order(dict(zip(others, pieces, strict=True)), ours)
        return jnp.concatenate([*(piece.astype(theirs.dtype) for piece in both.values()), more])

    shape = inputs.B.signal_shape
    components = in_order(rest.components, fitted.signals.reshape(-1, *shape))
    coef = [c + near for c, near in zip(fitted.coef, _nearest_atoms(grid, lines), strict=True)]
    assert inputs.column_norms is not None
    norms = by_name(inputs.B, inputs.column_norms)
    solution = dataclasses.replace(
        rest.solution,
        coef=joined(rest.solution.coef, coef),
        dual=joined(rest.solution.dual, [jnp.zeros_like(c) for c in coef]),
        column_norms=joined(rest.solution.column_norms, [norms[name] for name in names]),
    )
    std, sigma = rest.std, rest.sigma
    if not is_sigma_known:
        unknowns = (jnp.sum(jnp.diag(found.point.W) > 0) - grid.has_offset * ~lines.used[0]).astype(
            grid.dtype
        )
        sigma *= lax.rsqrt(jnp.maximum(2 * grid.values - unknowns, 1) / (2 * grid.values))
    if std is not None:
        each, total, errors = _errors(grid, fitted, sigma)
        signal = jnp.sqrt(std.signal**2 + total.reshape(shape) ** 2)
        std = StandardErrors(
            in_order(std.components, each.reshape(-1, *shape)), signal, joined(std.coef, errors)
        )
    bins, height = found.broad_peak
    where = jnp.abs(bins) * grid.tones.bin_width
    finding = Finding(
        height > grid.significance,
        "A broad peak of the spectrum near the frequency {0:.4g} (a period of {1:.4g}) was left as "
        "noise, though it has {2:.0f} times the power beside it. It is no steady tone, so Tones "
        "cannot hold it. For a cycle that wanders, add a block such as Gabor.",
        (where, 1 / where, height),
        fails=False,
    )
    parts = dataclasses.replace(
        rest,
        components=components,
        signal=functools.reduce(jnp.add, components.values()),
        coef=joined(rest.coef, coef),
        sigma=sigma,
        solution=solution,
        std=std,
        _block_sizes=block_sizes(inputs.B),
    )
    return with_findings(parts, finding)


def _nearest_atoms(grid: Grid, lines: Lines) -> list[Array]:
    """For each block, its lines as coefficients of the cosines and sines nearest to them."""
    bins, amplitude, coefs = grid.wrapped(lines.bins), lines.amplitude, []
    cycles = jnp.round(FINENESS * jnp.abs(bins)).astype(jnp.int32)
    values = jnp.append(amplitude, amplitude * lax.complex(0 * bins, jnp.sign(bins)))
    values = values.real if grid.is_real else values
    for number, (_, tones, _) in enumerate(grid.blocks):
        cosine, sine = (
            jnp.clip(cycles - r.start, 0, len(r) - 1) for r in (tones.cosines, tones.sines)
        )
        cosine = cosine if grid.is_even else jnp.where(cycles == 0, tones.shape[1] - 1, cosine)
        at = jnp.append(cosine, len(tones.cosines) + sine)
        own = jnp.where(jnp.tile(lines.owner == number, 2), values, 0)
        coef = jnp.zeros(tones.shape[1], values.dtype).at[at].add(own)
        coefs.append(coef * tones.lengths().astype(coef.dtype))
    return coefs


def _errors(grid: Grid, fitted: Fitted, sigma: Array) -> tuple[Array, Array, list[Array]]:
    """Those of each block's signal, of their sum and of the coefficients, by the delta method."""
    lines, found = lax.stop_gradient((fitted.lines, fitted.found))
    # Each part of a complex measurement has half of the noise's variance.
    deviations = jnp.sqrt(jnp.where(lines.used, found.verdict.noise * grid.numbers / 2, 0))
    root, owners = found.point.W * jnp.tile(deviations, 3)[None], jnp.tile(lines.owner, 3)[None]
    # An atom on the grid is worth a quarter of a degree of freedom.
    spread = [jnp.where(c != 0, sigma**2 / FINENESS, 0) for c in fitted.coef]
    more = jnp.stack([jnp.sum(variances) / grid.p for variances in spread])

    def variance(chosen: Array) -> Array:
        return squared(matmul(jnp.where(chosen, root, 0), found.point.slopes)).sum(axis=0)

    each = jnp.stack([variance(owners == number) for number in range(len(grid.blocks))])
    a, b, _ = jnp.linalg.norm(root, axis=0).reshape(3, -1)
    near = _nearest_atoms(grid, lines._replace(values=jnp.stack([a, b, lines.values[2]])))
    errors = [jnp.sqrt(own + squared(c)) for own, c in zip(spread, near, strict=True)]
    return jnp.sqrt(each + more[:, None]), jnp.sqrt(variance(owners >= 0) + more.sum()), errors


def with_frequencies(grid: Grid, parts: Separation, lines: Lines) -> Separation:
    """With the frequencies and amplitudes of each block's strongest lines, rising and filled up."""
    frequencies, amplitudes = OrderedDict(), OrderedDict()
    bins, sizes = grid.wrapped(lines.bins), safe_sqrt(squared(lines.amplitude))
    for number, (name, tones, _) in enumerate(grid.blocks):
        owned = (lines.owner == number) & lines.is_tone
        owned &= jnp.sum(owned[None] & (sizes[None] > sizes[:, None]), axis=1) < tones.max_tones
        order = jnp.argsort(jnp.where(owned, bins, jnp.inf))[: tones.max_tones]
        frequencies[name] = jnp.where(owned, bins * tones.bin_width, jnp.nan)[order]
        amplitudes[name] = jnp.where(owned, sizes, 0)[order]
    return dataclasses.replace(parts, frequencies=frequencies, amplitudes=amplitudes)
