"""`separate` for a dictionary with a `Trend`, `Seasonal`, `Steps` or `Peaks` block."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdantzig.operators import Dictionary, Operator
from jaxdantzig.operators.sensing.gaps import Gaps, measured_rows
from jaxdantzig.separation.estimators.base import Estimator, as_dictionary
from jaxdantzig.separation.findings import with_findings
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.result import Separation
from jaxdantzig.separation.soundness import large_residual
from jaxdantzig.series import tall_peaks
from jaxdantzig.series.misfits import misfits
from jaxdantzig.series.model import Data, build_model
from jaxdantzig.series.noise import is_sampled
from jaxdantzig.series.parts import Parts, fit_parts
from jaxdantzig.series.result import as_separation
from jaxdantzig.series.windows import joined, plan_windows, resized
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.arrays import is_concrete

_CENSORED_FITS = 2  # More settle which clipped samples bound the fit, and each costs a whole fit.


def usual_room(blocks: tuple[Operator, ...]) -> int:
    """The most atoms in a fit. Its time grows with their square, and a peak takes five columns."""
    p, kinds = blocks[0].shape[0], {block.traits.kind for block in blocks}
    if "peaks" in kinds:
        return int(np.clip(p // 32, 16, 64))
    return int(np.clip(p // (3 if "atoms" in kinds else 8), 16, 256 if "atoms" in kinds else 128))


def fit_whole(B: Dictionary, data: Data, room: int) -> Parts:
    """The fit of a signal of any length."""
    data = jax.tree.map(jnp.asarray, data)
    plan = plan_windows(B.blocks) if is_sampled(data.X) else None
    if plan is None:
        return fit_parts(build_model(B, len(data.y), room, data.y.dtype), data)
    model = build_model(resized(B, plan.size), plan.size, room, data.y.dtype)
    p, X = len(data.y), data.X if isinstance(data.X, Gaps) else Gaps(jnp.ones(len(data.y), bool))

    def window(start: jax.Array) -> Parts:
        # Every block has one or more rows of atoms, each with an atom for each sample.
        def cut(v: jax.Array) -> jax.Array:
            return (
                lax.dynamic_slice_in_dim(v.reshape(-1, p), start, plan.size, 1).ravel()
                if v.ndim
                else v
            )

        own = jax.tree.map(cut, data._replace(X=X))
        return fit_parts(model, own._replace(windows=float(len(plan.starts))))

    return joined(B.blocks, plan, lax.map(jax.checkpoint(window), jnp.asarray(plan.starts)), jnp)


def _censored(B: Dictionary, data: Data, room: int, sides: jax.Array) -> Parts:
    """The fit of clipped data by an active set, as an atom for each such sample would crowd it.

    A clipped sample is a gap, unless the last fit fell short of its limit.
    """
    assert data.is_allowed is not None
    data = data._replace(is_allowed=data.is_allowed.at[-len(sides) :].set(False))

    def refit(is_bound: jax.Array, _: None) -> tuple[jax.Array, Parts]:
        kept = Gaps(measured_rows(data.X) & ((sides == 0) | is_bound))
        fit = fit_whole(B, data._replace(X=kept @ data.X, y=kept.apply(data.y)), room)
        return sides * (data.y - data.X.apply(jnp.sum(fit.components, axis=0))) > 0, fit

    fits = lax.scan(refit, jnp.zeros(len(sides), bool), length=_CENSORED_FITS)[1]
    return jax.tree.map(lambda v: v[-1], fits)


_BLOCKS = "a Trend, Seasonal, Steps or Peaks block"


@dataclasses.dataclass(frozen=True)
class Structural(Estimator):
    """A structural model: the smooth parts are Gaussian, and the other blocks' atoms are events."""

    def check(self, inputs: Inputs, settings: Settings) -> None:
        B, y = as_dictionary(inputs.B), inputs.y
        is_complex = jnp.iscomplexobj(y) and (not is_concrete(y) or np.asarray(y).imag.any())
        if (inputs.X.is_complex or is_complex) and not settings.real:
            raise ValueError(
                f"X or y is complex, but the part of {_BLOCKS} is real. If the signal is real, "
                "pass real=True. Otherwise separate its real and imaginary parts in turn"
            )
        if settings.refit not in ("auto", "prune"):
            raise ValueError(
                f"refit={settings.refit!r} goes by one solve in white noise, but with {_BLOCKS} "
                "the noise and the smooth parts are learned along with the atoms. Leave refit out"
            )
        if settings.joint:
            raise ValueError(
                f"joint=True pools the variances of atoms, but beside {_BLOCKS} an atom has none: "
                "it is an event or it is not"
            )
        for name, block in zip(B.names, B.blocks, strict=True):
            if block.traits.kind == "analysis":
                raise ValueError(
                    f"The block {name!r} has a penalty and no atoms, so it has no events to test "
                    f"beside {_BLOCKS}. For a series, Steps takes the place of TotalVariation"
                )
        if inputs.positive is not None and is_concrete(inputs.positive):
            stops = np.cumsum([block.shape[1] for block in B.blocks])
            for name, block, signs in zip(
                B.names, B.blocks, np.split(np.asarray(inputs.positive), stops), strict=False
            ):
                if block.traits.kind == "smooth" and signs.any():
                    raise ValueError(
                        f"positive holds for the block {name!r}, which is Gaussian and so has "
                        "either sign. Name the blocks that are positive"
                    )

    def __call__(self, inputs: Inputs, options: Options, settings: Settings) -> Separation:
        if not options.is_rough:
            raise ValueError(
                f"method and tol are for one solve, but with {_BLOCKS} the selector is solved on "
                "another working set, in other noise, in each round. Leave them out"
            )
        whole = inputs.unified()
        B, y = as_dictionary(whole.B), whole.y.real
        is_allowed = None if whole.column_norms is None else whole.column_norms > 0
        data = Data(
            whole.X, y, options.sigma, options.delta, whole.weights, is_allowed, whole.positive
        )
        (data, factors), room = tall_peaks.weighted(B.blocks, data), usual_room(B.blocks)
        fit = (
            fit_whole(B, data, room)
            if options.sides is None
            else _censored(B, data, room, options.sides)
        )
        residual = y - whole.X.apply(jnp.sum(fit.components, axis=0))
        parts = as_separation(B, fit, residual, room, jnp, dict(settings.owners))
        own = factors * residual if is_sampled(whole.X) else None
        parts = with_findings(parts, *misfits(B.blocks, *lax.stop_gradient((fit, own))))
        if options.sigma is not None:
            parts = dataclasses.replace(parts, sigma=options.sigma)
            judged = dataclasses.replace(parts, residual=factors * residual)
            parts = with_findings(parts, large_residual(inputs, judged, options.sigma))
        return parts if settings.error_bars else dataclasses.replace(parts, std=None)
