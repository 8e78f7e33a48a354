"""The search for the events: learn the variances, choose the atoms under them, and repeat.

A supple trend can swallow a step or a peak, and a stiff one breaks a curve into steps, so the
search has several starts. It keeps the shortest description: the deviance, plus the atoms' costs.
Many events mask each other by raising sigma, so a stiff start goes by a robust scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.series import peaks
from jaxdantzig.series.atoms import Atoms, on_grid, peak_spans, rules, spans
from jaxdantzig.series.choice import Terms, choose_atoms
from jaxdantzig.series.model import Data, Model
from jaxdantzig.series.regression import Guess, on_modes, with_atoms
from jaxdantzig.series.variances import Posterior, learn, noise_variance
from jaxdantzig.support.vectors import choose

# An atom costs 2 ln(atoms / this) in deviance. Of series without events, about a seventh of this
# share then show one. More finds fainter events.
_FALSE_ALARMS = 0.28
# A stiff start divides the trend's variance by e to this power, and its atoms cost this share of
# the usual. Bolder values find more that hides in the trend, and leave more to prune.
_STIFFER, _STIFF_COST = 6.0, 0.4
# Peaks take some rounds to find their places, and masked events to come in. Other atoms take one.
_STIFF_ROUNDS = 6
# The most rounds from one start, and in a row that do not shorten its description.
_ROUNDS, _PATIENCE = 40, 5
# Without noise, an event must be this share of the smooth parts, which the modes fit only so
# well. Where rounding is most of the noise, it must be this many of rounding's units.
_MODES_ERROR, _QUANTA = 1e-4, 1.5


class Found(NamedTuple):
    """The atoms, and the fit of the modes and of them."""

    atoms: Atoms
    fit: Posterior
    variance: Array  # Of the innovations.
    threshold: Array  # In standard errors.
    is_crowded: Array
    rounds: Array


class _Search(NamedTuple):
    found: Found  # In the last round.
    guess: Guess
    best: Guess
    shortest: Array
    start: Array  # After the last, one round goes back to the best guess.
    age: Array  # The rounds since that start.
    record: tuple[Array, Array]  # The shortest description from that start, and its age.
    is_masked: Array  # Whether the last round went by the robust scale,
    overflowed: Array  # and whether any such round has run out of places.
    is_done: Array


def search(model: Model, data: Data) -> Found:
    """The events of data whose size is about 1."""
    modes, dtype, has_peaks = model.modes, data.y.dtype, bool(peak_spans(model.blocks))
    (base, unit), k = on_modes(model, data), len(modes.shapes)
    known = rules(model, data, base.chain.seen)
    tests = jnp.maximum(jnp.sum(jnp.isfinite(known.weights), dtype=dtype), 1)
    usual = 2 * jnp.log(data.windows * tests / _FALSE_ALARMS)
    usual *= 1 + (usual / base.dof) ** 2  # In a very short series, sigma itself is in doubt.
    mean, _, _, is_trend = modes.parameters.T
    nothing = on_grid(model, jnp.full(model.room, -1, jnp.int32))
    size = k + model.room * (1 + peaks.PARAMETERS * has_peaks)
    blank = Guess(nothing, jnp.zeros(size, dtype), jnp.append(mean, 0))
    # The first start learns without atoms, and the last is stiffer than the best so far. A trend
    # can take broad atoms whole, so for those a start as stiff as `blank` comes between.
    kinds = {span.block.traits.kind for span in spans(model.blocks)}
    starts = 1 + bool(kinds) + bool(kinds - {"steps", "spikes"})
    stiff_rounds = _STIFF_ROUNDS if has_peaks else 1

    def restart(best: Guess, start: Array) -> Guess:
        stiffer = jnp.append(best.parameters[:-1] - _STIFFER * is_trend, 0)
        stiff = jnp.where(start < starts - 1, blank.parameters, stiffer)
        return best._replace(parameters=jnp.where(start < starts, stiff, best.parameters))

    def round_(s: _Search) -> _Search:
        problem = with_atoms(model, data, base, s.guess, s.found.variance)
        is_early = s.age < jnp.where(s.is_masked, _STIFF_ROUNDS, stiff_rounds)
        is_stiff = (s.start > 0) & (s.start < starts) & is_early
        last = s.found.fit._replace(parameters=s.guess.parameters, coef=s.guess.coef)
        fit = learn(problem, modes, last, is_stiff)
        variance = noise_variance(problem, fit.misfit)
        cost = usual if data.delta is None else data.delta**2 / variance
        curves = jnp.max(jnp.abs(jnp.where(modes.is_free, 0, fit.coef[:k]) @ modes.shapes))
        least = jnp.maximum(_MODES_ERROR * curves, _QUANTA * unit * (variance < unit**2 / 3))
        share = base.chain.robust_share(data.y, fit.residual)
        is_masked = is_stiff & (share < _STIFF_COST)
        factor = jnp.where(is_masked, share, jnp.where(is_stiff, _STIFF_COST, 1))
        # The robust scale does not fall as the events come in.
        held = problem._replace(floor=jnp.where(is_masked, variance, problem.floor))
        guess, has_moved, is_crowded = choose_atoms(
            model, data.X, Terms(known, cost * factor, least), held, fit, s.guess.atoms
        )

        # With only some of the masked events, a fit is worse than one with none.
        overflowed = s.overflowed | (is_masked & is_crowded)
        is_crowded |= overflowed

        here = Guess(s.guess.atoms, fit.coef, fit.parameters)
        length = fit.deviance + _charge(Terms(known, cost, least), here.atoms, fit.coef[k:])
        is_best = (length < s.shortest) | (s.found.rounds == 0)
        is_record = (s.age == 0) | is_stiff | (length < s.record[0] - 1)
        best, record = choose(is_best, here, s.best), choose(is_record, (length, s.age), s.record)
        is_over = ~(has_moved | is_stiff) | (s.age >= jnp.minimum(record[1] + _PATIENCE, _ROUNDS))
        is_over |= s.start == starts
        is_invalid = jnp.isnan(fit.misfit) & (s.found.rounds == 0)
        return _Search(
            Found(here.atoms, fit, variance, jnp.sqrt(cost), is_crowded, s.found.rounds + 1),
            choose(is_over, restart(best, s.start + 1), guess),
            best,
            jnp.where(is_best, length, s.shortest),
            s.start + is_over,
            jnp.where(is_over, 0, s.age + 1),
            record,
            is_masked & ~is_over,
            overflowed,
            (is_over & (s.start + is_best >= starts)) | is_invalid,
        )

    one, zero, no = jnp.ones((), dtype), jnp.int32(0), jnp.asarray(False)
    root = jnp.zeros((size, size), dtype)
    fit = Posterior(blank.parameters, blank.coef, data.y, blank.coef, root, one, one)
    found = Found(nothing, fit, one, one, no, zero)
    first = _Search(found, blank, blank, one, zero, zero, (one, zero), no, no, no)
    return lax.while_loop(lambda s: ~s.is_done, round_, first).found


def _charge(terms: Terms, atoms: Atoms, coef: Array) -> Array:
    """What the atoms add to the description. One that is barred makes it infinite."""
    if not len(terms.rules.weights):
        return jnp.zeros_like(terms.cost)
    weights, positive = (v[atoms.number] for v in terms.rules)
    sizes = coef[: len(weights)]
    is_barred = jnp.where(positive, sizes < 0, jnp.abs(sizes) < terms.least_size)
    costs = jnp.where(is_barred, jnp.inf, terms.cost * weights**2)
    if atoms.forms is not None:
        # One that has just been freed is still 0, but its tangent is in the fit already.
        is_shaped = (atoms.forms.is_free | (atoms.forms.values != 0))[:, 2:]
        costs += peaks.SHAPE_COST * jnp.sum(is_shaped, 1, costs.dtype)
    return jnp.sum(jnp.where(atoms.number >= 0, costs, 0))
