"""The parts, the events and their errors, as differentiable functions of the data.

The derivative holds the atoms and the variances fixed. The errors are those of the Gaussian
posterior under them, so each part's includes what it could trade with the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.separation.tables import Events
from jaxdantzig.series import atoms as events
from jaxdantzig.series import peaks
from jaxdantzig.series.blocks import Peaks, Steps, Trend
from jaxdantzig.series.model import Data, Model
from jaxdantzig.series.noise import is_sampled, term_weights
from jaxdantzig.series.regression import chain_of
from jaxdantzig.series.search import Found, search
from jaxdantzig.support.vectors import pad, reciprocal, safe_sqrt


class Parts(NamedTuple):
    """A fit. Its arrays over the samples have a row for each block."""

    components: Array
    variances: Array  # Over sigma^2, with a last row for the sum.
    shared: Array  # The same for the covariance of each two parts, summed over the samples.
    sigma: Array
    delta: Array
    coefs: tuple[Array, ...]  # For each block that has events: its coefficients, and their errors.
    events: Events
    is_crowded: Array
    rounds: Array


@jax.default_matmul_precision("highest")
def fit_parts(model: Model, data: Data) -> Parts:
    """Search for the events, and split the signal."""
    model = lax.optimization_barrier(model)  # Else XLA would multiply its tables, slowly.
    unit = lax.stop_gradient(jnp.max(jnp.abs(data.y)))
    unit = jnp.where(unit == 0, 1, unit)
    sigma, delta = (None if v is None else v / unit for v in (data.sigma, data.delta))
    data = data._replace(
        y=data.y / unit, sigma=sigma, delta=delta, resolution=data.resolution / unit
    )
    found = search(*lax.stop_gradient((model, data)))
    fit, chain, k = found.fit, chain_of(data), len(model.modes.shapes)
    rho = jnp.tanh(fit.parameters[-1])

    own = events.shapes(model, found.atoms, tangents=True)
    shapes = jnp.concatenate([model.modes.shapes, own])
    # One more Newton step changes nothing but rounding, and carries the derivative.
    residual = data.y - data.X.apply(fit.coef @ shapes)
    pull = (
        shapes @ data.X.apply_adjoint(chain.weigh(residual, term_weights(rho)))
        - fit.precisions * fit.coef
    )
    coef = fit.coef + (fit.root @ pull) @ fit.root
    residual = data.y - data.X.apply(coef @ shapes)
    misfit = residual @ chain.weigh(residual, term_weights(rho)) + fit.precisions @ coef**2
    change = (misfit - lax.stop_gradient(misfit)) * reciprocal(fit.misfit)
    level = unit * jnp.sqrt(found.variance * (1 + change))
    sigma, coef, root = level * lax.rsqrt(1 - rho**2), unit * coef, jnp.sqrt(1 - rho**2) * fit.root

    components, spreads = _by_block(model, found, shapes, coef, root)
    variances = jnp.stack([jnp.sum(v**2, axis=0) for v in (*spreads, sum(spreads))])
    flat = jnp.stack(spreads).reshape(len(spreads), -1)
    trends = [isinstance(block, Trend) for block in model.blocks]
    if any(trends) and is_sampled(data.X) and getattr(data.X, "gains", None) is None:
        carried, is_first = (
            chain.predicted(residual, rho),
            np.arange(len(trends)) == trends.index(True),
        )
        components += jnp.outer(is_first.astype(coef.dtype), unit * carried)
        variances += jnp.outer(
            np.append(is_first, True).astype(coef.dtype),
            lax.stop_gradient(unit * carried / sigma) ** 2,
        )
    for place, block in enumerate(model.blocks):
        if isinstance(block, Steps) and is_sampled(data.X):
            hidden = chain.hidden_steps(lax.stop_gradient(components[place] / sigma))
            variances = variances.at[place].add(hidden).at[-1].add(hidden)
    sizes, errors = (
        coef[k : k + model.room],
        sigma * jnp.linalg.norm(root[:, k : k + model.room], axis=0),
    )
    table = _events(model, found, sizes, errors)
    if found.atoms.forms is not None:
        table = _with_peaks(model, found, table, own, coef[k:], root[:, k:], sigma)
    both = jnp.stack([sizes, errors])
    coefs = tuple(_coefficients(span, found.atoms, both) for span in events.spans(model.blocks))
    rest = coefs, table, found.is_crowded, found.rounds
    return Parts(components, variances, flat @ flat.T, sigma, found.threshold * level, *rest)


def _by_block(
    model: Model, found: Found, shapes: Array, coef: Array, root: Array
) -> tuple[Array, list[Array]]:
    """Each block's part, and a square root of the covariance of its error."""
    k, stops = len(model.modes.shapes), np.cumsum(model.counts)
    factors = jnp.concatenate([coef[None], root])
    rows = [
        factors[:, b - n : b] @ shapes[b - n : b] for n, b in zip(model.counts, stops, strict=True)
    ]
    number = jnp.tile(found.atoms.number, (len(coef) - k) // model.room)
    for span in events.spans(model.blocks):
        rows[span.place] += jnp.where(span.holds(number)[None], factors[:, k:], 0) @ shapes[k:]
    parts = [row[0] for row in rows]
    for span in events.peak_spans(model.blocks):
        parts[span.place] = parts[span.place].clip(0)
    return jnp.stack(parts), [row[1:] for row in rows]


def _coefficients(span: events.Span, atoms: events.Atoms, values: Array) -> Array:
    """Rows of values for the atoms, as rows for those of one block: of peaks, for the narrowest."""
    values = jnp.where(span.holds(atoms.number)[None], values, 0)
    if isinstance(span.block, Peaks):
        assert atoms.forms is not None
        return peaks.profiles(span.block, atoms.forms, values)
    blank = jnp.zeros((len(values), span.stop - span.start), values.dtype)
    return blank.at[:, (atoms.number - span.start).clip(0, blank.shape[1] - 1)].add(values)


def _events(model: Model, found: Found, sizes: Array, errors: Array) -> Events:
    """An event for each atom of a block of steps, spikes or peaks."""
    number = found.atoms.number
    block, position = jnp.full_like(number, -1), number
    for span in events.spans(model.blocks):
        if span.block.traits.kind in ("steps", "spikes", "peaks"):
            block = jnp.where(span.holds(number), span.place, block)
            position = jnp.where(span.holds(number), number - span.start, position)
    return Events(block, position, sizes, errors)


def _with_peaks(
    model: Model, found: Found, table: Events, shapes: Array, coef: Array, root: Array, sigma: Array
) -> Events:
    """The same, with the atoms that make one maximum as one peak, in the place of the first."""
    number, forms = found.atoms
    assert forms is not None
    centre, width = forms.centre, forms.width
    room, p = model.room, shapes.shape[1]
    heights, blocks = coef[:room], events.peak_spans(model.blocks)
    is_peak, hill = events.is_in(blocks, number), jnp.zeros_like(number)
    for span in blocks:
        # With the tangents, or two atoms that are not quite in place would show a false valley.
        is_own = jnp.tile(span.holds(number), 1 + peaks.PARAMETERS)
        slope = jnp.diff(jnp.where(is_own, coef, 0) @ shapes, prepend=0)
        valleys = jnp.cumsum((slope <= 0) & (pad(slope, 0, -1, 1) > 0), dtype=number.dtype)
        hill = jnp.where(span.holds(number), valleys[jnp.floor(centre).astype(int).clip(1)], hill)
    together = (hill[:, None] == hill[None]) & (table.block[:, None] == table.block[None])
    members = together.astype(coef.dtype)
    every = jnp.tile(members, 1 + peaks.PARAMETERS)
    curves = every * coef[None] @ shapes
    top = jnp.argmax(curves, axis=1)
    # A parabola through the logarithms of three samples is exact for a Gaussian.
    near = (top[:, None] + jnp.arange(-1, 2)[None]).clip(0, p - 1)
    a, b, c = jnp.log(jnp.take_along_axis(curves, near, axis=1).clip(1e-30)).T
    shift = jnp.where((top > 0) & (top < p - 1), (a - c) * reciprocal(2 * (a - 2 * b + c)), 0)
    at_top, areas = every * shapes.T[top], every * jnp.sum(shapes, axis=1)[None]
    std, area_std = (sigma * safe_sqrt(jnp.sum((v @ root.T) ** 2, axis=1)) for v in (at_top, areas))
    masses = members * (heights * width)[None]
    masses *= reciprocal(jnp.sum(masses, axis=1, keepdims=True))
    spread = jnp.sum(
        masses * (width[None] ** 2 + (centre[None] - (masses @ centre)[:, None]) ** 2), axis=1
    )
    is_first = jnp.argmax(together, axis=1) == jnp.arange(room)
    width, area, area_std = (
        jnp.where(is_peak, v, 0) for v in (safe_sqrt(spread), areas @ coef, area_std)
    )
    return Events(
        jnp.where(is_peak & ~is_first, -1, table.block),
        jnp.where(is_peak, top + shift, table.position),
        jnp.where(is_peak, at_top @ coef * jnp.exp(shift * (c - a) / 4), table.size),
        jnp.where(is_peak, std, table.std),
        width,
        area,
        area_std,
    )
