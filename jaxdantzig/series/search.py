"""The search for the events: learn the variances, choose the atoms under them, and repeat.

A supple trend can swallow a step or a peak, and a stiff one breaks a curve into steps, so the
search has several starts. It keeps the shortest description: the deviance, plus the atoms' costs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.series import atoms as events
from jaxdantzig.series import peaks
from jaxdantzig.series.atoms import Atoms, Rules
from jaxdantzig.series.blocks import Steps
from jaxdantzig.series.model import Data, Model
from jaxdantzig.series.noise import Chain, is_sampled, quantum, term_weights
from jaxdantzig.series.stepwise import Prices, Table, stepwise
from jaxdantzig.series.variances import Posterior, Regression, damping, learn, noise_variance
from jaxdantzig.support.vectors import choose

# An atom costs 2 ln(atoms / this) in deviance. Of series without events, about a quarter of this
# share then show one. More finds fainter events.
_FALSE_ALARMS = 0.35
# A stiff start divides the trend's variance by e to this power, and its atoms cost this share of
# the usual. Bolder values find more that hides in the trend, and leave more to prune.
_STIFFER, _STIFF_COST = 6.0, 0.4
_STIFF_ROUNDS_WITH_PEAKS = 6  # Peaks take some rounds to find their places.
# The most rounds from one start, and in a row that do not shorten its description.
_ROUNDS, _PATIENCE = 40, 5
# A peak has settled once its steps are this share of their errors. It is nearly in its place once
# they are this small. More of either takes fewer rounds, and leaves more for other atoms to mend.
_STILL, _NEARLY = 0.3, 0.03
_GROUPS = 24  # The fewest atoms of each block that a round tests.
_HELD = 1e6  # The precision that holds a parameter of a peak, over that which the data gives it.
_ROUNDING = 32  # The least sigma, in units of the last place of the data's mean size.


class Guess(NamedTuple):
    """Where a round starts."""

    atoms: Atoms
    coef: Array
    parameters: Array


class Found(NamedTuple):
    """The atoms, and the fit of the modes and of them."""

    atoms: Atoms
    fit: Posterior
    variance: Array  # Of the innovations.
    threshold: Array  # In standard errors.
    is_crowded: Array
    rounds: Array


class _Search(NamedTuple):
    found: Found
    guess: Guess
    best: Guess
    shortest: Array
    start: Array
    age: Array  # The rounds since that start.
    record: tuple[Array, Array]  # The shortest description from that start, and its age.
    is_done: Array


def chain_of(data: Data) -> Chain:
    """Noise is white where its level is given, or where a sensing matrix has mixed the samples."""
    return Chain.of(data.X, data.y.dtype, data.sigma is not None or not is_sampled(data.X))


def search(model: Model, data: Data) -> Found:
    """The events of data whose size is about 1."""
    modes, chain, dtype = model.modes, chain_of(data), data.y.dtype
    k, has_peaks = len(modes.shapes), bool(events.peak_spans(model.blocks))
    measured = data.X.apply(modes.shapes)
    grams = chain.terms(measured) @ measured.T
    gain = jnp.max(jnp.sum(measured**2, axis=1), initial=1e-20)
    known, count = events.rules(model, data, chain.seen), jnp.sum(chain.seen)
    unit = quantum(data.y, chain.seen) if is_sampled(data.X) else jnp.zeros((), dtype)
    rounding = (
        _ROUNDING * max(float(jnp.finfo(dtype).eps), 1e-12) * jnp.sum(jnp.abs(data.y)) / count
    )
    rounding = jnp.maximum(rounding, data.resolution)
    floor = jnp.maximum(jnp.maximum(unit**2 / 12, rounding**2), 1e-30)
    floor = floor if data.sigma is None else jnp.maximum(floor, data.sigma**2)
    tests = jnp.maximum(jnp.sum(jnp.isfinite(known.weights), dtype=dtype), 1)
    usual = 2 * jnp.log(tests / _FALSE_ALARMS)

    def regression(guess: Guess, variance: Array) -> Regression:
        own = data.X.apply(events.shapes(model, guess.atoms, tangents=True))
        columns, is_used = jnp.concatenate([measured, own]), guess.atoms.number >= 0
        border = chain.terms(own) @ columns.T
        top = jnp.concatenate([grams, border[..., :k].mT], axis=2)
        precisions = 1 - is_used.astype(dtype)
        if guess.atoms.forms is not None:
            # A prior on the free tangents damps the step, as in Levenberg and Marquardt.
            reach = jnp.outer(peaks.REACH.astype(dtype), guess.coef[k : k + model.room]).ravel()
            held = _HELD * (jnp.sum(own[model.room :] ** 2, axis=1) + 1)
            is_free = guess.atoms.forms.is_free.T.ravel()
            precisions = jnp.append(
                precisions, jnp.where(is_free, variance / (reach**2 + 1e-6 * variance), held)
            )
        dof = jnp.maximum(count - jnp.sum(modes.is_free) - jnp.sum(is_used), 1)
        whole = jnp.concatenate([top, border], axis=1)
        return Regression(columns, whole, precisions, data.y, chain, dof, floor, gain)

    mean, _, _, is_trend = modes.parameters.T
    nothing = events.on_grid(model, jnp.full(model.room, -1, jnp.int32))
    size = k + model.room * (1 + peaks.PARAMETERS * has_peaks)
    blank = Guess(nothing, jnp.zeros(size, dtype), jnp.append(mean, 0))
    # Where atoms may be broad, a trend can take them whole, so a start as stiff as the first
    # guess comes before the one that is only stiffer than the best.
    is_local = all(
        isinstance(s.block, Steps) or s.block.traits.kind == "spikes"
        for s in events.spans(model.blocks)
    )
    starts = 1 if not events.spans(model.blocks) else 2 if is_local else 3

    def round_(s: _Search) -> _Search:
        problem = regression(s.guess, s.found.variance)
        is_stiff = (
            (s.start > 0)
            & (s.start < starts)
            & (s.age < (_STIFF_ROUNDS_WITH_PEAKS if has_peaks else 1))
        )
        start = s.found.fit._replace(parameters=s.guess.parameters, coef=s.guess.coef)
        fit = learn(problem, modes, start, is_stiff)
        variance = noise_variance(problem, fit.misfit)
        cost = usual if data.delta is None else data.delta**2 / variance
        here = Guess(s.guess.atoms, fit.coef, fit.parameters)
        least = jnp.where(variance < unit**2 / 3, 1.5 * unit, 0)
        price = cost * jnp.where(is_stiff, _STIFF_COST, 1)
        guess, spent, has_moved, is_crowded = _choose(
            model, data, known, problem, fit, here, price, least
        )

        length = fit.deviance + cost * spent
        if here.atoms.forms is not None:
            is_shaped = (here.atoms.number >= 0)[:, None] & (here.atoms.forms.values[:, 2:] != 0)
            length += peaks.SHAPE_COST * jnp.sum(is_shaped, dtype=dtype)
        is_best = (length < s.shortest) | (s.found.rounds == 0)
        best = choose(is_best, here, s.best)
        record = choose(
            (s.age == 0) | is_stiff | (length < s.record[0] - 1), (length, s.age), s.record
        )
        is_over = ~(has_moved | is_stiff) | (s.age >= jnp.minimum(record[1] + _PATIENCE, _ROUNDS))
        is_over |= s.start == starts
        following = s.start + is_over
        stiffer = jnp.append(best.parameters[:-1] - _STIFFER * is_trend, 0)
        fresh = best._replace(parameters=jnp.where(following < starts, stiffer, best.parameters))
        if starts == 3:
            fresh = fresh._replace(
                parameters=jnp.where(following == 1, blank.parameters, fresh.parameters)
            )
        return _Search(
            Found(here.atoms, fit, variance, jnp.sqrt(cost), is_crowded, s.found.rounds + 1),
            choose(is_over, fresh, guess),
            best,
            jnp.where(is_best, length, s.shortest),
            following,
            jnp.where(is_over, 0, s.age + 1),
            record,
            (following + is_best > starts) & is_over
            | jnp.isnan(fit.misfit) & (s.found.rounds == 0),
        )

    one, zero, no = jnp.ones((), dtype), jnp.int32(0), jnp.asarray(False)
    root = jnp.zeros((size, size), dtype)
    fit = Posterior(blank.parameters, blank.coef, data.y, blank.coef, root, one, one)
    first = _Search(
        Found(nothing, fit, one, one, no, zero), blank, blank, one, zero, zero, (one, zero), no
    )
    return lax.while_loop(lambda s: ~s.is_done, round_, first).found


def _choose(
    model: Model,
    data: Data,
    known: Rules,
    problem: Regression,
    fit: Posterior,
    here: Guess,
    cost: Array,
    least_size: Array,
) -> tuple[Guess, Array, Array, Array]:
    """The next guess, the costs that this one counts, whether they differ, and if room ran out."""
    no = jnp.asarray(False)
    if not events.spans(model.blocks):
        return here, jnp.zeros_like(cost), no, no
    k, room, colour = (
        len(model.modes.shapes),
        model.room,
        term_weights(jnp.tanh(fit.parameters[-1])),
    )
    chain, columns, root = problem.chain, problem.columns, fit.root
    own, weighted = slice(k, k + room), chain.weigh(fit.residual, colour)

    prior, noise = (signs.astype(cost.dtype) for signs in model.signs)
    draws = chain.draw(noise, colour)
    # The damping counts as a prior, so that the atoms in the fit keep a norm above rounding.
    damped = damping(cost.dtype) * colour @ jnp.diagonal(problem.grams, axis1=1, axis2=2)
    prior = prior[:, : len(root)] * jnp.sqrt(fit.precisions + damped)[None]
    probes = draws - chain.weigh((draws @ columns.T + prior) @ root.T @ root @ columns, colour)
    vectors = data.X.apply_adjoint(jnp.concatenate([weighted[None], probes]))
    new = events.screened(model, known, vectors, max(_GROUPS, room // 3))

    added = data.X.apply(events.shapes(model, new))
    heavy = chain.weigh(added, colour)
    gram, overlap = heavy @ added.T, heavy @ columns.T @ root.T
    mixed = overlap @ root[:, own]
    matrix = jnp.block(
        [[-root[:, own].T @ root[:, own], mixed.T], [mixed, gram - overlap @ overlap.T]]
    )
    number = jnp.concatenate([here.atoms.number, new.number])
    was = (number >= 0) & (jnp.arange(len(number)) < room)
    table = Table(matrix, jnp.concatenate([fit.coef[own], added @ weighted]), was, fit.misfit)
    weights, positive = (
        jnp.where(number >= 0, known.weights[number], jnp.inf),
        known.positive[number],
    )
    least = 30 * damping(cost.dtype) * jnp.pad(jnp.diagonal(gram), (room, 0))
    is_peak = events.is_in(events.peak_spans(model.blocks), number)
    moved, costs, is_moving = here.atoms, cost * weights**2, no
    if here.atoms.forms is not None:
        moved, factors, is_moving = _slide(model, problem, fit, here.atoms, new)
        costs *= factors
    prices = Prices(
        costs, positive, least, jnp.where(is_peak, 0, least_size), problem.dof, problem.floor
    )
    after, is_crowded = stepwise(table, prices, room)

    has_moved = is_moving | jnp.any(after.chosen != was)
    # The chosen atoms move to the front.
    places = jnp.cumsum(after.chosen) - 1
    is_at = after.chosen[None] & (places[None] == jnp.arange(room)[:, None])
    order, is_used = jnp.argmax(is_at, axis=1), jnp.any(is_at, axis=1)
    atoms = jax.tree.map(lambda a, b: jnp.concatenate([a, b])[order], moved, new)
    atoms = atoms._replace(number=jnp.where(is_used, atoms.number, -1))
    coef = jnp.concatenate([fit.coef[:k], jnp.where(is_used, after.vector[order], 0)])
    guess = Guess(atoms, jnp.pad(coef, (0, len(root) - len(coef))), fit.parameters)
    is_wrong = positive & (table.vector < 0)
    spent = jnp.sum(jnp.where(was, jnp.where(is_wrong, jnp.inf, weights**2), 0))
    return guess, spent, has_moved, is_crowded


def _slide(
    model: Model, problem: Regression, fit: Posterior, atoms: Atoms, new: Atoms
) -> tuple[Atoms, Array, Array]:
    """The peaks after a step, factors for the costs of old and new atoms, and whether any moved."""
    assert atoms.forms is not None and new.forms is not None
    k, room, forms = len(model.modes.shapes), model.room, atoms.forms
    colour, variance = (
        term_weights(jnp.tanh(fit.parameters[-1])),
        noise_variance(problem, fit.misfit),
    )
    own, tangents, blocks = (
        slice(k, k + room),
        slice(k + room, None),
        events.peak_spans(model.blocks),
    )
    is_peak, heights = events.is_in(blocks, atoms.number), fit.coef[own]

    # A held parameter has the step and the error of a score test.
    gram = jnp.tensordot(colour, problem.grams[:, tangents], 1)
    whole = jnp.diagonal(gram[:, tangents])
    energy = jnp.maximum(
        whole - jnp.sum((gram @ fit.root.T) ** 2, axis=1), 30 * damping(gram.dtype) * whole + 1e-20
    )
    is_free, pull = forms.is_free.T.ravel(), (fit.precisions * fit.coef)[tangents]
    steps = jnp.where(is_free, fit.coef[tangents], pull / energy)
    errors = jnp.sqrt(
        variance * jnp.where(is_free, jnp.sum(fit.root[:, tangents] ** 2, axis=0), 1 / energy)
    )
    scale = jnp.where(is_peak & (heights > 0), 1 / heights, 0)[:, None]
    steps, errors = (v.reshape(-1, room).T * scale for v in (steps, errors))
    bounds = jnp.ones((room, 2), heights.dtype)
    for span in blocks:
        bounds = jnp.where(
            span.holds(atoms.number)[:, None], jnp.array([span.block.widths], heights.dtype), bounds
        )
    after, taken = peaks.slid(forms, steps, errors, bounds, blocks[0].block.p)

    is_freed = after.is_free & ~forms.is_free & (jnp.abs(steps) > errors)
    is_moving = is_peak & jnp.any(is_freed | (jnp.abs(taken) > _STILL * errors), axis=1)
    # Until a peak is nearly in its place, what it leaves unexplained nearby is no other peak.
    is_far = is_peak & jnp.any(is_freed | (jnp.abs(taken) > jnp.maximum(errors, _NEARLY)), axis=1)
    distance = jnp.abs(new.forms.centre[:, None] - forms.centre[None])
    is_near = distance < 2.5 * (new.forms.width[:, None] + forms.width[None])
    waits = events.is_in(blocks, new.number) & jnp.any(is_near & is_far[None], axis=1)
    # A peak that is dropped takes its free width with it, so it is tested as if that were fixed.
    a, b = fit.root[:, own], fit.root[:, k + 2 * room : k + 3 * room]
    shared = jnp.sum(a * b, axis=0) ** 2 / (jnp.sum(a**2, axis=0) * jnp.sum(b**2, axis=0))
    factors = jnp.append(
        jnp.where(is_peak, 1 - jnp.minimum(shared, 0.7), 1), jnp.where(waits, jnp.inf, 1)
    )
    return Atoms(atoms.number, after), factors, jnp.any(is_moving)
