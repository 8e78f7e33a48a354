"""`separate` with `Tones`: find the tones off the grid, and separate the rest without it."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators.extended import picks_samples
from jaxdantzig.operators.norms import column_norms
from jaxdantzig.operators.sensing.gaps import Gaps, measured_rows
from jaxdantzig.separation.estimators.base import Estimator, is_real
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.refit.thresholds import universal_factor
from jaxdantzig.separation.result import Separation
from jaxdantzig.separation.tones.grid import Grid, tone_blocks
from jaxdantzig.separation.tones.model import Model, restricted, selected
from jaxdantzig.separation.tones.report import Fitted, as_noise, with_frequencies, with_tones
from jaxdantzig.separation.tones.search import find_lines
from jaxdantzig.solver.blocks import named_blocks
from jaxdantzig.solver.inputs import Inputs

# The search cannot fit a block whose cost is not on single atoms, and takes this many turns with
# the estimator that can. More leave that block less of the tones, and each costs a separation.
_ROUNDS = 2


def separate_with_tones(
    estimator: Estimator, inputs: Inputs, options: Options, settings: Settings
) -> Separation:
    """The estimator's separation, with tones of any frequency in place of the grid's atoms.

    A refit that keeps the selector's atoms keeps the grid's too, and only gains the frequencies.
    """
    whole, blocks = inputs.unified(), named_blocks(inputs.B)
    norms = whole.column_norms
    norms = column_norms(whole.X, whole.B, whole.dtype) if norms is None else norms
    grid = Grid(*lax.stop_gradient((whole.X, whole.B, norms)), is_real(inputs))
    y, traits = whole.y.real if grid.is_real else whole.y, {n: b.traits for n, b in blocks.items()}
    for block in [] if grid.is_even else tone_blocks(whole.B)[1:]:
        # Traced times cannot be refused, so the solve must fail if they differ.
        y = jnp.where(jnp.all(block.tones.clock.ticks == grid.clock.ticks), y, jnp.nan)
    whole = whole._replace(y=y, column_norms=norms)
    others = [name for name in blocks if traits[name].kind != "tones"]
    opaque = [name for name in others if traits[name].kind == "analysis" or traits[name].estimator]
    plain = [name for name in others if name not in opaque]
    if options.sigma is None and options.delta is not None and not opaque:
        options = options._replace(sigma=options.delta / universal_factor(whole.B.shape[1]))

    # Where a greedy search is not enough, the estimator goes first, on the whole dictionary.
    is_corrupt = settings.outliers or options.sides is not None
    keeps_grid = settings.refit in ("paper", "none")
    is_hard = keeps_grid or is_corrupt or bool(opaque) or not picks_samples(whole.X)
    pilot = estimator(whole, options, settings) if is_hard or not options.is_rough else None
    searched, sigma, start = whole, options.sigma, None
    if pilot is not None and is_hard:
        sigma = pilot.sigma if sigma is None else sigma
        start = selected(whole.B, pilot.coef * norms, plain) if plain else None
    if pilot is not None and is_corrupt:
        is_wrong = (pilot.outliers != 0) | (options.sides is not None and options.sides != 0)
        X = Gaps(measured_rows(whole.X) & ~is_wrong) @ whole.X
        norms = jnp.where(norms > 0, column_norms(X, whole.B, whole.dtype), 0)
        searched = whole._replace(X=X, y=jnp.where(is_wrong, 0, y), column_norms=norms)
        grid = Grid(*lax.stop_gradient((X, whole.B, norms)), grid.is_real)

    def tones_beside(components: dict[str, Array]) -> Fitted:
        """Fitted to what the opaque ones among these leave."""
        left = searched.y.astype(whole.dtype)
        for name in opaque:
            left -= searched.X.apply(components[name].ravel())
        level = jnp.asarray(0 if sigma is None else sigma, grid.dtype)
        model = Model(grid, lax.stop_gradient(searched), plain)
        found = find_lines(model, *lax.stop_gradient((left, level, start)))
        return Fitted.of(Model(grid, searched, plain), left, found)

    def rest_beside(fitted: Fitted) -> Separation:
        rest = whole._replace(y=y - whole.X.apply(fitted.signals.sum(axis=0)))
        if not others:
            return as_noise(rest, options, settings, measured_rows(searched.X))
        per_atom = {"scales": options.scales, "units": options.units}
        per_atom = jax.tree.map(lambda values: selected(whole.B, values, others), per_atom)
        own = settings._replace(owners=tuple(pair for pair in settings.owners if pair[0] in others))
        return estimator(restricted(rest, others), options._replace(**per_atom), own)

    def round_(last: tuple[Fitted, Separation], _: None) -> tuple[tuple[Fitted, Separation], None]:
        fitted = tones_beside(last[1].components)
        return (fitted, rest_beside(fitted)), None

    if pilot is not None and keeps_grid:
        return with_frequencies(grid, pilot, tones_beside(pilot.components).lines)
    if pilot is not None and opaque:
        shapes = jax.eval_shape(round_, (None, pilot), None)[0]
        fitted, rest = jax.tree.map(jnp.zeros_like, shapes)
        known = type(rest.components)((name, pilot.components[name]) for name in rest.components)
        first = fitted, dataclasses.replace(rest, components=known)
        fitted, rest = lax.scan(round_, first, length=_ROUNDS)[0]
    else:
        rest = rest_beside(fitted := tones_beside({}))
    parts = with_tones(grid, whole, rest, fitted, is_sigma_known=options.sigma is not None)
    if pilot is not None and not options.is_rough:
        parts = dataclasses.replace(parts, solution=pilot.solution, delta=pilot.delta)
    return with_frequencies(grid, parts, fitted.lines)
