"""The estimators that solve for a dictionary's atoms and then fit them again."""

import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators.half_spectrum import HalfSpectrum, has_half_spectrum
from jaxdantzig.operators.sensing.gaps import measurement_count
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.problem import Problem
from jaxdantzig.problem.solution import Solution
from jaxdantzig.separation import soundness
from jaxdantzig.separation.ambiguity import with_ambiguities
from jaxdantzig.separation.estimators.base import (
    Estimator,
    as_dictionary,
    assemble,
    for_solver,
    is_real,
)
from jaxdantzig.separation.findings import Finding, with_findings
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.refit import error_bars
from jaxdantzig.separation.refit.default import complete
from jaxdantzig.separation.refit.learn import RidgeFit
from jaxdantzig.separation.refit.paper import back_projected, paper_refit
from jaxdantzig.separation.refit.prune import Pruned, prune
from jaxdantzig.separation.refit.thresholds import universal_factor
from jaxdantzig.separation.result import Separation
from jaxdantzig.separation.selection import Plan, Selection, select
from jaxdantzig.solver.derivatives.least_squares import differentiable_fit
from jaxdantzig.solver.driver import live_design, on_problem, to_solution
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.vectors import inner, reciprocal, safe_sqrt, scaled

# A residual with fewer degrees of freedom for each measurement says too little of sigma, and the
# first estimate stands.
_LEAST_DOF = 0.1


class Selector(Estimator):
    """The Dantzig selector itself. A subclass says how to `fit`, `differentiate` and `judge`."""

    learns: ClassVar[bool] = False

    def check(self, inputs: Inputs, settings: Settings) -> None:
        if settings.error_bars:
            raise ValueError(
                f"error_bars needs refit 'auto' or 'prune', not {settings.refit!r}, which keeps "
                "atoms that only fit the noise: its error is mostly bias, and no variance shows it"
            )
        self.check_joint(settings)

    def check_joint(self, settings: Settings) -> None:
        """Only learned priors tie channels together."""
        if settings.joint and not self.learns:
            raise ValueError(
                f"joint=True needs the default refit, but refit is {settings.refit!r}, which "
                "starts from each channel's own l1 solution and has no prior that they could share"
            )

    def fit(self, problem: Problem, u: Array, sigma: Array) -> Pruned:
        """The fit from the selector's u. For invalid data u and sigma are NaN, and it is idle."""
        unknown = jnp.full_like(sigma, jnp.nan)
        return Pruned(u, unknown, jnp.asarray(False), unknown)

    def differentiate(self, live: Design, y: Array, fit: RidgeFit, solution: Solution) -> Array:
        """The fit's coefficients, with their derivative."""
        return solution.coef

    def judge(self, inputs: Inputs, options: Options, parts: Separation, fit: RidgeFit) -> list:
        """The findings of the checks that the fit needs."""
        return []

    @functools.partial(jax.jit, static_argnums=(0, 3))
    def __call__(self, given: Inputs, options: Options, settings: Settings) -> Separation:
        factor, told = universal_factor(given.B.shape[1]), options
        if options.sigma is None and options.delta is not None:
            options = options._replace(sigma=options.delta / factor)
        inputs, half_spectrum = _paired(given, options)
        design, selection, fit = self._search(inputs, options, settings, half_spectrum)

        def solution_at(sigma: Array) -> tuple[Solution, Array]:
            """The solution and its delta, which moves with sigma unless it was given."""
            drift = factor * (sigma - lax.stop_gradient(sigma))
            delta = selection.delta + drift if options.delta is None else options.delta
            return to_solution(inputs, design, delta, selection.outcome), delta

        live, sigma = live_design(inputs, design), options.sigma
        sigma = selection.sigma if sigma is None else sigma
        solution, delta = solution_at(sigma)
        coef = self.differentiate(live, inputs.y, fit, solution)
        parts = assemble(given, coef, sigma, delta, solution)
        if options.sigma is None:
            assert parts.residual is not None
            level = safe_sqrt(inner(parts.residual, parts.residual) / jnp.maximum(fit.dof, 1))
            shows_sigma = fit.is_sparse | (fit.dof >= _LEAST_DOF * measurement_count(inputs.X))
            sigma = jnp.where(shows_sigma, level, sigma)
            solution, delta = solution_at(sigma)
            parts = dataclasses.replace(parts, sigma=sigma, delta=delta, solution=solution)
        B = as_dictionary(given.unified().B)
        if settings.error_bars:
            std = error_bars.of_fit(B, live, inputs, told, settings, fit, self.learns)
            parts = dataclasses.replace(parts, std=std)
        if settings.stops_at_pruning:
            unfinished = Finding(selection.start.needs_learning, "", (selection,))
            return with_findings(parts, unfinished)
        if self.learns:
            parts = with_ambiguities(parts, B, live, settings, fit.is_sparse)
        return with_findings(parts, *self.judge(*lax.stop_gradient((inputs, told, parts, fit))))

    def _search(
        self, inputs: Inputs, options: Options, settings: Settings, half_spectrum: bool
    ) -> tuple[Design, Selection, RidgeFit]:
        """All that is searched for, with no derivative: sigma, the selector's point, the refit."""
        plan = Plan(self.fit, self.learns, half_spectrum, settings.is_weighted)
        if (selection := options.resume) is None:
            design, selection = on_problem(inputs, functools.partial(select, plan=plan), options)
        else:
            design = Design(inputs.X, inputs.B, None, selection.norms, reciprocal(selection.norms))
        u, _, is_sparse, _ = selection.fit
        dof = measurement_count(inputs.X) - jnp.count_nonzero(u)
        fit = RidgeFit.least_squares(u, selection.sigma, dof, is_sparse)
        if self.learns and not settings.stops_at_pruning:
            known = inputs._replace(column_norms=design.norms)
            fit = complete(known, options, fit, selection.start, half_spectrum, settings.joint)
        return design, selection, fit


