"""`separate_frames`: the separation of a recording of any length, in overlapping frames."""

import functools
import operator
import warnings
from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.methods.base import Method
from jaxdantzig.operators import Mask, Operator, as_operator
from jaxdantzig.problem.solution import ConvergenceWarning, Status
from jaxdantzig.separation.framing import Framing, read_recording
from jaxdantzig.separation.separate import Refit, separate
from jaxdantzig.solver.inputs import read_goal, read_inputs, read_scalar
from jaxdantzig.support import summary
from jaxdantzig.support.pytree import pytree
from jaxdantzig.support.scalars import require_in_range
from jaxdantzig.support.vectors import safe_sqrt

_BATCH_SAMPLES = 2**16


@pytree
class FrameSeparation:
    """A recording's parts, and how each frame fared. All arrays are NumPy's.

    Attributes:
        components: The part of the recording in each block, by name.
        signal: The sum of the components.
        starts: The first sample of each frame.
        sigma: Each frame's noise level: as given, as implied by delta, or as estimated.
        status: Each frame's `Status` code.
    """

    components: dict[str, np.ndarray]
    signal: np.ndarray
    starts: np.ndarray
    sigma: np.ndarray
    status: np.ndarray

    @property
    def ok(self) -> np.ndarray:
        """For each frame, whether its solve got as far as it was asked to."""
        return self.status <= Status.STOP_RULE

    def __repr__(self) -> str:
        return summary.summary(
            self,
            lambda: {
                "components": repr(list(self.components)),
                "samples": str(len(self.signal)),
                "sigma": summary.numbers(self.sigma),
                "frames": summary.statuses(self.status, Status),
            },
        )


