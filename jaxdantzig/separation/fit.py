"""The separation of one vector of measurements: solve, refit, and split the signal."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.default.method import Default
from jaxdantzig.operators.halves import Halved, can_halve
from jaxdantzig.operators.sensing.gaps import measurement_count
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.solution import Solution
from jaxdantzig.separation import soundness
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.refit import default
from jaxdantzig.separation.refit.default import Fit
from jaxdantzig.separation.refit.error_bars import standard_errors
from jaxdantzig.separation.refit.paper import back_projected
from jaxdantzig.separation.refit.thresholds import universal_factor
from jaxdantzig.separation.result import Separation, block_sizes, split
from jaxdantzig.separation.selection import select
from jaxdantzig.solver.derivatives.least_squares import differentiable_fit
from jaxdantzig.solver.driver import live_design, on_problem, to_solution
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.vectors import inner, reciprocal, safe_sqrt

# A residual with fewer degrees of freedom says too little, and the first estimate of sigma stands.
_LEAST_FREEDOM = 8


@functools.partial(jax.jit, static_argnames="settings")
def fit_and_split(inputs: Inputs, options: Options, settings: Settings) -> Separation:
    """`separate` on checked arguments."""
    is_sigma_given = options.sigma is not None
    if options.sigma is None and options.delta is not None:
        options = options._replace(sigma=options.delta / universal_factor(inputs.B.shape[1]))
    is_usual = settings.refit == "auto" and options.is_rough
    if not is_usual and (options.sigma is None or settings.chooses_delta):
        options = _with_usual_levels(inputs, options, settings)
    return _separated(inputs, options, settings, is_sigma_given)[0]


def _with_usual_levels(inputs: Inputs, options: Options, settings: Settings) -> Options:
    """Sigma and delta from the default method and refit, whatever is asked for in the end."""
    rough = options._replace(method=Default(rough=True))
    parts, is_sparse = _separated(inputs, rough, Settings("auto", joint=settings.joint), False)
    if not settings.chooses_delta:
        return options._replace(sigma=parts.sigma)
    # The least delta that the default refit's estimate meets. A sparse signal keeps the usual one.
    assert parts.residual is not None
    correlations = inputs.B.apply_adjoint(inputs.X.apply_adjoint(parts.residual))
    least = jnp.max(jnp.abs(correlations) * reciprocal(parts.solution.column_norms))
    delta = jnp.where(is_sparse, parts.delta, jnp.clip(least, parts.sigma, parts.delta))
    return options._replace(sigma=parts.sigma, delta=delta)


def _separated(
    inputs: Inputs, options: Options, settings: Settings, is_sigma_given: bool
) -> tuple[Separation, Array]:
    """The separation, and whether it is clearly sparse."""
    y, n, refit = inputs.y, measurement_count(inputs.X), settings.refit
    factor = universal_factor(inputs.B.shape[1])
    is_real = not jnp.iscomplexobj(y) and not inputs.X.is_complex
    halves = is_real and options.is_rough and can_halve(inputs.B)
    inputs = (_paired(inputs) if halves else inputs).unified()

    if (draft := options.draft) is None:
        work = functools.partial(select, refit=refit, halves=halves)
        design, (sigma, delta, outcome, pruned) = on_problem(inputs, work, options)
        norms, start = design.norms, outcome.pair[0]
        fit = Fit.least_squares(pruned.u, sigma, n, pruned.is_sparse)
        live = live_design(inputs, design)
    else:
        norms, delta = draft.solution.column_norms, draft.delta
        start = draft.solution.coef * norms
        sigma = delta / factor if options.sigma is None else options.sigma
        fit = Fit.least_squares(draft.coef * norms, sigma, n, draft.is_sparse)
        live = Design(inputs.X, inputs.B, None, norms, reciprocal(norms))
    if refit == "auto" and not settings.is_draft:
        fit = default.complete(
            inputs._replace(column_norms=norms),
            fit,
            start,
            is_known=options.sigma is not None,
            halves=halves,
            joint=settings.joint,
        )

    def solution_at(level: Array) -> tuple[Solution, Array]:
        """The solution and its delta, which moves with the noise level unless it was given."""
        if draft is not None:
            return draft.solution, delta
        moving = delta + factor * (level - lax.stop_gradient(level))
        moving = moving if options.delta is None else options.delta
        return to_solution(inputs, design, moving, outcome), moving

    if refit == "none":
        assert options.sigma is not None
        coef = solution_at(options.sigma)[0].coef
    else:
        data = back_projected(live, inputs.y) if refit == "paper" else (live, inputs.y)
        coef = differentiable_fit(*data, fit.u, fit.ridge) * live.inverse_norms.astype(fit.u.dtype)
    components = split(inputs.B, coef, is_real)
    signal = functools.reduce(jnp.add, components.values())
    measured = inputs.X.apply(signal.reshape(-1))
    residual = y.astype(measured.dtype) - measured
    level = safe_sqrt(inner(residual, residual) / jnp.maximum(fit.freedom, 1))
    estimate = jnp.where(fit.is_sparse | (fit.freedom >= _LEAST_FREEDOM), level, sigma)
    sigma = estimate if options.sigma is None else options.sigma
    solution, delta = solution_at(sigma)

    if settings.is_draft:
        refit_ok = fit.is_sparse
    elif refit == "none":
        refit_ok = jnp.asarray(True)
    else:
        given = options.sigma if is_sigma_given else None
        # A fit that is clearly sparse at the first sigma has passed a stricter test.
        refit_ok = fit.is_sparse & (fit.sigma <= sigma) & is_sigma_given
        refit_ok |= soundness.is_like_noise(inputs, level, given)
        if refit != "auto":
            moves = lax.stop_gradient((inputs.X, inputs.B, solution.coef, coef, fit.sigma))
            refit_ok &= fit.is_sparse | soundness.stays_in_sight(*moves)
    parts = Separation(
        components,
        signal,
        coef,
        sigma,
        delta,
        solution,
        residual,
        refit_ok,
        std=standard_errors(live, inputs.y, fit) if settings.error_bars else None,
        _block_sizes=block_sizes(inputs.B),
    )
    return parts, fit.is_sparse


def _paired(inputs: Inputs) -> Inputs:
    """The inputs with the same weight and norm for the two atoms of each conjugate pair."""
    B = Halved(inputs.B)
    weights, norms = jax.tree.map(
        lambda v: B.mirror(B.keep(v)), (inputs.weights, inputs.column_norms)
    )
    return inputs._replace(weights=weights, column_norms=norms)
