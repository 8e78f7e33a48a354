"""The second half of the default refit, which only a signal that is not clearly sparse needs."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators.half_spectrum import HalfSpectrum
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.half_spectrum import to_half_spectrum, whole
from jaxdantzig.problem.problem import Problem
from jaxdantzig.problem.target import Target
from jaxdantzig.separation.options import Options
from jaxdantzig.separation.priors import priors_of
from jaxdantzig.separation.refit import posterior, thresholds
from jaxdantzig.separation.refit.learn import RidgeFit, learn
from jaxdantzig.separation.refit.prune import prune
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.solver.staging import staged
from jaxdantzig.support.vectors import choose


class Start(NamedTuple):
    """The coefficients and the noise level to learn from, and whether that is called for."""

    u: Array
    sigma: Array
    needs_learning: Array


def complete(
    inputs: Inputs,
    options: Options,
    pruned: RidgeFit,
    start: Start,
    half_spectrum: bool,
    joint: bool,
) -> RidgeFit:
    """The learned fit where one is needed. A clearly sparse fit gives way only to another.

    `inputs` are the solver's, and hold the column norms.
    """
    work = functools.partial(_learned, half_spectrum=half_spectrum, joint=joint)
    own = lax.stop_gradient((inputs, options._replace(resume=None), start, pruned))
    if joint:
        return work(Target(), *own[:3])

    def run(target: Target, own: tuple[Inputs, Options, Start, RidgeFit]) -> RidgeFit:
        def better() -> RidgeFit:
            learned = work(target, *own[:3])
            return choose(own[3].is_sparse & ~learned.is_sparse, own[3], learned)

        return lax.cond(own[2].needs_learning, better, lambda: own[3])

    # On a CPU the lanes of a `vmap` take turns, so that the sparse ones can skip the work.
    return staged(lambda target, _: target, run, (), own, lambda t, _: 1 if t.is_cpu else None)


def refit_problem(design: Design, inputs: Inputs, options: Options) -> Problem:
    """The problem whose weights and costs the default refit goes by. Its delta is 0."""
    assert inputs.weights is not None
    terms = 0 * options.goal.tol, inputs.weights, inputs.positive, inputs.one_sided
    return thresholds.for_refit(Problem.build(design, inputs.y, *terms), options, True)


def _learned(
    target: Target, inputs: Inputs, options: Options, start: Start, half_spectrum: bool, joint: bool
) -> RidgeFit:
    if not (
        posterior.has_matrix(inputs.X, inputs.B) or posterior.can_factorise(inputs.X, inputs.B)
    ):
        target = Target(target.is_cpu)  # Forming M would take longer than all that it serves here.
    design = Design.build(inputs.X, inputs.B, inputs.column_norms, inputs.y.dtype, target)
    problem, is_known = refit_problem(design, inputs, options), options.sigma is not None
    if options.faintness is not None:
        is_found = jnp.abs(start.u) > thresholds.universal_factor(len(start.u)) * start.sigma
        cost = problem.terms.cost * jnp.where(is_found, 1, options.faintness)
        problem = problem._replace(terms=problem.terms._replace(cost=cost))
    if half_spectrum and not (design.is_unitary or posterior.is_small(design)):
        problem = to_half_spectrum(problem)
    B = problem.design.B
    u = B.shares(B.keep(start.u), 1) if isinstance(B, HalfSpectrum) else start.u
    fit = learn(problem, u, start.sigma, is_known, joint)

    # Near the limit of recovery, learning finds the atoms that the selector missed.
    if joint or any(prior.is_sparse for prior, _ in priors_of(B)):
        sigma = jnp.maximum(fit.sigma, start.sigma) if is_known else fit.sigma
        u, _, is_sparse, _ = prune(problem, fit.u, sigma, joint=joint)
        dof = thresholds.sample_size(problem) - thresholds.atom_count(problem, u != 0)
        fit = choose(is_sparse, RidgeFit.least_squares(u, sigma, dof, is_sparse), fit)
    if not isinstance(B, HalfSpectrum):
        return fit
    ridge, variance = jax.tree.map(B.mirror, (fit.ridge, fit.variance))
    return fit._replace(u=whole(problem, fit.u), ridge=ridge, variance=variance)
