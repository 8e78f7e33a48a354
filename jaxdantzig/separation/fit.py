"""The separation of one vector of measurements: find sigma, solve, refit, split and judge."""

import functools
from dataclasses import replace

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
from jaxdantzig.separation.offset import with_offset, without_offset
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.refit import default
from jaxdantzig.separation.refit.default import Fit
from jaxdantzig.separation.refit.error_bars import standard_errors
from jaxdantzig.separation.refit.paper import back_projected
from jaxdantzig.separation.refit.thresholds import universal_factor
from jaxdantzig.separation.result import Separation, block_sizes, split
from jaxdantzig.separation.selection import Selection, select
from jaxdantzig.solver.derivatives.least_squares import differentiable_fit
from jaxdantzig.solver.driver import live_design, on_problem, to_solution
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.vectors import inner, reciprocal, safe_sqrt, scaled

# A residual with fewer degrees of freedom for each measurement says too little of sigma, and the
# first estimate stands.
_LEAST_DOF = 0.1


@functools.partial(jax.jit, static_argnames="settings")
def fit_and_split(
    inputs: Inputs, options: Options, settings: Settings, selection: Selection | None = None
) -> tuple[Separation, Selection | None]:
    """The separation, and the selection from which a later call on the same problem can go on."""
    if analysis_blocks(inputs.B):
        return _with_analysis(inputs, options, settings), None
    given_sigma, offset = options.sigma, None
    if given_sigma is None and options.delta is not None:
        options = options._replace(sigma=options.delta / universal_factor(inputs.B.shape[1]))
    if settings.refit == "auto" and options.is_rough:
        inputs, offset = without_offset(inputs)
    elif options.sigma is None or settings.chooses_delta:
        options = _with_usual_levels(inputs, options, settings)
    design, selection, fit = _select_and_refit(inputs, options, settings, selection)
    parts = _separation(inputs, options, settings, design, selection, fit)
    parts = replace(parts, refit_ok=_is_sound(inputs, settings, parts, fit, given_sigma))
    return with_offset(parts, offset), selection


def _select_and_refit(
    given: Inputs, options: Options, settings: Settings, selection: Selection | None
) -> tuple[Design, Selection, Fit]:
    """All that is searched for, with no derivative: sigma, the selector's point and the refit."""
    inputs, half_spectrum = _unified(given, options)
    if selection is None:
        work = functools.partial(
            select,
            refit=settings.refit,
            half_spectrum=half_spectrum,
            is_weighted=given.weights is not None,
        )
        design, selection = on_problem(inputs, work, options)
    else:
        design = Design(inputs.X, inputs.B, None, selection.norms, reciprocal(selection.norms))
    u, _, is_sparse = selection.fit
    fit = Fit.least_squares(u, selection.sigma, measurement_count(inputs.X), is_sparse)
    if settings.refit == "auto" and not settings.stops_at_pruning:
        fit = default.complete(
            inputs._replace(column_norms=design.norms),
            fit,
            selection.start,
            is_known=options.sigma is not None,
            half_spectrum=half_spectrum,
            joint=settings.joint,
        )
    return design, selection, fit


def _separation(
    given: Inputs,
    options: Options,
    settings: Settings,
    design: Design,
    selection: Selection,
    fit: Fit,
) -> Separation:
    """What was found, as differentiable functions of the inputs."""
    inputs, _ = _unified(given, options)
    live = live_design(inputs, design)

    def solution_at(sigma: Array) -> tuple[Solution, Array]:
        """The solution and its delta, which moves with sigma unless it was given."""
        drift = universal_factor(inputs.B.shape[1]) * (sigma - lax.stop_gradient(sigma))
        delta = selection.delta + drift if options.delta is None else options.delta
        return to_solution(inputs, design, delta, selection.outcome), delta

    if settings.refit == "none":
        assert options.sigma is not None
        coef = solution_at(options.sigma)[0].coef
    else:
        data = back_projected(live, inputs.y) if settings.refit == "paper" else (live, inputs.y)
        coef = scaled(differentiable_fit(*data, fit.u, fit.ridge), live.inverse_norms)
    components, signal, residual = _split(given, coef)
    if (sigma := options.sigma) is None:
        level = safe_sqrt(inner(residual, residual) / jnp.maximum(fit.dof, 1))
        is_telling = fit.is_sparse | (fit.dof >= _LEAST_DOF * measurement_count(inputs.X))
        sigma = jnp.where(is_telling, level, selection.sigma)
    solution, delta = solution_at(sigma)
    std = standard_errors(live, inputs.y, fit) if settings.error_bars else None
    found = (components, signal, coef, sigma, delta, solution, residual)
    return Separation(*found, std=std, _block_sizes=block_sizes(inputs.B))


