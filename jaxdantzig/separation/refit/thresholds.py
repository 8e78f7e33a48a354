"""The levels that coefficients are measured against, and their sizes."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators.half_spectrum import HalfSpectrum
from jaxdantzig.operators.sensing.gaps import measurement_count
from jaxdantzig.problem.certificate import default_tol
from jaxdantzig.problem.problem import Problem
from jaxdantzig.support.vectors import squared

# The axis of the `vmap` over channels that share their atoms.
CHANNELS = "jaxdantzig_channels"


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


def log_binomial(q: int, k: Array) -> Array:
    """ln (q choose k), by Gosper's formula for the factorial, which is within 0.03 from 0 on."""
    m = jnp.stack([k, q - k, jnp.full_like(k, q)])
    logs = m * jnp.log(jnp.maximum(m, 1) / q) + jnp.log((2 * m + 1 / 3) * jnp.pi) / 2
    return logs[2] - logs[0] - logs[1]


def across_channels(values: Array, joint: bool) -> Array:
    """The mean over the channels, if they share their atoms."""
    return lax.pmean(values, CHANNELS) if joint else values