class Pruning(Selector):
    """Least squares on the significant atoms."""

    def check(self, inputs: Inputs, settings: Settings) -> None:
        self.check_joint(settings)

    def fit(self, problem: Problem, u: Array, sigma: Array) -> Pruned:
        return prune(problem, u, sigma, force=not self.learns)

    def differentiate(self, live: Design, y: Array, fit: RidgeFit, solution: Solution) -> Array:
        return scaled(differentiable_fit(live, y, fit.u, fit.ridge), live.inverse_norms)

    def judge(self, inputs: Inputs, options: Options, parts: Separation, fit: RidgeFit) -> list:
        return [
            soundness.large_residual(inputs, parts, options.sigma, fit),
            soundness.amplified(inputs, parts, fit),
        ]


class Paper(Selector):
    """The paper's refit on the selector's whole support."""

    judge = Pruning.judge  # type: ignore[assignment]

    def fit(self, problem: Problem, u: Array, sigma: Array) -> Pruned:
        return super().fit(problem, paper_refit(problem, u, ~jnp.isnan(sigma)), sigma)

    def differentiate(self, live: Design, y: Array, fit: RidgeFit, solution: Solution) -> Array:
        u = differentiable_fit(*back_projected(live, y), fit.u, fit.ridge)
        return scaled(u, live.inverse_norms)


class Learning(Pruning):
    """Least squares if the signal is clearly sparse, and else the mean under learned priors."""

    learns = True

    def judge(self, inputs: Inputs, options: Options, parts: Separation, fit: RidgeFit) -> list:
        return [
            soundness.large_residual(inputs, parts, options.sigma, fit),
            soundness.undetermined(inputs, fit),
        ]


def _paired(given: Inputs, options: Options) -> tuple[Inputs, bool]:
    """The solver's inputs, and whether one atom may stand for each conjugate pair.

    If so, the two atoms of a pair get the same weight and norm. Only first-order steps can use it.
    """
    if not (is_real(given) and options.is_rough and has_half_spectrum(given.B)):
        return for_solver(given, options.scales), False
    B = HalfSpectrum(given.B)
    weights, norms = jax.tree.map(
        lambda v: B.mirror(B.keep(v)), (given.weights, given.column_norms)
    )
    return for_solver(given._replace(weights=weights, column_norms=norms), options.scales), True
