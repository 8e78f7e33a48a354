"""The levels that coefficients are measured against, and their sizes."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators.half_spectrum import HalfSpectrum
from jaxdantzig.operators.sensing.gaps import measurement_count
from jaxdantzig.problem.certificate import default_tol
from jaxdantzig.problem.problem import Problem
from jaxdantzig.separation.options import Options
from jaxdantzig.support.vectors import squared

# The axis of the `vmap` over channels that share their atoms.
CHANNELS = "jaxdantzig_channels"
# The rounds that a fixed-point iteration gets. More cost time, and settle a few more atoms.
ROUNDS = 16
# An iteration may take this many steps times atoms beyond those that it must. More makes small
# problems more exact, and slower.
WORK = 2**20
# The most steps of conjugate gradients where fewer would do at a pinch, for the same trade.
MOST_STEPS = 200
# With up to this many atoms a fit goes on down to rounding, which matters only to finite
# differences. With more, the digits below the noise would cost too many products.
EXACT_ATOMS = 2**12
# Penalties are rounded to this share of an octave. More loses accuracy, and less makes them jump
# more often as the data moves.
OCTAVE_STEP = 1 / 4
# Two levels of noise that differ by this factor are not the same noise. More overrules a wrong
# sigma more often, and lets the search for sigma run longer.
MISMATCH = 4
# A log Bayes factor that is decisive, in nats. Less lets chance decide more often, and more sends
# more signals on to the learned fit.
DECISIVE = 10


def for_refit(problem: Problem, options: Options, is_unit_free: bool) -> Problem:
    """The problem with the weights that a refit goes by.

    If it `is_unit_free`, the factors of the blocks and the units of the atoms cancel in the costs.
    """
    weights, terms = problem.weights, problem.terms
    if is_unit_free and (options.scales is not None or options.units is not None):
        weights = weights if options.scales is None else weights * options.scales
        cost = weights * terms.inverse_norms * (1 if options.units is None else options.units)
        terms = terms._replace(cost=jnp.where(terms.inverse_norms == 0, 1, cost))
    if options.free is not None:
        weights = jnp.where(options.free, 0, weights)
    return problem._replace(weights=weights, terms=terms)


def universal_factor(q: int) -> float:
    """sqrt(2 ln q): the largest of q standard normal values rarely exceeds it."""
    return math.sqrt(2 * math.log(max(q, 2)))


def dictionary_size(problem: Problem) -> int:
    """q, with both atoms of each conjugate pair."""
    B = problem.design.B
    return (B.whole if isinstance(B, HalfSpectrum) else B).shape[1]


def sample_size(problem: Problem) -> Array:
    """n, without the measurements that are missing."""
    return jnp.asarray(measurement_count(problem.design.X)).astype(problem.delta.dtype)


def resolution(problem: Problem) -> Array:
    """The least noise level that the solver can tell from none."""
    least = default_tol(problem.y.dtype) * problem.terms.floor
    return least / universal_factor(dictionary_size(problem))


def multiplicities(problem: Problem) -> Array:
    """How many atoms each entry of u stands for: 2 for a conjugate pair of a half-spectrum."""
    B, ones = problem.design.B, jnp.ones_like(problem.weights)
    return B.shares(ones, 1) if isinstance(B, HalfSpectrum) else ones


def sizes(problem: Problem, u: Array) -> Array:
    """The modulus for each atom. Where an atom must be positive, it keeps its sign."""
    size, positive = jnp.sqrt(squared(u)) / multiplicities(problem), problem.terms.positive
    return size if positive is None else jnp.where(positive, u.real, size)


def atom_count(problem: Problem, chosen: Array) -> Array:
    """The number of atoms under a mask."""
    return jnp.sum(jnp.where(chosen, multiplicities(problem), 0))


def counts(problem: Problem, chosen: Array) -> tuple[Array, Array]:
    """The measurements that the free atoms under a mask leave, and the number of the others."""
    is_free = problem.weights == 0
    left = sample_size(problem) - atom_count(problem, chosen & is_free)
    return left, atom_count(problem, chosen & ~is_free)


def log_binomial(q: int, k: Array) -> Array:
    """ln (q choose k), by Gosper's formula for the factorial, which is within 0.03 from 0 on."""
    m = jnp.stack([k, q - k, jnp.full_like(k, q)])
    logs = m * jnp.log(jnp.maximum(m, 1) / q) + jnp.log((2 * m + 1 / 3) * jnp.pi) / 2
    return logs[2] - logs[0] - logs[1]


def across_channels(values: Array, joint: bool) -> Array:
    """The mean over the channels, if they share their atoms."""
    return lax.pmean(values, CHANNELS) if joint else values
