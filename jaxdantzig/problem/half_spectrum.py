"""The problem of real data on one atom for each conjugate pair: half the work and memory.

A kept atom's u and tau are the sums over its pair, so delta, the costs, the objective and the
certificate are those of the whole problem. G is then linear over the reals only, and its diagonal
is near 1/2 for a pair. So use `measure`, `correlate` and `gram`, and never `atoms`.
"""

import jax
from jax import Array

from jaxdantzig.operators.half_spectrum import HalfSpectrum
from jaxdantzig.problem.problem import Problem


def to_half_spectrum(problem: Problem) -> Problem:
    """The half of a problem whose X and y are real, and whose dictionary `has_half_spectrum`.

    The two atoms of a pair must have the same weight and the same norm.
    """
    design, B = problem.design, HalfSpectrum(problem.design.B)
    norms, inverse_norms, weights, terms = jax.tree.map(
        lambda v: B.keep(v) if v.ndim else v,
        (design.norms, design.inverse_norms, problem.weights, problem.terms),
    )
    design = design._replace(B=B, matrix=None, norms=norms, inverse_norms=inverse_norms)
    return problem._replace(design=design, y=problem.y.real, weights=weights, terms=terms)


def whole(half: Problem, u: Array) -> Array:
    """The whole problem's u or tau for that of its half."""
    B = half.design.B
    assert isinstance(B, HalfSpectrum)
    return B.mirror(B.shares(u, -1))
