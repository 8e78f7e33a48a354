"""Prune and refit: least squares on the atoms that stand out from the noise."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.problem.working_set import unit_atoms
from jaxdantzig.separation.refit.rules import ADD_MARGIN, MAX_ROUNDS, least_threshold, strongest
from jaxdantzig.separation.refit.stepwise import stepwise
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.conjugate_gradients import conjugate_gradients
from jaxdantzig.support.vectors import largest, reciprocal

_MOST_DENSE_ATOMS = 1024
_MAX_CG_STEPS = 2000
_FAINT = 0.4
_SEARCH_ROUNDS = 16
_SEARCH_BUDGET = 1024  # Rounds times measurements.


class _Fit(NamedTuple):
    u: Array
    correlation: Array  # Of each atom with the residual.
    changing: Array
    rounds: Array


def prune_and_refit(problem: Problem, point: Point, threshold: Array) -> Array:
    """The refitted u. Atoms leave under `threshold` = sigma sqrt(2 ln q), and join above it."""
    threshold = jnp.maximum(threshold, least_threshold(problem))
    # Nearly all faint atoms would only leave again. One that is significant joins later.
    kept = strongest(problem, point.u) & (jnp.abs(point.u) > _FAINT * threshold)
    kept |= (problem.weights == 0) & (point.u != 0)
    n, q = problem.design.shape
    most = min(n, q)
    first = _Fit(
        jnp.where(kept, point.u, 0),
        problem.gamma - point.Gu,
        jnp.isfinite(threshold) & (problem.delta_max > 0),
        jnp.int32(0),
    )
    if problem.design.most_atoms(_MOST_DENSE_ATOMS) < most:
        return _matrix_free(problem, first, threshold)
    # Spare places hold the atoms most likely to join.
    sizes = [min(q, 32 * (most // 32 + 2))]
    usual = 32 * (n // (56 if jnp.iscomplexobj(point.u) else 112) + 1)
    if sizes[0] > 128 and sizes[0] > 1.5 * usual:
        sizes.insert(0, usual)

    def round_(fit: _Fit, limit: Array) -> _Fit:
        crowded = jnp.count_nonzero(fit.u) > sizes[0] - 8
        branches = [functools.partial(_on_block, problem, threshold, size=size) for size in sizes]
        u, fitted, tried = lax.switch(crowded.astype(jnp.int32), branches, fit, limit)
        correlation = problem.design.correlate(problem.y - fitted)
        missed = (jnp.abs(correlation) > ADD_MARGIN * threshold) & (~tried | (limit < n))
        return _Fit(u, correlation, jnp.any(missed), fit.rounds + 1)

    return _with_second_search(round_, first, n, q)


def _with_second_search(
    round_: Callable[[_Fit, Array], _Fit], first: _Fit, n: int, q: int
) -> Array:
    """Run the rounds, and if their model is crowded, look for a much smaller one that fits too.

    Near the limit of recovery the selector can miss a true atom, and many false ones then make up
    for it. Cutting the model to about n / 5 atoms and growing it to n / 2 in turn gets out of that.
    Such bad luck grows rare with n and the rounds grow dear, so their number falls with n.
    """
    spare = min(_SEARCH_ROUNDS, _SEARCH_BUDGET // n) if q > n >= 8 else 0

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        usual, attempts = carry
        is_search, enough = attempts > 0, 0.8 * jnp.count_nonzero(usual)

        def unsettled(fit: _Fit) -> Array:
            return fit.changing | (is_search & (jnp.count_nonzero(fit.u) > enough))

        last = lax.while_loop(
            lambda fit: unsettled(fit) & (fit.rounds < jnp.where(is_search, spare, MAX_ROUNDS)),
            lambda fit: round_(fit, jnp.where(is_search, _cap(fit.rounds, n), n + 2)),
            first,
        )
        return jnp.where(is_search & unsettled(last), usual, last.u), attempts + 1

    def wanted(carry: tuple[Array, Array]) -> Array:
        return carry[1] <= jnp.where((spare >= 4) & (jnp.count_nonzero(carry[0]) > n / 3), 1, 0)

    return lax.while_loop(wanted, attempt, (first.u, jnp.int32(0)))[0]


def _cap(rounds: Array, n: int) -> Array:
    """The most atoms in a round of the second search. Equal cuts would let the rounds cycle."""
    spread = (rounds // 2 * 5) % 8
    return jnp.where(rounds % 2 == 0, n * (16 + 3 * spread) // 128, n // 2)


def _on_block(
    problem: Problem, threshold: Array, fit: _Fit, limit: Array, size: int
) -> tuple[Array, Array, Array]:
    """Stepwise regression among `size` atoms: the new u, its measurements and the atoms tried."""
    relative = lambda v: jnp.abs(v) * reciprocal(jnp.max(jnp.abs(v)))  # noqa: E731
    rank = jnp.where(fit.u != 0, 2 + relative(fit.u), relative(fit.correlation))
    indices = largest(rank, size)
    atoms, scale = unit_atoms(problem, indices)
    protected = problem.weights[indices] == 0
    start = jnp.where(fit.u[indices] != 0, rank[indices] + protected, 0)
    coef = stepwise(atoms, problem.y, start, protected, threshold, limit)
    u = jnp.zeros_like(fit.u).at[indices].set(coef / scale)
    return u, matmul(coef, atoms), jnp.zeros(len(u), bool).at[indices].set(True)


def _matrix_free(problem: Problem, first: _Fit, threshold: Array) -> Array:
    """The same for supports too large for a block.

    Standard errors are taken as sigma, the least that they can be. Atoms move in groups, and the
    fit is made exact only when they have stopped moving.
    """
    design, eps = problem.design, jnp.finfo(threshold.dtype).eps

    def round_(carry: tuple[_Fit, Array, Array]) -> tuple[_Fit, Array, Array]:
        fit, inside, is_last = carry
        u = jnp.where(inside, fit.u, 0)
        correlation = design.correlate(problem.y - design.measure(u))
        misfit = jnp.linalg.norm(jnp.where(inside, correlation, 0))
        count = jnp.sum(inside).astype(misfit.dtype)
        rough = 0.01 * threshold * jnp.sqrt(count)
        wanted = jnp.where(is_last, eps**0.65 * jnp.linalg.norm(problem.y), rough)
        step = conjugate_gradients(design.gram, correlation, inside, wanted / misfit, _MAX_CG_STEPS)
        u, correlation = u + step.x, correlation - step.product

        weak = inside & (jnp.abs(u) < threshold) & (problem.weights > 0)
        size = jnp.where(inside, 0, jnp.abs(correlation))
        strong = size > jnp.maximum(ADD_MARGIN * threshold, 0.5 * jnp.max(size))
        strong &= ~jnp.any(weak) & (count + jnp.sum(strong) <= 0.9 * len(problem.y))
        # The last round but one only prunes, so that no atom is kept untested.
        strong &= fit.rounds < MAX_ROUNDS - 2
        settled = ~jnp.any(weak | strong) | (fit.rounds >= MAX_ROUNDS)
        return _Fit(u, correlation, ~is_last, fit.rounds + 1), inside & ~weak | strong, settled

    start = (first, first.u != 0, jnp.asarray(False))
    return lax.while_loop(lambda carry: carry[0].changing, round_, start)[0].u
