"""One round's choice of atoms under fixed variances: screen them, select, prune, and move peaks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators import Operator
from jaxdantzig.series import peaks
from jaxdantzig.series.atoms import (
    Atoms,
    Rules,
    is_in,
    peak_spans,
    respelled,
    screened,
    shapes,
    spans,
)
from jaxdantzig.series.model import Model
from jaxdantzig.series.noise import term_weights
from jaxdantzig.series.regression import Guess
from jaxdantzig.series.stepwise import Prices, Table, selected, stepwise
from jaxdantzig.series.variances import Posterior, Regression, damping, noise_variance

# The fewest atoms of each block that a round tests. More take fewer rounds. It is prime, so that
# spikes which recur with a season fall into different groups.
_GROUPS = 29
_MOST_SHARE = 1 / 3  # Of the degrees of freedom. With more events, those left cannot give sigma.
_RESOLVED = 30  # An atom is tested if it keeps this many times the norm that damping leaves it.
# A peak has settled once its steps are this share of their errors. It is nearly in its place once
# they are this small. More of either takes fewer rounds, and leaves more for other atoms to mend.
_STILL, _NEARLY = 0.3, 0.03
_BEYOND_DOUBT = 7  # In standard errors. With less, two atoms for one peak merge less often.
_NEARBY = 2.5  # In the summed widths of two peaks.


class Terms(NamedTuple):
    """What is asked of an event."""

    rules: Rules
    cost: Array  # In deviance, for a weight of 1.
    least_size: Array


class Choice(NamedTuple):
    """The next guess, whether it differs from the last, and whether places ran out."""

    guess: Guess
    has_moved: Array
    is_crowded: Array


def choose_atoms(
    model: Model, X: Operator, terms: Terms, problem: Regression, fit: Posterior, atoms: Atoms
) -> Choice:
    """The atoms that shorten the description, starting from those of a fit."""
    k, room, is_moving = len(model.modes.shapes), model.room, jnp.asarray(False)
    if not spans(model.blocks):
        return Choice(Guess(atoms, fit.coef, fit.parameters), is_moving, is_moving)
    colour = term_weights(jnp.tanh(fit.parameters[-1]))
    weighted = problem.chain.weigh(fit.residual, colour)
    vectors = jnp.concatenate([weighted[None], _probes(model, problem, fit, colour)])
    new = screened(model, terms.rules, X.apply_adjoint(vectors), max(_GROUPS, room // 3 | 1))

    added, own = X.apply(shapes(model, new)), fit.root[:, k : k + room]
    heavy = problem.chain.weigh(added, colour)
    gram, overlap = heavy @ added.T, heavy @ problem.columns.T @ fit.root.T
    mixed, number = overlap @ own, jnp.concatenate([atoms.number, new.number])
    table = Table(
        jnp.block([[-own.T @ own, mixed.T], [mixed, gram - overlap @ overlap.T]]),
        jnp.concatenate([fit.coef[k : k + room], added @ weighted]),
        jnp.pad(atoms.number >= 0, (0, len(added))),
        fit.misfit,
    )
    costs = jnp.where(number >= 0, terms.cost * terms.rules.weights[number] ** 2, jnp.inf)
    if atoms.forms is not None:
        atoms, factors, is_moving = _slide(model, problem, fit, atoms, new)
        costs *= factors
    prices = Prices(
        costs,
        terms.rules.positive[number],
        _RESOLVED * damping(gram.dtype) * jnp.pad(jnp.diagonal(gram), (room, 0)),
        jnp.where(is_in(peak_spans(model.blocks), number), 0, terms.least_size),
        problem.dof,
        problem.floor,
        jnp.minimum(jnp.floor(_MOST_SHARE * (problem.dof + jnp.sum(table.chosen))), room),
    )
    after, is_crowded = stepwise(table, prices, selected(table, prices, room))

    # The chosen atoms move to the front.
    is_at = after.chosen[None] & (jnp.cumsum(after.chosen)[None] - 1 == jnp.arange(room)[:, None])
    order, is_used = jnp.argmax(is_at, axis=1), jnp.any(is_at, axis=1)
    atoms = jax.tree.map(lambda a, b: jnp.concatenate([a, b])[order], atoms, new)
    number, sizes = jnp.where(is_used, atoms.number, -1), jnp.where(is_used, after.vector[order], 0)
    atoms = atoms._replace(number=respelled(model, terms.rules, number, sizes))
    coef = jnp.pad(jnp.concatenate([fit.coef[:k], sizes]), (0, len(fit.coef) - k - room))
    has_moved = is_moving | jnp.any(after.chosen != table.chosen) | jnp.any(atoms.number != number)
    return Choice(Guess(atoms, coef, fit.parameters), has_moved, is_crowded)


def _probes(model: Model, problem: Regression, fit: Posterior, colour: Array) -> Array:
    """Random vectors with the covariance of the weighted residual."""
    prior, noise = (signs.astype(colour.dtype) for signs in model.signs)
    # The damping counts as a prior, so that the atoms in the fit keep a norm above rounding.
    damped = damping(colour.dtype) * colour @ jnp.diagonal(problem.grams, axis1=1, axis2=2)
    prior = prior[:, : len(damped)] * jnp.sqrt(fit.precisions + damped)[None]
    draws, columns = problem.chain.draw(noise, colour), problem.columns
    fitted = (draws @ columns.T + prior) @ fit.root.T @ fit.root @ columns
    return draws - problem.chain.weigh(fitted, colour)


def _tangent_steps(problem: Regression, fit: Posterior, is_free: Array) -> tuple[Array, Array]:
    """The last columns' coefficients and errors. A held one has those of a score test."""
    last, colour = slice(-len(is_free), None), term_weights(jnp.tanh(fit.parameters[-1]))
    gram = jnp.tensordot(colour, problem.grams[:, last], 1)
    whole = jnp.diagonal(gram[:, last])
    energy = whole - jnp.sum((gram @ fit.root.T) ** 2, axis=1)
    energy = jnp.maximum(energy, _RESOLVED * damping(gram.dtype) * whole + 1e-20)
    steps = fit.coef[last] * jnp.where(is_free, 1, fit.precisions[last] / energy)
    variances = jnp.where(is_free, jnp.sum(fit.root[:, last] ** 2, axis=0), 1 / energy)
    return steps, jnp.sqrt(noise_variance(problem, fit.misfit) * variances)


