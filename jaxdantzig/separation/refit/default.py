"""The second half of the default refit, which only a signal that is not clearly sparse needs."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators.half_spectrum import HalfSpectrum
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.half_spectrum import to_half_spectrum, whole
from jaxdantzig.problem.problem import Problem
from jaxdantzig.problem.target import Target
from jaxdantzig.separation.refit import bands, posterior, thresholds
from jaxdantzig.separation.refit.learn import learn
from jaxdantzig.separation.refit.prune import prune
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.solver.staging import staged
from jaxdantzig.support.vectors import choose


class Fit(NamedTuple):
    """u minimises ||y - M D^-1 u||^2 + sum ridge |u|^2 on its support."""

    u: Array
    ridge: Array
    variance_ridge: Array  # The ridge of the error bars.
    sigma: Array  # The noise level of the error bars.
    dof: Array  # Of the residual.
    is_sparse: Array

    @classmethod
    def least_squares(cls, u: Array, sigma: Array, n: Any, is_sparse: Array) -> "Fit":
        """A fit with no ridge, to n measurements."""
        zeros, dof = jnp.zeros(u.shape, sigma.dtype), n - jnp.count_nonzero(u)
        return cls(u, zeros, zeros, sigma, jnp.asarray(dof, sigma.dtype), is_sparse)


class Start(NamedTuple):
    """The coefficients and the noise level to learn from, and whether that is called for."""

    u: Array
    sigma: Array
    is_due: Array


def complete(
    inputs: Inputs, pruned: Fit, start: Start, *, is_known: bool, half_spectrum: bool, joint: bool
) -> Fit:
    """The learned fit where one is due. A clearly sparse fit gives way only to another.

    `inputs` are unified, and hold the column norms.
    """
    work = functools.partial(_learned, is_known=is_known, half_spectrum=half_spectrum, joint=joint)
    if joint:
        return work(Target(), *lax.stop_gradient((inputs, start)))

    def run(target: Target, own: tuple[Inputs, Fit, Start]) -> Fit:
        inputs, pruned, start = own
        return lax.cond(
            start.is_due, lambda: _better(work(target, inputs, start), pruned), lambda: pruned
        )

    # On a CPU the lanes of a `vmap` take turns, so that the sparse ones can skip the work.
    own = lax.stop_gradient((inputs, pruned, start))
    return staged(lambda target, _: target, run, (), own, lambda t, _: 1 if t.is_cpu else None)


def _better(learned: Fit, pruned: Fit) -> Fit:
    return choose(pruned.is_sparse & ~learned.is_sparse, pruned, learned)


def _learned(
    target: Target,
    inputs: Inputs,
    start: Start,
    *,
    is_known: bool,
    half_spectrum: bool,
    joint: bool,
) -> Fit:
    design = Design.build(inputs.X, inputs.B, inputs.column_norms, inputs.y.dtype, target)
    assert inputs.weights is not None
    signs = inputs.positive, inputs.one_sided
    problem = Problem.build(design, inputs.y, 0 * start.sigma, inputs.weights, *signs)
    if half_spectrum and not posterior.is_small(design):
        problem = to_half_spectrum(problem)
    B = problem.design.B
    u = B.shares(B.keep(start.u), 1) if isinstance(B, HalfSpectrum) else start.u
    learned = learn(problem, u, start.sigma, is_known, joint)
    fit = Fit(*learned, jnp.asarray(False))

    # Near the limit of recovery, learning finds the atoms that the selector missed.
    if joint or not all(run.is_redundant for run in bands.runs_of(B)):
        sigma = jnp.maximum(learned.sigma, start.sigma) if is_known else learned.sigma
        u, _, is_sparse = prune(problem, learned.u, sigma, joint=joint)
        sparse = Fit.least_squares(u, sigma, thresholds.sample_size(problem), is_sparse)
        dof = thresholds.sample_size(problem) - thresholds.atom_count(problem, u != 0)
        fit = choose(is_sparse, sparse._replace(dof=dof), fit)
    if not isinstance(B, HalfSpectrum):
        return fit
    ridge, variance_ridge = jax.tree.map(B.mirror, (fit.ridge, fit.variance_ridge))
    return fit._replace(u=whole(problem, fit.u), ridge=ridge, variance_ridge=variance_ridge)
