"""The refits by conjugate gradients, which need only products with the design.

Pruning repeats a fit with the ridge (T / 2)^2 / |u|^2, where T is the threshold and u the fit
before. An atom then keeps a fixed point just if its coefficient is T standard errors over sigma,
so nearly parallel atoms are pruned with no standard error ever computed, and every system is
positive definite. All phases share one loop, so that the operators are compiled once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.separation.refit import rules
from jaxdantzig.separation.refit.rules import Fit, Mode, Request, atom_count, sizes
from jaxdantzig.solver.derivatives.least_squares import solve_with_ridge
from jaxdantzig.support.vectors import choose, inner, reciprocal, squared

# Least squares is first solved roughly, on trial, as most real signals then reject it.
_PRUNING, _TRIAL, _LEAST_SQUARES, _SHRUNKEN, _DONE = range(5)

_MAX_ROUNDS = 16  # Of each phase.
# Pruning is over once no coefficient moves by this share. It blurs the threshold by as much.
_CALM = 0.05
# Atoms join in groups, down to this share of the strongest, and up to this many per measurement.
_GROUP, _FULL = 0.5, 0.9
# An inexact fit leaves correlations of this share of the threshold, or takes this many steps.
_ROUGH, _ROUGH_STEPS = 0.003, 12
# An exact fit leaves eps to this power of ||y||, or takes this many steps.
_EXACT_POWER, _MAX_STEPS = 0.7, 2000
# For a loud signal in float32 that is more than an inexact fit leaves, so it goes on as far as that
# one, down to this power. Any further, and the steps would fit rounding errors.
_ROUNDING_POWER = 0.9
# Every step improves the shrunken fit, and a few dozen leave far less than the noise. Only its
# derivative needs more, so it gets this many steps times atoms, or the least number of steps.
_SHRUNKEN_WORK, _LEAST_STEPS = 2**21, 16


class _Round(NamedTuple):
    phase: Array
    rounds: Array  # Within the phase.
    inside: Array
    u: Array
    ridge: Array
    misfit: Array
    has_gap: Array


def _solve(problem: Problem, s: _Round, request: Request) -> tuple[_Round, Array]:
    """The round with its fit made, and the correlations of that fit's residual."""
    design, share, u = problem.design, rules.shares(problem), jnp.where(s.inside, s.u, 0)
    residual = problem.y - design.measure(u).astype(problem.y.dtype)
    before, ridge = design.correlate(residual), s.ridge / share
    gradient = jnp.where(s.inside, before - ridge.astype(u.dtype) * u, 0)

    is_rough = request.is_draft | (s.phase <= _TRIAL)
    rough = _ROUGH * request.threshold * jnp.sqrt(atom_count(problem, s.inside))
    eps, length = jnp.finfo(u.dtype).eps, jnp.linalg.norm(problem.y)
    exact = jnp.clip(rough, eps**_ROUNDING_POWER * length, eps**_EXACT_POWER * length)
    rtol = jnp.where(is_rough, rough, exact) * reciprocal(jnp.linalg.norm(gradient))
    affordable = min(max(_SHRUNKEN_WORK // len(u), _LEAST_STEPS), _MAX_STEPS)
    steps = jnp.where(s.phase == _SHRUNKEN, affordable, _MAX_STEPS)
    steps = jnp.where(is_rough, jnp.maximum(_ROUGH_STEPS, affordable // 8), steps)
    step = solve_with_ridge(design.gram, ridge, gradient, s.inside, rtol, steps, 1 / share)

    after = before - step.product
    misfit = jnp.maximum(inner(residual, residual) - inner(step.x, before + after), 0)
    return s._replace(u=u + step.x, misfit=misfit), after


def _pruning_ridge(problem: Problem, size: Array, threshold: Array) -> Array:
    return jnp.where(problem.weights > 0, squared(threshold / 2 * reciprocal(size)), 0)


def _after_pruning(
    problem: Problem, s: _Round, last: Array, correlation: Array, request: Request
) -> _Round:
    threshold, size = request.threshold, sizes(problem, s.u)
    # No fixed point lies under half the threshold.
    is_weak = s.inside & (size < jnp.where(problem.weights > 0, threshold / 2, 0))
    outside = jnp.where(s.inside, 0, sizes(problem, correlation))
    is_strong = outside > jnp.maximum(rules.ADD_MARGIN * threshold, _GROUP * jnp.max(outside))
    # The last rounds only prune, so that no atom is kept untested.
    is_strong &= (s.rounds < _MAX_ROUNDS - 4) & (
        atom_count(problem, s.inside & ~is_weak | is_strong) <= _FULL * request.count
    )
    is_moving = s.inside & (squared(s.u - last) > _CALM**2 * squared(s.u))
    is_over = ~jnp.any(is_weak | is_strong | is_moving) | (s.rounds >= _MAX_ROUNDS)
    ridge = _pruning_ridge(problem, jnp.where(is_strong, outside, size), threshold)
    return s._replace(
        phase=jnp.where(is_over, _TRIAL, s.phase),
        rounds=jnp.where(is_over, 0, s.rounds),
        inside=s.inside & ~is_weak | is_strong,
        ridge=jnp.where(is_over, 0, ridge),
    )


def _after_fit(problem: Problem, s: _Round, request: Request) -> _Round:
    """Done, unless an atom is negative that must not be, or a pruned fit still has a weak one."""
    is_pruned = (s.phase <= _LEAST_SQUARES) & (problem.weights > 0)
    size = sizes(problem, s.u)
    is_out = s.inside & (size < jnp.where(is_pruned, request.threshold, 0))
    is_over = ~jnp.any(is_out) | (s.rounds >= _MAX_ROUNDS)
    following = jnp.where((s.phase == _TRIAL) & ~request.is_draft, _LEAST_SQUARES, _DONE)
    return s._replace(
        phase=jnp.where(is_over, following.astype(s.phase.dtype), s.phase),
        rounds=jnp.where(is_over, 0, s.rounds),
        inside=s.inside & ~is_out,
        u=jnp.where(size < 0, 0, s.u),
    )


def iterative_refit(problem: Problem, point: Point, request: Request, prunes: bool = True) -> Fit:
    """The fit that is asked for. Without `prunes`, only the shrunken one is compiled."""
    start, threshold = point.u, request.threshold
    size, no, zero = sizes(problem, start), jnp.asarray(False), jnp.zeros_like(threshold)
    ridge, _ = rules.shrinkage(problem, start, request)
    shrunken = _Round(jnp.int32(_SHRUNKEN), jnp.int32(0), start != 0, start, ridge, zero, no)

    def round_(carry: tuple[_Round, Array]) -> tuple[_Round, Array]:
        last = carry[0]
        s, correlation = _solve(problem, last._replace(rounds=last.rounds + 1), request)
        if not prunes:
            return _after_fit(problem, s, request), s.phase

        def prune_on() -> _Round:
            gives_up = (request.mode == Mode.AUTO) & (s.rounds > 1)
            gives_up &= rules.is_hopeless(problem, s.u, request)
            return choose(
                gives_up, shrunken, _after_pruning(problem, s, last.u, correlation, request)
            )

        def judge() -> _Round:
            following = _after_fit(problem, s, request)
            pruned = rules.Pruned(s.u, jnp.ones_like(threshold), correlation, s.misfit)
            is_sparse, has_gap = rules.looks_sparse(problem, point, pruned, request)
            is_due = (s.phase <= _LEAST_SQUARES) & (following.phase != s.phase)
            gives_up = is_due & (request.mode == Mode.AUTO) & ~is_sparse
            return choose(gives_up, shrunken, following._replace(has_gap=is_due & has_gap))

        return lax.cond(s.phase == _PRUNING, prune_on, judge), s.phase

    pruning = shrunken._replace(
        phase=jnp.int32(_PRUNING),
        inside=size > jnp.where(problem.weights > 0, rules.FAINT * threshold, 0),
        ridge=_pruning_ridge(problem, size + jnp.maximum(problem.delta, threshold), threshold),
    )
    first = choose(request.mode == Mode.SHRINK, shrunken, pruning) if prunes else shrunken
    first = first._replace(phase=jnp.where(jnp.isfinite(threshold), first.phase, _DONE))
    s, phase = lax.while_loop(lambda carry: carry[0].phase != _DONE, round_, (first, first.phase))
    freedom = jnp.where(
        phase == _SHRUNKEN,
        rules.shrunken_freedom(problem, start, s.u, request),
        rules.pruned_freedom(problem, s.u, threshold),
    )
    return Fit(s.u, s.ridge, s.misfit, freedom, s.has_gap)