def _slide(
    model: Model, problem: Regression, fit: Posterior, atoms: Atoms, new: Atoms
) -> tuple[Atoms, Array, Array]:
    """The peaks after a step, factors for the costs of old and new atoms, and whether any moved."""
    assert atoms.forms is not None and new.forms is not None
    k, room, forms = len(model.modes.shapes), model.room, atoms.forms
    blocks, heights = peak_spans(model.blocks), fit.coef[k : k + room]
    is_peak, bounds = is_in(blocks, atoms.number), jnp.ones((room, 2), heights.dtype)
    for span in blocks:
        widths = jnp.array([span.block.widths], heights.dtype)
        bounds = jnp.where(span.holds(atoms.number)[:, None], widths, bounds)
    scale = jnp.where(is_peak & (heights > 0), 1 / heights, 0)[:, None]
    both = _tangent_steps(problem, fit, forms.is_free.T.ravel())
    steps, errors = (v.reshape(-1, room).T * scale for v in both)
    after, taken = peaks.slid(forms, steps, errors, bounds, blocks[0].block.p)

    is_freed = after.is_free & ~forms.is_free & (jnp.abs(steps) > errors)
    is_moving = is_peak & jnp.any(is_freed | (jnp.abs(taken) > _STILL * errors), axis=1)
    # Until a peak is nearly in its place, what it leaves unexplained nearby is no other peak.
    is_far = is_peak & jnp.any(is_freed | (jnp.abs(taken) > jnp.maximum(errors, _NEARLY)), axis=1)
    distance = jnp.abs(new.forms.centre[:, None] - forms.centre[None])
    is_near = distance < _NEARBY * (new.forms.width[:, None] + forms.width[None])
    waits = is_in(blocks, new.number) & jnp.any(is_near & is_far[None], axis=1)
    # A peak that is dropped takes its free width with it, so it is tested as if that were fixed.
    a, b = fit.root[:, k : k + room], fit.root[:, k + 2 * room : k + 3 * room]
    shared = jnp.sum(a * b, axis=0) ** 2 / (jnp.sum(a**2, axis=0) * jnp.sum(b**2, axis=0))
    old = jnp.where(is_peak, 1 - jnp.minimum(shared, 0.7), 1)
    # Its tangents would let other atoms stand in for a peak, so one that is beyond doubt stays.
    doubt = noise_variance(problem, fit.misfit) * jnp.sum(a**2, axis=0)
    old = jnp.where(is_peak & (heights > _BEYOND_DOUBT * jnp.sqrt(doubt)), -1e9, old)
    factors = jnp.append(old, jnp.where(waits, jnp.inf, 1))
    return Atoms(atoms.number, after), factors, jnp.any(is_moving)
