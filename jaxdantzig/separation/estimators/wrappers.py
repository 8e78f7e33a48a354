"""Estimators that wrap another: for its levels, for a solve of the user's own, and for tones."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxdantzig.methods.base import Goal
from jaxdantzig.methods.default.method import Default
from jaxdantzig.problem.certificate import default_tol
from jaxdantzig.separation.estimators.base import Estimator, Wrapper
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.result import Separation
from jaxdantzig.separation.tones.grid import tone_blocks
from jaxdantzig.separation.tones.refine import separate_with_tones
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.arrays import is_concrete
from jaxdantzig.support.vectors import reciprocal


def _roughly(options: Options) -> Options:
    """As if neither `method` nor `tol` had been given."""
    tol = jnp.full_like(options.goal.tol, default_tol(options.goal.tol.dtype))
    return options._replace(method=Default(rough=True), goal=Goal(tol, options.goal.max_steps))


@dataclasses.dataclass(frozen=True)
class WithLevels(Wrapper):
    """Sigma and delta come from the `usual` estimator, whatever is asked for in the end."""

    usual: Estimator

    def __call__(self, inputs: Inputs, options: Options, settings: Settings) -> Separation:
        parts = self.usual(inputs, _roughly(options), settings._replace(error_bars=False))
        options = options._replace(sigma=parts.sigma)
        if settings.chooses_delta:
            # The least delta that the usual estimate meets. A sparse one keeps the usual delta.
            assert parts.residual is not None
            correlations = inputs.B.apply_adjoint(inputs.X.apply_adjoint(parts.residual))
            least = jnp.max(jnp.abs(correlations) * reciprocal(parts.solution.column_norms))
            is_sparse = jnp.count_nonzero(parts.coef) < min(inputs.X.shape[0], len(parts.coef))
            delta = jnp.where(is_sparse, parts.delta, jnp.clip(least, parts.sigma, parts.delta))
            options = options._replace(delta=delta)
        return self.inner(inputs, options, settings)


@dataclasses.dataclass(frozen=True)
class WithSolution(Wrapper):
    """`solution` is from the user's method, tolerance and delta, which leave the fit as it is."""

    selector: Estimator
    chooses_delta: bool = False  # Whether the fit does, rather than take one.

    def __call__(self, inputs: Inputs, options: Options, settings: Settings) -> Separation:
        usual = _roughly(options)._replace(delta=None if self.chooses_delta else options.delta)
        parts = self.inner(inputs, usual, settings)
        delta = parts.delta if options.delta is None else options.delta
        options = options._replace(sigma=parts.sigma, delta=delta)
        solved = self.selector(inputs, options, settings._replace(error_bars=False, joint=False))
        return dataclasses.replace(parts, delta=delta, solution=solved.solution)


class WithTones(Wrapper):
    """The tones of `Tones` blocks get frequencies off the grid."""

    def check(self, inputs: Inputs, settings: Settings) -> None:
        super().check(inputs, settings)
        for name, tones, start in tone_blocks(inputs.B):
            known = inputs.positive is not None and is_concrete(inputs.positive)
            if known and np.asarray(inputs.positive)[start : start + tones.shape[1]].any():
                raise ValueError(
                    f"positive holds for the Tones block {name!r}, in which a sign is only a "
                    "phase. Name the blocks that are positive."
                )

    def __call__(self, inputs: Inputs, options: Options, settings: Settings) -> Separation:
        return separate_with_tones(
            lambda rest: self.inner(rest, options, settings),
            inputs,
            replace=settings.refit in ("auto", "prune"),
        )
