"""`separate` for a dictionary with a `Trend`, `Seasonal`, `Steps` or `Peaks` block."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdantzig.operators import Dictionary, Operator
from jaxdantzig.operators.sensing.gaps import Gaps
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.result import Separation
from jaxdantzig.series.model import Data, build_model
from jaxdantzig.series.noise import is_sampled
from jaxdantzig.series.parts import Parts, fit_parts
from jaxdantzig.series.result import as_separation
from jaxdantzig.series.windows import joined, plan_windows, resized
from jaxdantzig.solver.inputs import Inputs


def usual_room(n: int, has_peaks: bool = False) -> int:
    """The most atoms in a fit of n measurements. Its time grows with their square."""
    return int(np.clip(n // 8, 16, 32 if has_peaks else 128))


def fit_whole(blocks: tuple[Operator, ...], data: Data, room: int) -> Parts:
    """The fit of a signal of any length."""
    data = jax.tree.map(jnp.asarray, data)
    plan = plan_windows(blocks) if is_sampled(data.X) else None
    if plan is None:
        return fit_parts(build_model(blocks, len(data.y), room, data.y.dtype), data)
    model = build_model(resized(blocks, plan.size), plan.size, room, data.y.dtype)
    p, X = len(data.y), data.X if isinstance(data.X, Gaps) else Gaps(jnp.ones(len(data.y), bool))

    def window(start: jax.Array) -> Parts:
        # Every block has one or more rows of atoms, each with an atom for each sample.
        def cut(v: jax.Array) -> jax.Array:
            return lax.dynamic_slice_in_dim(v.reshape(-1, p), start, plan.size, 1).ravel() if v.ndim else v

        return fit_parts(model, jax.tree.map(cut, data._replace(X=X)))

    return joined(blocks, plan, lax.map(jax.checkpoint(window), jnp.asarray(plan.starts)), jnp)


@dataclasses.dataclass(frozen=True)
class Structural:
    """A structural model: the smooth parts are Gaussian, and the other blocks' atoms are events."""

    def __call__(self, inputs: Inputs, options: Options, settings: Settings) -> Separation:
        whole = inputs.unified()
        B = whole.B if isinstance(whole.B, Dictionary) else Dictionary(signal=whole.B)
        is_allowed = None if whole.column_norms is None else whole.column_norms > 0
        data = Data(whole.X, whole.y.real, options.sigma, options.delta, whole.weights, is_allowed, whole.positive)
        room = usual_room(len(data.y), any(block.traits.kind == "peaks" for block in B.blocks))
        fit = fit_whole(B.blocks, data, room)
        residual = data.y - data.X.apply(jnp.sum(fit.components, axis=0))
        parts = as_separation(B, fit, residual, room, jnp)
        return parts if settings.error_bars else dataclasses.replace(parts, std=None)
