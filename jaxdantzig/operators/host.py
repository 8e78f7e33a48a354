"""Linear code that JAX cannot look into: calling it on the host, and testing its adjoint."""

import contextlib
import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxdantzig.support.watch import stop_if_abandoned

# Loose enough for code that works in single precision inside. A tighter test finds smaller faults.
_DOT_RTOL = 1e-4

# XLA runs independent products on several threads, and operators may share a work buffer in ways
# that cannot be seen from here. So all foreign code takes turns. Such code may itself wait for a
# JAX program with foreign parts, which therefore take turns on a lock of their own.
_locks: dict[int, Any] = {}
_thread = threading.local()


def nesting() -> int:
    """How many calls of foreign code are waiting for this thread."""
    return getattr(_thread, "nesting", 0)


@contextlib.contextmanager
def exclusive(depth: int = 0) -> Iterator[None]:
    """Run foreign code while no other thread does, for a program traced at this `nesting`."""
    outer = nesting()
    depth = max(depth, outer)
    with _locks.setdefault(depth, threading.RLock()):
        _thread.nesting = depth + 1
        try:
            yield
        finally:
            _thread.nesting = outer


@dataclasses.dataclass(frozen=True)
class Host:
    """A function of NumPy arrays, as one that JAX can trace and batch, but not differentiate.

    Its last argument is a vector, of at least the precision of `dtype`. It returns `size` entries.
    """

    function: Callable[..., Any]
    size: int
    dtype: np.dtype
    depth: int = 0  # The `nesting` at which it was traced.

    def __call__(self, *arguments: Any) -> Array:
        """The function of each vector along the last argument's last axis, in that one's dtype."""
        return _call_back(dataclasses.replace(self, depth=nesting()), *arguments)

    def fill(self, _: Any, buffer: Any, *arguments: Any) -> None:
        """Write the results into a buffer."""
        stop_if_abandoned()
        *params, vectors = jax.tree.map(np.asarray, arguments)
        results = np.asarray(buffer).reshape(-1, self.size)
        for result, vector in zip(results, vectors.reshape(-1, vectors.shape[-1]), strict=True):
            # A copy, as the function may keep it or write to it.
            own = vector.astype(np.promote_types(vector.dtype, self.dtype))
            with exclusive(self.depth):  # The result may be the work buffer itself.
                np.copyto(result, np.asarray(self.function(*params, own)).reshape(self.size))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call_back(host: Host, *arguments: Any) -> Array:
    *params, v = arguments
    result = jax.ShapeDtypeStruct((*v.shape[:-1], host.size), v.dtype)
    method = "sequential" if jax.tree.leaves(params) else "expand_dims"

    def returned(*arrays: Any) -> np.ndarray:
        results = np.empty((*arrays[-1].shape[:-1], host.size), result.dtype)
        host.fill(None, results, *arrays)
        return results

    def copying(*arrays: Any) -> Array:
        return jax.pure_callback(returned, result, *arrays, vmap_method=method)

    try:
        # It skips the copies and the JAX arrays that cost a tenth of a quick product.
        from jax.experimental.buffer_callback import buffer_callback
    except ImportError:
        return copying(*arguments)
    in_place = buffer_callback(host.fill, result, vmap_method=method)
    return lax.platform_dependent(*arguments, cpu=in_place, default=copying)


@_call_back.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError(
        "JAX cannot take a derivative through foreign code: a SciPy or PyLops operator, or a "
        "FunctionOperator that JAX cannot trace. Write the operator with jax.numpy, or pass the "
        "call's arguments through jax.lax.stop_gradient."
    )


def sample(size: int, dtype: np.dtype, seed: int = 0) -> np.ndarray:
    """A random vector, the same on every call."""
    real, imaginary = np.random.default_rng(seed).uniform(-1, 1, (2, size))
    return (real + 1j * imaginary if dtype.kind == "c" else real).astype(dtype)


def require_adjoint(
    forward: Callable[[np.ndarray], Any],
    backward: Callable[[np.ndarray], Any],
    shape: tuple[int, int],
    dtype: np.dtype,
    names: tuple[str, str],
) -> None:
    """Refuse a pair of functions that fails the dot test, and say how."""
    u, v = sample(shape[0], dtype, 1), sample(shape[1], dtype)
    terms = []
    for function, given, other, name in zip(
        (forward, backward), (v, u), (u, v), names, strict=True
    ):
        image = np.asarray(function(given.copy()))
        require_result(image, len(given), len(other), dtype, name)
        if not np.isfinite(image).all():
            raise ValueError(f"{name} must return finite values, but it gave NaN or infinity.")
        terms.append(other.conj().astype(np.promote_types(dtype, float)) * image.ravel())
    left, right = terms[0].sum(), terms[1].sum().conj()
    if abs(left - right) > _DOT_RTOL * sum(map(np.linalg.norm, terms)):
        kind = " over the complex numbers" if dtype.kind == "c" else ""
        raise ValueError(
            f"{names[1]} fails the dot test: for random u and v, <u, {names[0]}(v)> is {left:.6g} "
            f"but <{names[1]}(u), v> is {right:.6g}. It must be the adjoint (the conjugate "
            f"transpose, not the inverse) of {names[0]}, which must be linear{kind}."
        )


def require_result(result: Any, given: int, size: int, dtype: np.dtype, name: str) -> None:
    """Refuse a result that has not `size` entries, or that is complex for a real operator."""
    if not hasattr(result, "shape") or math.prod(result.shape) != size:
        raise ValueError(
            f"{name} must map a vector of length {given} to one of length {size}, but it returned "
            f"the shape {getattr(result, 'shape', type(result).__name__)}."
        )
    if result.dtype.kind == "c" and dtype.kind != "c":
        raise ValueError(f"{name} returns complex values, though the operator is real.")
