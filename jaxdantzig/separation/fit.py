"""The separation of one vector of measurements: solve, refit, and split the signal."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.default.method import Default
from jaxdantzig.operators.analysis import analysis_blocks
from jaxdantzig.operators.half_spectrum import HalfSpectrum, has_half_spectrum
from jaxdantzig.operators.sensing.gaps import measurement_count
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.solution import Solution
from jaxdantzig.separation import analysis, soundness
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.refit import default
from jaxdantzig.separation.refit.default import Fit
from jaxdantzig.separation.refit.error_bars import standard_errors
from jaxdantzig.separation.refit.paper import back_projected
from jaxdantzig.separation.refit.thresholds import universal_factor
from jaxdantzig.separation.result import Separation, block_sizes, split
from jaxdantzig.separation.selection import select
from jaxdantzig.solver.derivatives.least_squares import differentiable_fit
from jaxdantzig.solver.driver import Outcome, live_design, on_problem, to_solution
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.vectors import inner, reciprocal, safe_sqrt, scaled

# A residual with fewer degrees of freedom for each measurement says too little of sigma, and the
# first estimate stands.
_LEAST_DOF = 0.1


class _Found(NamedTuple):
    """A solve and its refit, without derivatives."""

    design: Design
    outcome: Outcome | None  # A draft has its solution already.
    sigma: Array
    delta: Array
    fit: Fit


@functools.partial(jax.jit, static_argnames="settings")
def fit_and_split(inputs: Inputs, options: Options, settings: Settings) -> Separation:
    """`separate` on checked arguments."""
    given = options.sigma
    if analysis_blocks(inputs.B):
        return _with_analysis(inputs, options, settings)
    if given is None and options.delta is not None:
        options = options._replace(sigma=options.delta / universal_factor(inputs.B.shape[1]))
    is_usual = settings.refit == "auto" and options.is_rough
    if not is_usual and (options.sigma is None or settings.chooses_delta):
        options = _with_usual_levels(inputs, options, settings)
    return _with_atoms(inputs, options, settings, given)[0]


def _with_analysis(inputs: Inputs, options: Options, settings: Settings) -> Separation:
    refits = settings.refit != "none"
    coef, sigma, delta, solution = analysis.estimate(inputs, *options[:4], refit=refits)
    components, signal, residual = _split(inputs, coef)
    refit_ok = soundness.is_like_noise(inputs, residual, options.sigma) | (not refits)
    found = (components, signal, coef, sigma, delta, solution, residual, refit_ok)
    return Separation(*found, _block_sizes=block_sizes(inputs.B))


def _with_usual_levels(inputs: Inputs, options: Options, settings: Settings) -> Options:
    """Sigma and delta from the default method and refit, whatever is asked for in the end."""
    rough = options._replace(method=Default(rough=True))
    parts, is_sparse = _with_atoms(inputs, rough, Settings("auto", joint=settings.joint), None)
    if not settings.chooses_delta:
        return options._replace(sigma=parts.sigma)
    # The least delta that the default refit's estimate meets. A sparse signal keeps the usual one.
    assert parts.residual is not None
    correlations = inputs.B.apply_adjoint(inputs.X.apply_adjoint(parts.residual))
    least = jnp.max(jnp.abs(correlations) * reciprocal(parts.solution.column_norms))
    delta = jnp.where(is_sparse, parts.delta, jnp.clip(least, parts.sigma, parts.delta))
    return options._replace(sigma=parts.sigma, delta=delta)


def _with_atoms(
    given: Inputs, options: Options, settings: Settings, given_sigma: Array | None
) -> tuple[Separation, Array]:
    """The separation, and whether it is clearly sparse."""
    refit, half_spectrum = (
        settings.refit,
        _is_real(given) and options.is_rough and has_half_spectrum(given.B),
    )
    inputs = (_paired(given) if half_spectrum else given).unified()
    design, outcome, sigma, delta, fit = _solve_and_refit(inputs, options, settings, half_spectrum)
    live = live_design(inputs, design)

    def solution_at(sigma: Array) -> tuple[Solution, Array]:
        """The solution and its delta, which moves with sigma unless it was given."""
        if options.draft is not None:
            return options.draft.solution, delta
        assert outcome is not None
        drift = universal_factor(inputs.B.shape[1]) * (sigma - lax.stop_gradient(sigma))
        moving = delta + drift if options.delta is None else options.delta
        return to_solution(inputs, design, moving, outcome), moving

    if refit == "none":
        assert options.sigma is not None
        coef = solution_at(options.sigma)[0].coef
    else:
        data = back_projected(live, inputs.y) if refit == "paper" else (live, inputs.y)
        coef = scaled(differentiable_fit(*data, fit.u, fit.ridge), live.inverse_norms)
    components, signal, residual = _split(given, coef)
    level = safe_sqrt(inner(residual, residual) / jnp.maximum(fit.dof, 1))
    is_telling = fit.is_sparse | (fit.dof >= _LEAST_DOF * measurement_count(inputs.X))
    estimate = jnp.where(is_telling, level, sigma)
    sigma = estimate if options.sigma is None else options.sigma
    solution, delta = solution_at(sigma)

    if settings.is_draft or refit == "none":
        refit_ok = fit.is_sparse | (refit == "none")
    else:
        # A fit that is clearly sparse at the given sigma has passed a stricter test.
        refit_ok = fit.is_sparse & (fit.sigma <= sigma) & (given_sigma is not None)
        refit_ok |= soundness.is_like_noise(inputs, residual, given_sigma)
    if refit in ("prune", "paper"):
        moves = lax.stop_gradient((inputs.X, inputs.B, solution.coef, coef, sigma))
        refit_ok &= fit.is_sparse | soundness.stays_in_sight(*moves)
    std = standard_errors(live, inputs.y, fit) if settings.error_bars else None
    found = (components, signal, coef, sigma, delta, solution, residual, refit_ok)
    return Separation(*found, std=std, _block_sizes=block_sizes(inputs.B)), fit.is_sparse


def _solve_and_refit(
    inputs: Inputs, options: Options, settings: Settings, half_spectrum: bool
) -> _Found:
    n = measurement_count(inputs.X)
    if (draft := options.draft) is None:
        work = functools.partial(select, refit=settings.refit, half_spectrum=half_spectrum)
        design, (sigma, delta, outcome, pruned) = on_problem(inputs, work, options)
        start, fit = outcome.pair[0], Fit.least_squares(pruned.u, sigma, n, pruned.is_sparse)
        found = _Found(design, outcome, sigma, delta, fit)
    else:
        norms, implied = (
            draft.solution.column_norms,
            draft.delta / universal_factor(len(draft.coef)),
        )
        sigma = implied if options.sigma is None else options.sigma
        design = Design(inputs.X, inputs.B, None, norms, reciprocal(norms))
        start = draft.solution.coef * norms
        fit = Fit.least_squares(draft.coef * norms, sigma, n, draft.is_sparse)
        found = _Found(design, None, sigma, draft.delta, fit)
    if settings.refit != "auto" or settings.is_draft:
        return found
    known = inputs._replace(column_norms=design.norms)
    flags = {
        "is_known": options.sigma is not None,
        "half_spectrum": half_spectrum,
        "joint": settings.joint,
    }
    return found._replace(fit=default.complete(known, fit, start, **flags))


def _is_real(inputs: Inputs) -> bool:
    return not jnp.iscomplexobj(inputs.y) and not inputs.X.is_complex


def _split(inputs: Inputs, coef: Array) -> tuple[dict[str, Array], Array, Array]:
    """The components, their sum, and the residual."""
    whole = inputs.unified()
    components = split(whole.B, coef, _is_real(inputs))
    signal = functools.reduce(jnp.add, components.values())
    measured = whole.X.apply(signal.reshape(-1))
    return components, signal, inputs.y.astype(measured.dtype) - measured


def _paired(inputs: Inputs) -> Inputs:
    """The inputs with the same weight and norm for the two atoms of each conjugate pair."""
    B = HalfSpectrum(inputs.B)
    weights, norms = jax.tree.map(
        lambda v: B.mirror(B.keep(v)), (inputs.weights, inputs.column_norms)
    )
    return inputs._replace(weights=weights, column_norms=norms)