def separate_frames(
    y: Any,
    dictionary: Any,
    *,
    sigma: float | None = None,
    delta: float | None = None,
    hop: int | None = None,
    observed: Any = None,
    batch_size: int | None = None,
    method: Method | None = None,
    refit: Refit | None = "auto",
    tol: float | None = None,
    max_steps: int | None = None,
    weights: Any = None,
) -> FrameSeparation:
    """Run `separate` on overlapping frames of y, and cross-fade the frames' components.

    A loop in Python feeds batches of one shape to the solver, so the length of y costs neither a
    compilation nor memory beyond the result's. For the same reason it cannot run under `jit`.

    Args:
        y: One channel of any length. A memory map is read a batch at a time.
        dictionary: The dictionary of one frame. Its height is the frame's length.
        sigma: As for `separate`. Without it and delta, each frame's noise is estimated.
        delta: As for `separate`.
        hop: The distance between frames. By default half a frame.
        observed: A boolean array, false where a sample of y is missing. The components fill the
            gaps. It needs sigma or delta.
        batch_size: Frames solved in one call. By default as many as hold 65,536 samples.

    The other arguments are those of `separate`, and hold for each frame.

    Warns:
        ConvergenceWarning: If any frame is not `ok`.
    """
    B = as_operator(dictionary, "dictionary")
    if len(B.signal_shape) > 1:
        raise ValueError(f"dictionary must be for a 1-D frame, but is for shape {B.signal_shape}")
    y, observed = read_recording(y, observed)
    p, noise_is_known = B.shape[0], sigma is not None or delta is not None
    hop = max(p // 2, 1) if hop is None else _read_count(hop, "hop", p)
    default = max(_BATCH_SAMPLES // p, 1)
    batch_size = default if batch_size is None else _read_count(batch_size, "batch_size", None)
    if observed is not None and not noise_is_known:
        raise ValueError("observed needs sigma or delta: noise is estimated only in whole frames")
    if len(y) < p and observed is None and noise_is_known:
        observed = np.ones(len(y), bool)
    # The estimate of the noise counts the rows of X, so there it must have none to spare.
    width = p if noise_is_known else min(len(y), p)
    framing = Framing(len(y), width, hop)

    # Inside `jit` a bad option would give only a status, so the options are checked here.
    inputs = read_inputs(None, np.zeros(p, y.dtype), B, weights)
    inputs.require_finite()
    goal = read_goal(tol, max_steps, inputs)
    options = {
        "sigma": None if sigma is None else read_scalar(sigma, "sigma", inputs),
        "delta": None if delta is None else read_scalar(delta, "delta", inputs),
        "method": method,
        "tol": None if tol is None else goal.tol,
        "max_steps": goal.max_steps,
        "weights": inputs.weights,
    }

    sums: dict[str, np.ndarray] = OrderedDict()
    levels, statuses = [], []
    for first in range(0, len(framing.starts), batch_size):
        starts = framing.starts[first : first + batch_size]
        frames = framing.cut(y, starts, batch_size).astype(inputs.y.dtype)
        seen = None if observed is None else framing.cut(observed, starts, batch_size)
        batch = jax.device_get(_separate_batch(frames, seen, B, options, refit))
        parts, level, status = jax.tree.map(operator.itemgetter(slice(len(starts))), batch)
        usable = status != Status.INVALID_INPUT
        for name, part in parts.items():
            if name not in sums:
                sums[name] = np.zeros(len(y), part.dtype)
            framing.add(sums[name], starts[usable], part[usable])
        levels.append(level)
        statuses.append(status)
    status = np.concatenate(statuses)
    framing.normalise(list(sums.values()), framing.starts[status != Status.INVALID_INPUT])
    signal = np.zeros(len(y), np.result_type(*sums.values()))
    for part in sums.values():
        signal += part
    result = FrameSeparation(sums, signal, framing.starts, np.concatenate(levels), status)
    _warn_of_failures(result)
    return result


def _read_count(value: Any, name: str, most: int | None) -> int:
    require_in_range(value, name, at_least=1, at_most=most)
    if value != int(value):
        raise ValueError(f"{name} must be a whole number, but is {value}")
    return int(value)


@pytree
class _Gaps(Operator):
    """The identity with zero rows for missing samples: unlike a `Mask`, always of one shape."""

    seen: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.seen), len(self.seen)

    def apply(self, v: Array) -> Array:
        return jnp.where(jnp.broadcast_to(self.seen, v.shape), v, 0)

    def apply_adjoint(self, u: Array) -> Array:
        return self.apply(u)


@functools.partial(jax.jit, static_argnames="refit")
def _separate_batch(
    frames: Array, seen: Array | None, B: Operator, options: dict[str, Any], refit: Refit | None
) -> tuple[dict[str, Array], Array, Array]:
    """The components, sigma and status of each frame."""

    def one(y: Array, seen: Array | None) -> tuple[dict[str, Array], Array, Array]:
        X: Operator | None = None
        norms = None
        if seen is not None:
            X = _Gaps(seen)
            # A frame with nothing in it must fail, rather than pass for silence.
            y = jnp.where(jnp.any(seen), X.apply(y), jnp.nan)
            energies = B.energies(seen.astype(jnp.finfo(B.result_dtype(y.dtype)).dtype))
            norms = None if energies is None else safe_sqrt(jnp.maximum(energies, 0))
        elif len(y) < B.shape[0]:
            X = Mask(np.arange(len(y)), B.shape[0])
        parts = separate(X, y, B, refit=refit, column_norms=norms, **options)
        return parts.components, parts.sigma, parts.solution.status

    return jax.vmap(one)(frames, seen)


def _warn_of_failures(result: FrameSeparation) -> None:
    failed = np.flatnonzero(~result.ok)
    if not len(failed):
        return
    status = Status(result.status[failed[0]])
    advice = status.advice
    if status == Status.INVALID_INPUT:
        advice = (
            "It has no observed sample, or values whose squares overflow. "
            "Samples that only such frames cover are NaN."
        )
    warnings.warn(
        f"{len(failed)} of {len(result.starts)} frames failed; see `ok` and `status`. The first "
        f"starts at sample {result.starts[failed[0]]} ({status.name}). {advice}",
        ConvergenceWarning,
        stacklevel=3,
    )
