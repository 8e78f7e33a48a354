"""Standard errors of a fit, from draws of its posterior."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators import Dictionary
from jaxdantzig.operators.sensing.gaps import measurement_count
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.target import Target
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.refit import posterior
from jaxdantzig.separation.refit.default import refit_problem
from jaxdantzig.separation.refit.learn import RidgeFit, gains
from jaxdantzig.separation.refit.posterior import Gaussians
from jaxdantzig.separation.refit.prune import chi_squared_slack, could_hide_a_tail
from jaxdantzig.separation.result import StandardErrors
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.solver.staging import staged
from jaxdantzig.support.vectors import reciprocal, scaled, squared

# The draws where each takes a solve, and where they are cheap the square of this. The standard
# errors are off by about 1 / sqrt(2 draws): 12% and 2%.
_DRAWS = 32


def of_fit(
    B: Dictionary,
    design: Design,
    inputs: Inputs,
    options: Options,
    settings: Settings,
    fit: RidgeFit,
    may_have_tail: bool,
) -> StandardErrors:
    """The posterior standard deviations. For least squares they are the usual standard errors."""
    B, design, inputs, options, fit = lax.stop_gradient((B, design, inputs, options, fit))
    variance = jnp.where(fit.u != 0, fit.variance, 0)
    variance = variance if options.free is None else jnp.where(options.free, jnp.inf, variance)
    variance = jnp.minimum(variance, jnp.finfo(inputs.y.dtype).eps ** -1.5)
    if may_have_tail:
        variance = _with_tail(variance, design, inputs, options, fit)

    def run(target: Target, own: tuple[Any, ...]) -> StandardErrors:
        B, design, y, prior, sigma = own
        is_small, factors = posterior.is_small(design), design.inverse_norms * sigma
        draw = posterior.of_design(design._replace(target=target), y).sampler(prior)
        return from_draws(lambda number: scaled(draw(number), factors), B, settings, is_small)

    own = B, design, inputs.y, Gaussians(0 * fit.u, variance, jnp.ones_like(fit.sigma)), fit.sigma
    return staged(lambda target, _: target, run, (), own, lambda t, _: 1 if t.is_cpu else None)


def _with_tail(
    variance: Array, design: Design, inputs: Inputs, options: Options, fit: RidgeFit
) -> Array:
    """With room for many small coefficients that passed for noise, or were misplaced.

    With fewer measurements than samples, nothing but a given sigma tells the two apart.
    """
    n, gain = measurement_count(design.X), gains(refit_problem(design, inputs, options))
    unseen = jnp.maximum(1 - (n / design.X.shape[1]) ** 2, 0)
    share = 1 if options.sigma is None else 1 - (options.sigma * reciprocal(fit.sigma)) ** 2
    # The chi-squared test of a sparse fit lets so much more than sigma through.
    share = jnp.maximum(share, fit.is_sparse * chi_squared_slack(fit.dof))
    is_possible = ~fit.is_sparse | could_hide_a_tail(fit.u, fit.sigma)
    energy = jnp.where(is_possible, n * unseen * share, 0).astype(gain.dtype)
    is_frame = any(band.is_redundant for band in design.B.traits.bands)
    if design.X.shape[0] < design.X.shape[1] and not is_frame:
        # Beyond the first n / 2 atoms a fit is guessing, unless a known noise level holds it back.
        squares = squared(fit.u * reciprocal(fit.sigma)) * reciprocal(gain)
        doubt = 2 if options.sigma is None else (1 - fit.dof / n) ** 2 / 2
        variance += doubt * gain * jnp.sort(squares)[-1 - n // 2]
    return variance + gain * energy * reciprocal(jnp.sum(gain))


def from_draws(
    draw: Callable[[Array], Array], B: Dictionary, settings: Settings, is_cheap: bool
) -> StandardErrors:
    """The root mean squares of draws of the coefficients' error, and of what those amount to.

    The blocks of one component share its variance equally, so that their sum is right.
    """
    owners = dict(settings.owners)
    counts = collections.Counter(owners.values())

    def squares(number: Array) -> StandardErrors:
        coef = draw(number)
        # The draws of complex atoms are complex, even for real data, and all of their size counts.
        parts = [part.reshape(B.signal_shape) for part in B.parts(coef)]

        def total(names: set[str | None]) -> Array:
            own = (x for name, x in zip(B.names, parts, strict=True) if owners.get(name) in names)
            return squared(functools.reduce(jnp.add, own))

        components = ((n, total({owners[n]}) / counts[owners[n]]) for n in owners)
        return StandardErrors(
            collections.OrderedDict(components), total(set(counts)), squared(coef)
        )

    def add(total: StandardErrors, numbers: Array) -> tuple[StandardErrors, None]:
        return jax.tree.map(lambda old, new: old + new.mean(0), total, batch(numbers)), None

    numbers = jnp.arange(_DRAWS * (_DRAWS if is_cheap else 1), dtype=jnp.int32).reshape(_DRAWS, -1)
    batch = jax.jit(jax.vmap(squares))
    zeros = jax.tree.map(lambda v: jnp.zeros(v.shape[1:], v.dtype), batch.eval_shape(numbers[0]))
    return jax.tree.map(lambda v: jnp.sqrt(v / _DRAWS), lax.scan(add, zeros, numbers)[0])
