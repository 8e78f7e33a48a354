"""`separate_frames`: the separation of a recording of any length, in overlapping frames."""

import itertools
import math
import operator
from collections import OrderedDict
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.methods.interface import Method
from jaxdantzig.operators import as_operator
from jaxdantzig.problem.solution import Status
from jaxdantzig.separation.channels import Layout
from jaxdantzig.separation.estimators.base import Estimator
from jaxdantzig.separation.frame_result import FrameSeparation, warn_of_failures
from jaxdantzig.separation.framing import PIECE, Framing, read_recording, residual_level
from jaxdantzig.separation.observations.spelling import without_factors
from jaxdantzig.separation.options import Options, Refit, Samples, Settings, read_options
from jaxdantzig.separation.pipeline import choose_estimator, one_channel, suited_to
from jaxdantzig.separation.result import block_sizes
from jaxdantzig.solver.inputs import Inputs, read_inputs
from jaxdantzig.support.eager import eager_jit
from jaxdantzig.support.progress import progress_bar
from jaxdantzig.support.scalars import require_in_range

_QUIET_SECONDS = 2  # A run that ends sooner shows no progress bar unasked.


def separate_frames(
    y: Any,
    dictionary: Any,
    *,
    sigma: Any = None,
    delta: Any | Literal["auto"] = None,
    hop: int | None = None,
    observed: Any = None,
    channel_axis: int | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    method: Method | None = None,
    refit: Refit | None = "auto",
    tol: float | None = None,
    max_steps: int | None = None,
    weights: Any = None,
    positive: Any = False,
) -> FrameSeparation:
    """Run `separate` on overlapping frames of y, and cross-fade the frames' components.

    A loop in Python feeds batches of one shape to the solver, so the length of y costs neither a
    compilation nor memory beyond the result's. For the same reason it cannot run under `jit`.

    Args:
        y: A recording of any length. A memory map is read a batch at a time.
        dictionary: The dictionary of one frame. Its height is the frame's length.
        sigma: As for `separate`. Without it and delta, each frame's noise is estimated.
        delta: As for `separate`.
        hop: The distance between frames. By default half a frame.
        observed: Booleans in the shape of y or of one channel, false where a sample is missing.
            The components fill the gaps.
        channel_axis: The axis of y that holds the channels. By default the shorter of two, if it
            has at most 8 entries.
        batch_size: Frames solved in one call. By default as many as hold 65,536 samples.
        progress: Whether to show a progress bar. By default one appears after two seconds.

    The other arguments are those of `separate`, and hold for each frame.

    Warns:
        ConvergenceWarning: If any frame is not `ok`.
    """
    B, factors = without_factors(as_operator(dictionary, "dictionary"))
    if len(B.signal_shape) > 1:
        raise ValueError(f"dictionary must be for a 1-D frame, but is for shape {B.signal_shape}")
    channels, seen, layout = read_recording(y, observed, channel_axis)
    p, length = B.shape[0], channels.shape[1]
    hop = max(p // 2, 1) if hop is None else _read_count(hop, "hop", p)
    default = max(PIECE // p, 1)
    batch_size = default if batch_size is None else _read_count(batch_size, "batch_size", None)
    if length < p and seen is None:
        seen = np.ones(channels.shape, bool)
    framing = Framing(length, p, hop)

    # Inside `jit` a bad option would give only a status, so the options are checked here.
    inputs = read_inputs(None, np.zeros(p, channels.dtype), B, weights, None, positive, True)
    inputs.require_finite()
    options, settings = read_options(
        inputs,
        layout,
        sigma=sigma,
        delta=delta,
        method=method,
        refit=refit,
        tol=tol,
        max_steps=max_steps,
    )
    options = options._replace(factors=factors)
    sums: dict[str, np.ndarray] = OrderedDict()
    facts: Any = None
    grid = len(channels), len(framing.starts)
    with progress_bar(
        total=math.prod(grid),
        unit="frame",
        disable=progress is not None and not progress,
        delay=_QUIET_SECONDS if progress is None else 0,
    ) as bar:
        for channel, first in itertools.product(range(grid[0]), range(0, grid[1], batch_size)):
            starts = framing.starts[first : first + batch_size]
            frames = framing.cut(channels[channel], starts, batch_size).astype(inputs.y.dtype)
            kept = None if seen is None else framing.cut(seen[channel], starts, batch_size)
            suited = suited_to(B, frames, kept, Layout((p,), 0, batch_size), settings)
            frames[len(starts) :] = np.nan  # The solver takes no step on an invalid frame.
            work = _of_channel(options, channel), suited, choose_estimator(inputs, options, suited)
            batch = jax.device_get(_separate_batch(inputs, frames, kept, *work))
            parts, new = jax.tree.map(operator.itemgetter(slice(len(starts))), batch)
            if facts is None:
                sums.update({n: np.zeros(channels.shape, part.dtype) for n, part in parts.items()})
                facts = jax.tree.map(lambda rows: np.zeros(grid + rows.shape[1:], rows.dtype), new)
            usable = new.status != Status.INVALID_INPUT  # Such a frame is NaN.
            for name, part in parts.items():
                framing.add(sums[name][channel], starts[usable], part[usable])
            for whole, rows in zip(jax.tree.leaves(facts), jax.tree.leaves(new), strict=True):
                whole[channel, first : first + len(starts)] = rows
            bar.update(len(starts))
    for channel, status in enumerate(facts.status):
        covered = framing.starts[status != Status.INVALID_INPUT]
        framing.normalise([total[channel] for total in sums.values()], covered)

    signal = np.zeros(channels.shape, np.result_type(*sums.values()))
    for part in sums.values():
        signal += part
    per_channel = facts, residual_level(channels, seen, signal)
    if layout.axis is None:
        sums, signal, per_channel = jax.tree.map(
            operator.itemgetter(0), (sums, signal, per_channel)
        )
    sums, signal = jax.tree.map(layout.restored, (sums, signal))
    result = FrameSeparation(
        sums,
        signal,
        framing.starts,
        **per_channel[0]._asdict(),
        residual_level=per_channel[1],
        channel_axis=layout.axis,
    )
    warn_of_failures(result)
    return result


def _read_count(value: Any, name: str, most: int | None) -> int:
    require_in_range(value, name, at_least=1, at_most=most)
    if value != int(value):
        raise ValueError(f"{name} must be a whole number, but is {value}")
    return int(value)


def _of_channel(options: Options, channel: int) -> Options:
    sigma, delta = (
        a if a is None or a.ndim == 0 else a[channel] for a in (options.sigma, options.delta)
    )
    return options._replace(sigma=sigma, delta=delta)


class _Facts(NamedTuple):
    """The fields of `FrameSeparation` that have an entry for each frame."""

    sigma: Any
    delta: Any
    status: Any
    refit_ok: Any
    atoms: dict[str, Any]
    frequencies: dict[str, Any]
    amplitudes: dict[str, Any]


@eager_jit(Inputs.longest, "settings", "estimator")
def _separate_batch(
    inputs: Inputs,
    frames: Array,
    seen: Array | None,
    options: Options,
    settings: Settings,
    estimator: Estimator,
) -> tuple[dict[str, Array], _Facts]:
    def one(y: Array, seen: Array | None) -> tuple[dict[str, Array], _Facts]:
        own = options._replace(samples=Samples(seen))
        parts = one_channel(inputs._replace(y=y), own, settings, estimator)
        blocks = jnp.split(parts.coef, np.cumsum(block_sizes(inputs.B))[:-1])
        return parts.components, _Facts(
            parts.sigma,
            parts.delta,
            parts.solution.status,
            parts.refit_ok,
            OrderedDict(zip(parts.components, map(jnp.count_nonzero, blocks), strict=True)),
            parts.frequencies,
            parts.amplitudes,
        )

    return jax.vmap(one)(frames, seen)
