"""What goes around the fit of one vector: channels, gaps, a real signal, and tones."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.methods.default.method import Default
from jaxdantzig.operators import Dense, Identity, Operator
from jaxdantzig.operators.norms import column_norms
from jaxdantzig.operators.sensing.gaps import Gaps
from jaxdantzig.operators.sensing.real_parts import RealParts, stacked, unstacked
from jaxdantzig.separation.channels import Layout, read_level
from jaxdantzig.separation.fit import Options, Refit, fit_and_split
from jaxdantzig.separation.result import Separation
from jaxdantzig.separation.tones.grid import tone_blocks
from jaxdantzig.separation.tones.refine import separate_with_tones
from jaxdantzig.solver.inputs import Inputs, check_method, read_goal
from jaxdantzig.support.arrays import is_concrete
from jaxdantzig.support.eager import eager_jit
from jaxdantzig.support.meshes import local

# The refits that choose their own atoms, and so need only a rough solve and may move tones.
_CHOOSING = ("auto", "prune")


class Plan(NamedTuple):
    """The choices that shape the compiled program."""

    refit: Refit
    choose_delta: bool
    layout: Layout
    real: bool = False


def read_plan(
    inputs: Inputs,
    layout: Layout,
    *,
    sigma: Any,
    delta: Any,
    method: Any,
    refit: Any,
    tol: Any,
    max_steps: Any,
) -> tuple[Options, Plan]:
    """Check the options that `separate` and `separate_frames` share."""
    refit = "none" if refit is None else refit
    if refit not in ("auto", "prune", "paper", "none"):
        raise ValueError(f"refit must be 'auto', 'prune', 'paper' or 'none', but is {refit!r}")
    choose_delta = isinstance(delta, str)
    if choose_delta and delta != "auto":
        raise ValueError(f"delta must be a number, None or 'auto', but is {delta!r}")
    rough = method is None and tol is None and refit in _CHOOSING
    method = Default(rough=rough) if method is None else method
    check_method(method, inputs)
    _require_signed_tones(inputs)
    options = Options(
        read_level(sigma, "sigma", inputs, layout),
        None if choose_delta else read_level(delta, "delta", inputs, layout),
        method,
        read_goal(tol, max_steps, inputs),
    )
    return options, Plan(refit, choose_delta, layout)


def _require_signed_tones(inputs: Inputs) -> None:
    if inputs.positive is None or not is_concrete(inputs.positive):
        return
    for name, tones, start in tone_blocks(inputs.B):
        if np.asarray(inputs.positive)[start : start + tones.shape[1]].any():
            raise ValueError(
                f"positive holds for the Tones block {name!r}, in which a sign is only a phase. "
                "Name the blocks that are positive."
            )


@eager_jit(Inputs.longest, "plan")
def carry_out(inputs: Inputs, observed: Array | None, options: Options, plan: Plan) -> Separation:
    """The separation of `inputs.y`, which here has the shape that the user gave it."""
    layout = plan.layout
    if layout.axis is None:
        return dataclasses.replace(one_channel(inputs, observed, options, plan), observed=observed)

    def channel(y: Array, seen: Array | None, sigma: Any, delta: Any) -> Separation:
        own = options._replace(sigma=sigma, delta=delta)
        return one_channel(inputs._replace(y=y), seen, own, plan)

    y, seen = layout.rows(inputs.y), None if observed is None else layout.rows(observed)
    # What the channels share is not mapped, so that its column norms are computed once.
    levels = (options.sigma, options.delta)
    axes = (
        0,
        None if seen is None or seen.ndim < y.ndim else 0,
        *(None if a is None or a.ndim == 0 else 0 for a in levels),
    )
    parts = jax.vmap(channel, axes)(y, seen, *levels)
    components, signal, residual = jax.tree.map(
        layout.restored, (parts.components, parts.signal, parts.residual)
    )
    return dataclasses.replace(
        parts,
        components=components,
        signal=signal,
        residual=residual,
        observed=None if seen is None else layout.restored(jnp.broadcast_to(seen, y.shape)),
        channel_axis=layout.axis,
    )


@local
def one_channel(inputs: Inputs, seen: Array | None, options: Options, plan: Plan) -> Separation:
    """The separation of one channel, in which `seen` is false where a sample is missing."""
    X, y = inputs.X, inputs.y.reshape(-1)
    if seen is not None:
        seen = seen.reshape(-1)
        # Without a sample the solve must fail, rather than pass for silence.
        y = jnp.where(jnp.any(seen), Gaps(seen).apply(y), jnp.nan)
    if plan.real:
        parts = _real_signal(inputs._replace(y=y), seen, options, plan)
    else:
        parts = _fitted(inputs._replace(X=_with_gaps(X, seen), y=y), options, plan)
    assert parts.residual is not None
    shape = inputs.y.shape if inputs.y.shape == inputs.B.signal_shape else (-1,)
    return dataclasses.replace(parts, residual=parts.residual.reshape(shape))


def _with_gaps(X: Operator, seen: Array | None) -> Operator:
    if seen is None:
        return X
    return Gaps(seen) if isinstance(X, Identity) else Gaps(seen) @ X


def _fitted(inputs: Inputs, options: Options, plan: Plan) -> Separation:
    def fit(given: Inputs) -> Separation:
        return fit_and_split(given, options, plan.refit, plan.choose_delta)

    if tone_blocks(inputs.B):
        return separate_with_tones(fit, inputs, replace=plan.refit in _CHOOSING)
    return fit(inputs)


def as_real(inputs: Inputs) -> Inputs:
    """The real and imaginary parts of the measurements as measurements of their own."""
    X = inputs.X
    real_X = Dense(stacked(X.matrix.T).T) if isinstance(X, Dense) else RealParts(X)
    return inputs._replace(X=real_X, y=stacked(inputs.y))


def _real_signal(inputs: Inputs, seen: Array | None, options: Options, plan: Plan) -> Separation:
    """Each part of a complex measurement has half of its noise's variance."""
    if inputs.column_norms is None and not (inputs.B.is_complex or isinstance(inputs.X, Dense)):
        # A real atom keeps its norm, for which X may have a closed form.
        whole = inputs.unified()
        norms = column_norms(_with_gaps(whole.X, seen), whole.B, whole.dtype)
        inputs = inputs._replace(column_norms=norms)
    inputs = as_real(inputs)
    inputs = inputs._replace(X=_with_gaps(inputs.X, None if seen is None else jnp.tile(seen, 2)))
    if options.sigma is not None:
        options = options._replace(sigma=options.sigma / math.sqrt(2))
    parts = _fitted(inputs, options, plan)
    assert parts.residual is not None
    return dataclasses.replace(
        parts, sigma=parts.sigma * math.sqrt(2), residual=unstacked(parts.residual)
    )
