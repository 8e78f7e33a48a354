"""`separate` with `Tones`: find the tones off the grid, and separate the rest without it."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators.norms import column_norms
from jaxdantzig.separation.result import Separation
from jaxdantzig.separation.tones.grid import Grid, tone_blocks
from jaxdantzig.separation.tones.model import Model, restricted
from jaxdantzig.separation.tones.polish import Data, differentiable
from jaxdantzig.separation.tones.report import Fitted, with_frequencies, with_tones
from jaxdantzig.separation.tones.search import find_lines
from jaxdantzig.solver.blocks import named_blocks
from jaxdantzig.solver.inputs import Inputs

# The search cannot fit outliers, nor blocks whose cost is not on single atoms. With those it takes
# this many turns with the estimator. More let a faint tone emerge, and each costs a separation.
_ROUNDS = 3


def separate_with_tones(
    separate: Callable[[Inputs], Separation],
    inputs: Inputs,
    *,
    replace: bool,
    sigma: Array | None = None,
) -> Separation:
    """`separate(inputs)` with the frequencies of its tones. A sigma of `None` is unknown.

    With `replace`, the tones at those frequencies also take the place of the grid's atoms.
    """
    whole, blocks = inputs.unified(), named_blocks(inputs.B)
    if whole.column_norms is None:
        whole = whole._replace(column_norms=column_norms(whole.X, whole.B, whole.dtype))
    is_real = not jnp.iscomplexobj(inputs.y) and not inputs.X.is_complex
    fixed = lax.stop_gradient(whole)
    grid = Grid(fixed.X, tone_blocks(fixed.B), fixed.column_norms, is_real)
    others = [name for name, block in blocks.items() if block.traits.kind != "tones"]
    traits = {name: blocks[name].traits for name in others}
    opaque = [name for name, own in traits.items() if own.kind == "analysis" or own.estimator]
    plain = [name for name in others if name not in opaque]
    y = whole.y.real if is_real else whole.y
    for block in [] if grid.is_even else grid.blocks[1:]:
        # Traced times cannot be refused, so the solve must fail if they differ.
        y = jnp.where(jnp.all(block.tones.clock.ticks == grid.clock.ticks), y, jnp.nan)
    level = jnp.zeros((), grid.dtype) if sigma is None else lax.stop_gradient(sigma)
    rest = restricted(whole, others)

    def tones_of(y: Array) -> Fitted:
        model, y = Model(grid, fixed, plain), y.astype(whole.dtype)
        found = find_lines(grid, model, lax.stop_gradient(y), level.astype(grid.dtype))
        data = Data(Model(grid, whole, plain).design, grid.clock, y, found.g, is_real)
        return Fitted.of(grid, data, found, *differentiable(data, found.point), rest.B)

    def round_(taken: Array, _: None) -> tuple[Array, tuple[Separation, Fitted]]:
        fitted = tones_of(y - taken)
        parts = separate(rest._replace(y=y - whole.X.apply(fitted.signals.sum(axis=0))))
        return _taken(whole, parts, opaque, y), (parts, fitted)

    if not replace:
        parts = separate(whole._replace(y=y))
        return with_frequencies(grid, parts, tones_of(y - _taken(whole, parts, opaque, y)).lines)
    if opaque:
        rounds = lax.scan(round_, jnp.zeros_like(y), length=_ROUNDS)[1]
        parts, fitted = jax.tree.map(lambda leaf: leaf[-1], rounds)
    else:
        parts, fitted = round_(jnp.zeros_like(y), None)[1]
    parts = with_tones(grid, whole, parts, fitted, is_sigma_known=sigma is not None)
    return with_frequencies(grid, parts, fitted.lines)


def _taken(inputs: Inputs, parts: Separation, names: list[str], y: Array) -> Array:
    """What these blocks and the outliers explain of y."""
    taken = jnp.zeros_like(y) if parts.outliers is None else parts.outliers
    for name in names:
        taken += inputs.X.apply(parts.components[name].ravel())
    return taken if jnp.iscomplexobj(y) else taken.real
