"""Which posterior the learned fit uses, and how many rounds it is worth."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators.half_spectrum import HalfSpectrum
from jaxdantzig.problem.design import Design
from jaxdantzig.separation.refit import posterior
from jaxdantzig.separation.refit.posterior import Iterative, Moments
from jaxdantzig.separation.refit.thresholds import ROUNDS
from jaxdantzig.support.signs import signs
from jaxdantzig.support.vectors import squared

# Pooled variances have all their gain after this many rounds. A mixture needs more, and near the
# limit of recovery up to this many, which it gets where they are cheap.
_POOLED_ROUNDS, _MOST_ROUNDS = 6, 150
# With a stored matrix, rounds of conjugate gradients go on until their number times its entries is
# this. More recovers more signals near the limit, and takes longer for the others.
_ITERATIVE_WORK = 3 * 2**23
# A factorisation of up to this many multiplications costs about as much as such a round.
CHEAP_WORK = 3 * 2**21
# A design is coherent if the squares of G add up to this many times those of a Gaussian one. Less
# factorises more designs, which is slower, and more leaves more to one draw, which is less exact.
_COHERENT = 1.5


class Schedule(NamedTuple):
    """The `moments` of a posterior, whether they are exact, and the most rounds."""

    moments: Callable[..., Moments]
    is_exact: Array | bool
    rounds: Array | int


def schedule(design: Design, y: Array, root: Array, may_be_sparse: bool) -> Schedule:
    """`root` is the square root of the number of atoms that each entry of u stands for."""
    X, B, (n, q) = design.X, design.B, design.shape
    rounds = ROUNDS if may_be_sparse else _POOLED_ROUNDS
    if isinstance(B, HalfSpectrum):
        # In a half-spectrum problem a real block has no imaginary parts.
        mask = [jnp.full(band.size, band.is_complex, root.dtype) for band in B.traits.bands]
        parts = jnp.stack([jnp.ones_like(root), jnp.concatenate(mask)])
        design = design._replace(inverse_norms=design.inverse_norms * root)
        return Schedule(Iterative(design, y, parts).moments, False, rounds)

    best = posterior.of_design(design, y)
    usual = Schedule(best.moments, not isinstance(best, Iterative), rounds)
    if not may_be_sparse:
        return usual
    has_matrix, work = posterior.has_matrix(X, B), posterior.factorisation_work(X, B)
    affordable = _within(ROUNDS, _ITERATIVE_WORK // (n * q)) if has_matrix else rounds
    iterative = Schedule(Iterative(design, y, is_thorough=has_matrix).moments, False, affordable)
    if not posterior.is_small(design):
        return usual if design.is_unitary else iterative
    exact = usual._replace(
        rounds=_within(2 * ROUNDS, ROUNDS // 2 * posterior.FACTORISED_WORK // work)
    )
    if work <= CHEAP_WORK or n >= q or not has_matrix:
        return exact
    # One draw gives the variances well if the atoms are like random ones.
    is_exact = _is_coherent(design)
    return Schedule(
        lambda *given: lax.cond(is_exact, exact.moments, iterative.moments, *given),
        is_exact,
        jnp.where(is_exact, exact.rounds, iterative.rounds),
    )


def _within(least: int, rounds: int) -> int:
    return min(max(least, rounds), _MOST_ROUNDS)


def _is_coherent(design: Design) -> Array:
    """By Hutchinson's estimate of the frame potential."""
    n, q = design.shape
    probes = signs(0, jnp.zeros((math.isqrt(ROUNDS), q), design.norms.dtype))
    return jnp.mean(squared(design.gram(probes))) > _COHERENT * (1 + q / n)