def _is_sound(
    given: Inputs, settings: Settings, parts: Separation, fit: Fit, sigma: Array | None
) -> Array:
    """Whether the refit passes its checks, at the sigma that the user gave, if any."""
    if settings.stops_at_pruning or settings.refit == "none":
        return fit.is_sparse | (settings.refit == "none")
    assert parts.residual is not None
    inputs = given.unified()
    is_sound = soundness.is_like_noise(inputs, parts.residual, sigma)
    if sigma is not None:
        # A fit that is clearly sparse at that sigma has passed a stricter test.
        is_sound |= fit.is_sparse & (fit.sigma <= sigma)
    if settings.refit != "auto":
        move = lax.stop_gradient((inputs.X, inputs.B, parts.solution.coef, parts.coef, parts.sigma))
        is_sound &= fit.is_sparse | soundness.stays_in_sight(*move)
    return is_sound


def _with_usual_levels(inputs: Inputs, options: Options, settings: Settings) -> Options:
    """Sigma and delta from the default method and refit, whatever is asked for in the end."""
    usual = options._replace(method=Default(rough=True)), Settings("auto", joint=settings.joint)
    design, selection, fit = _select_and_refit(inputs, *usual, None)
    parts = _separation(inputs, *usual, design, selection, fit)
    if not settings.chooses_delta:
        return options._replace(sigma=parts.sigma)
    # The least delta that the default refit's estimate meets. A sparse signal keeps the usual one.
    assert parts.residual is not None
    correlations = inputs.B.apply_adjoint(inputs.X.apply_adjoint(parts.residual))
    least = jnp.max(jnp.abs(correlations) * reciprocal(parts.solution.column_norms))
    delta = jnp.where(fit.is_sparse, parts.delta, jnp.clip(least, parts.sigma, parts.delta))
    return options._replace(sigma=parts.sigma, delta=delta)


def _with_analysis(inputs: Inputs, options: Options, settings: Settings) -> Separation:
    refits = settings.refit != "none"
    coef, sigma, delta, solution = analysis.estimate(inputs, *options, refit=refits)
    components, signal, residual = _split(inputs, coef)
    refit_ok = soundness.is_like_noise(inputs, residual, options.sigma) | (not refits)
    found = (components, signal, coef, sigma, delta, solution, residual, refit_ok)
    return Separation(*found, _block_sizes=block_sizes(inputs.B))


def _is_real(inputs: Inputs) -> bool:
    return not jnp.iscomplexobj(inputs.y) and not inputs.X.is_complex


def _split(inputs: Inputs, coef: Array) -> tuple[dict[str, Array], Array, Array]:
    """The components, their sum, and the residual."""
    whole = inputs.unified()
    components = split(whole.B, coef, _is_real(inputs))
    signal = functools.reduce(jnp.add, components.values())
    measured = whole.X.apply(signal.reshape(-1))
    return components, signal, inputs.y.astype(measured.dtype) - measured


def _unified(given: Inputs, options: Options) -> tuple[Inputs, bool]:
    """The inputs in one precision, and whether one atom may stand for each conjugate pair.

    If so, the two atoms of a pair get the same weight and norm.
    """
    if not (_is_real(given) and options.is_rough and has_half_spectrum(given.B)):
        return given.unified(), False
    B = HalfSpectrum(given.B)
    weights, norms = jax.tree.map(
        lambda v: B.mirror(B.keep(v)), (given.weights, given.column_norms)
    )
    return given._replace(weights=weights, column_norms=norms).unified(), True
