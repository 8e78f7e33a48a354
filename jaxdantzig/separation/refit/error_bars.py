"""Standard errors of a fit, from draws of its posterior."""

import collections
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators import Dictionary
from jaxdantzig.operators.sensing.gaps import measurement_count
from jaxdantzig.problem.design import Design
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.refit import posterior
from jaxdantzig.separation.refit.default import refit_problem
from jaxdantzig.separation.refit.learn import RidgeFit, gains
from jaxdantzig.separation.refit.posterior import Factorised, Gaussians, Iterative
from jaxdantzig.separation.refit.prune import chi_squared_slack, could_hide_a_tail
from jaxdantzig.separation.result import StandardErrors
from jaxdantzig.solver.inputs import Inputs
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
        variance += _tail(design, inputs, options, fit)
    is_small = posterior.is_small(design)
    solver = Factorised.build(design, inputs.y) if is_small else Iterative(design, inputs.y)
    draw = solver.sampler(Gaussians(0 * fit.u, variance, jnp.ones_like(fit.sigma)))
    factors = design.inverse_norms * fit.sigma
    return from_draws(lambda key: scaled(draw(key), factors), B, settings, is_small)


def _tail(design: Design, inputs: Inputs, options: Options, fit: RidgeFit) -> Array:
    """The variances of many small coefficients that may have passed for noise, or been misplaced.

    With fewer measurements than samples, nothing but a given sigma tells the two apart.
    """
    n, gain = measurement_count(design.X), gains(refit_problem(design, inputs, options))
    unseen = jnp.maximum(1 - (n / design.X.shape[1]) ** 2, 0)
    share = 1 if options.sigma is None else 1 - (options.sigma * reciprocal(fit.sigma)) ** 2
    # The chi-squared test of a sparse fit lets so much more than sigma through.
    share = jnp.maximum(share, fit.is_sparse * chi_squared_slack(fit.dof))
    is_possible = ~fit.is_sparse | could_hide_a_tail(fit.u, fit.sigma)
    energy = jnp.where(is_possible, n * unseen * share, 0).astype(gain.dtype)
    tail = energy * reciprocal(jnp.sum(gain))
    if design.X.shape[0] < design.X.shape[1] and not any(
        b.is_redundant for b in design.B.traits.bands
    ):
        # Beyond the first n / 2 atoms, a fit that passes through the measurements is guessing.
        squares = squared(fit.u * reciprocal(fit.sigma)) * reciprocal(gain)
        tail += (1 - fit.dof / n) ** 2 * jnp.sort(squares)[-1 - n // 2] * ~fit.is_sparse
    return gain * tail


def from_draws(
    draw: Callable[[Array], Array], B: Dictionary, settings: Settings, is_cheap: bool
) -> StandardErrors:
    """The root mean squares of draws of the coefficients' error, and of what those amount to.

    The blocks of one component share its variance equally, so that their sum is right.
    """
    owners = dict(settings.owners)
    counts = collections.Counter(owners.values())

    def squares(key: Array) -> StandardErrors:
        coef = draw(key)
        # The draws of complex atoms are complex, even for real data, and all of their size counts.
        parts = [part.reshape(B.signal_shape) for part in B.parts(coef)]

        def total(names: set[str | None]) -> Array:
            own = (x for name, x in zip(B.names, parts, strict=True) if owners.get(name) in names)
            return squared(functools.reduce(jnp.add, own))

        components = ((n, total({owners[n]}) / counts[owners[n]]) for n in owners)
        return StandardErrors(
            collections.OrderedDict(components), total(set(counts)), squared(coef)
        )

    def add(total: StandardErrors, key: Array) -> tuple[StandardErrors, None]:
        batch = jax.vmap(squares)(jax.random.split(key, _DRAWS if is_cheap else 1))
        return jax.tree.map(lambda old, new: old + new.mean(0), total, batch), None

    keys = jax.random.split(jax.random.key(0), _DRAWS)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(squares, keys[0]))
    return jax.tree.map(lambda v: jnp.sqrt(v / _DRAWS), lax.scan(add, zeros, keys)[0])
