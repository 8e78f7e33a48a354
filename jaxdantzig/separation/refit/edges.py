"""What the local sizes of W c say in a fit with analysis blocks: new weights, and error bars."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators.analysis import Analysis, analysis_blocks
from jaxdantzig.operators.base import Operator
from jaxdantzig.problem.analysis import moduli
from jaxdantzig.problem.design import Design
from jaxdantzig.separation.estimators.base import as_dictionary
from jaxdantzig.separation.options import Settings
from jaxdantzig.separation.priors.base import RESOLVED
from jaxdantzig.separation.refit.error_bars import from_draws
from jaxdantzig.separation.refit.thresholds import (
    MOST_STEPS,
    across_channels,
)
from jaxdantzig.separation.result import Separation, StandardErrors
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.conjugate_gradients import conjugate_gradients
from jaxdantzig.support.signs import signs
from jaxdantzig.support.vectors import reciprocal, scaled, squared

# A weight halves where the differences nearby are this many times their mean, after this many
# passes of pooling. Less of either sharpens cartoons more, and makes photographs look like them.
_EDGE, _POOLING = 6.0, 3


def reweighting(B: Operator, c: Array, joint: bool) -> tuple[Array, ...]:
    """For each analysis block, factors for its weights that are lower where c has edges nearby."""
    found = []
    for block, start in analysis_blocks(B):
        sizes = _local_sizes(block, c[start : start + block.shape[1]])
        sizes = across_channels(sizes * reciprocal(jnp.mean(sizes)), joint)
        factors = 1 / (1 + sizes / _EDGE) if joint or block.traits.bands[0].grid else 0 * sizes + 1
        found.append(factors / jnp.mean(factors))
    return tuple(found)


def _local_sizes(block: Analysis, samples: Array) -> Array:
    sizes = moduli(block.analyse(samples))
    for _ in range(_POOLING):
        sizes = block.pooled(sizes)
    return sizes


def standard_errors(
    inputs: Inputs, design: Design, parts: Separation, settings: Settings
) -> StandardErrors:
    """From the posterior under Gaussians as wide as the fit's W c, by perturb-and-MAP."""
    c, sigma, blocks = parts.coef, parts.sigma, analysis_blocks(inputs.B)
    least = jnp.finfo(sigma.dtype).eps * sigma**2
    # An atom that the fit leaves out may still be as large as the noise.
    roots = sigma * lax.rsqrt(
        squared(c) + RESOLVED**0.5 * (sigma * design.inverse_norms) ** 2 + least
    )
    roots = jnp.where(design.norms > 0, roots, 0)
    terms = []
    for block, start in blocks:
        span = slice(start, start + block.shape[1])
        sizes = _local_sizes(block, c[span])
        floor = sigma * jnp.mean(design.inverse_norms[span])
        variance = sizes**2 + jnp.mean(sizes) ** 2 + RESOLVED * floor**2 + least
        terms.append((block, span, sigma * lax.rsqrt(variance)))
        roots = roots.at[span].set(0)

    def stacked(v: Array) -> list[Array]:
        """The rows of the least-squares problem: the measurements, and the whitened priors."""
        rows = [design.measure(scaled(v, design.norms)).astype(v.dtype), scaled(v, roots)]
        for block, span, root in terms:
            rows += [scaled(part.ravel(), root) for part in block.analyse(v[span])]
        return rows

    def adjoint(rows: list[Array]) -> Array:
        total, rest = (
            scaled(design.correlate(rows[0]), design.norms) + scaled(rows[1], roots),
            iter(rows[2:]),
        )
        for block, span, root in terms:
            own = [scaled(next(rest), root).reshape(part.shape) for part in block.analyse(c[span])]
            total = total.at[span].add(block.synthesise(own))
        return total

    def draw(number: Array) -> Array:
        like = stacked(c)
        noise = [signs(len(like) * number + k, rows) for k, rows in enumerate(like)]
        everywhere = jnp.ones(len(c), bool)
        found = conjugate_gradients(
            lambda v: adjoint(stacked(v)), adjoint(noise), everywhere, RESOLVED, 4 * MOST_STEPS
        )
        return scaled(found.x, sigma)

    return from_draws(draw, as_dictionary(inputs.B), settings, is_cheap=False)
