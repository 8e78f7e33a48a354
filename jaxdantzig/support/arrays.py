"""Arrays at the edge of the library: conversion, checks, and the one matrix product."""

import contextlib
import functools
import math
import numbers
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

DENSE_LIMIT_BYTES = 4 * 2**30
_XLA_ALIGNMENT = 64
_MISSING = ("NAType", "NoneType")  # By name, as pandas is not imported.


def real_dtype(dtype: DTypeLike) -> np.dtype:
    """The real dtype with the precision of a real or complex one."""
    return np.dtype(jnp.finfo(dtype).dtype)


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Let real numbers scale complex ones, though the caller's own code is under strict promotion.

    It also serves as a decorator, for the functions that JAX calls back after ours have returned.
    """
    with jax.numpy_dtype_promotion("standard"):
        yield


def promoted(*dtypes: Any) -> np.dtype:
    """The dtype that holds them all."""
    return _promoted(jax.dtypes.canonicalize_dtype(float), *dtypes)


@functools.lru_cache(typed=True)
@usual_promotion()
def _promoted(default_float: np.dtype, *dtypes: Any) -> np.dtype:
    """Every eager call asks this several times. The answer depends on JAX's default float."""
    return jnp.result_type(*dtypes)


def with_precision(value: Any, dtype: DTypeLike) -> Array:
    """`value` at the precision of `dtype`. It stays real or complex, whichever it is."""
    kind = complex if jnp.iscomplexobj(value) else float
    return jnp.asarray(value, promoted(real_dtype(dtype), kind))


def by_parts(function: Callable[[Array], Array], v: Array) -> Array:
    """Extend a real linear map to complex vectors."""
    return lax.complex(function(v.real), function(v.imag)) if jnp.iscomplexobj(v) else function(v)


def matmul(a: Array, b: Array) -> Array:
    """a @ b at full precision. A real factor is never converted to complex, which is slow."""
    if jnp.iscomplexobj(a) == jnp.iscomplexobj(b):
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    if jnp.iscomplexobj(a):
        return by_parts(lambda part: matmul(part, b), a)
    return by_parts(lambda part: matmul(a, part), b)


def _working_dtype(dtype: Any, name: str) -> np.dtype:
    if jnp.issubdtype(dtype, jnp.complexfloating):
        wanted: Any = np.complex64 if dtype.itemsize == 8 else complex
    elif jnp.issubdtype(dtype, jnp.floating):
        wanted = np.float32 if dtype.itemsize <= 4 else float
    elif dtype == np.bool_ or (jnp.issubdtype(dtype, jnp.integer) and dtype.kind != "m"):
        wanted = float
    else:
        raise TypeError(f"{name} must hold numbers, but its dtype is {dtype}.")
    return jax.dtypes.canonicalize_dtype(wanted)


def _unbox(array: np.ndarray, name: str) -> np.ndarray:
    """An array of Python objects as numbers. `astype` alone would also parse strings."""
    kinds = set(map(type, array.flat))
    for kind in kinds:
        if not issubclass(kind, numbers.Number | np.bool_):
            missing = kind.__name__ in _MISSING
            cause = "a missing value" if missing else f"an object of type {kind.__name__}"
            error = ValueError if missing else TypeError
            raise error(f"{name} must hold only numbers, but it has {cause}.")
    is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    return array.astype(complex if is_complex else float)


def fill_missing(value: Any, filler: Any) -> Any:
    """An array-like of Python objects, with `filler` for None and for pandas's NA.

    The objects are then unboxed if they are all booleans. Anything else is returned as it is.
    """
    if isinstance(value, jax.Array):
        return value
    try:
        array = np.asarray(value)
    except (ValueError, jax.errors.TracerArrayConversionError):  # `as_array` deals with these.
        return value
    if array.dtype != object:
        return value
    entries = [filler if type(entry).__name__ in _MISSING else entry for entry in array.flat]
    is_boolean = all(isinstance(entry, bool | np.bool_) for entry in entries)
    return np.fromiter(entries, bool if is_boolean else object).reshape(array.shape)


def as_numpy_masked(value: Any) -> Any:
    """astropy's `Masked` array as a NumPy masked array, and anything else as it is.

    `np.asarray` would give the values that are hidden under the mask. Units are dropped.
    """
    # Such an object can exist only once its module is loaded, so it need not be imported.
    masked = sys.modules.get("astropy.utils.masked")
    if masked and isinstance(value, masked.Masked):
        return np.ma.MaskedArray(np.asarray(value.unmasked), np.asarray(value.mask))
    return value


def has_masked_entries(value: Any) -> bool:
    """Whether a masked array, of NumPy or of astropy, or a list of them, hides any entry."""
    if isinstance(value, list | tuple):
        return any(map(has_masked_entries, value))
    if isinstance(value, int | float | complex):
        return False
    value = as_numpy_masked(value)
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def as_array(value: Any, name: str) -> Array:
    """Any array-like of numbers as a JAX array of float32, float64 or their complex dtypes.

    Integers and booleans become JAX's default float. The values are not checked for NaN.
    """
    if isinstance(value, jax.Array):
        dtype = _working_dtype(value.dtype, name)
        return value if value.dtype == dtype and not value.weak_type else value.astype(dtype)
    if has_masked_entries(value):
        raise ValueError(
            f"{name} is a masked array with masked entries. Pass only the observed samples, "
            "and say where they are with jaxdantzig.Mask(indices, p)."
        )
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return as_array(jnp.asarray(value), name)
    except ValueError as error:
        raise ValueError(f"{name} must be rectangular, but its rows differ in length.") from error
    if array.dtype == object:
        array = _unbox(array, name)
    array = array.astype(_working_dtype(array.dtype, name), copy=False)
    # `device_put` would share an aligned array with the user, and `array` copies any other twice.
    copy: Any = jax.device_put if array.ctypes.data % _XLA_ALIGNMENT else jnp.array
    # Under jit the result stays concrete, so that its values can still be checked.
    with jax.ensure_compile_time_eval():
        return copy(array)


def is_concrete(tree: Any) -> bool:
    """Whether every leaf has a value now, rather than being traced by jit, vmap or grad."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def require_finite(tree: Any, name: str) -> None:
    """Refuse NaN or infinity in the concrete leaves. Traced leaves cannot be looked at."""
    for leaf in filter(is_concrete, jax.tree.leaves(tree)):
        if isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jnp.inexact):
            continue
        values = np.asarray(leaf)
        if values.dtype.kind in "fc" and not np.isfinite(values).all():
            bad = np.argwhere(~np.isfinite(values))
            where = f" (the first of {len(bad)} at index {bad[0].tolist()})" if values.ndim else ""
            raise ValueError(f"{name} must be finite, but it has NaN or infinity{where}.")


def refuse_if_too_large(shape: tuple[int, ...], dtype: DTypeLike, what: str) -> None:
    """Refuse, before it is allocated, a dense array of more than DENSE_LIMIT_BYTES."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > DENSE_LIMIT_BYTES:
        raise ValueError(
            f"{what} is too large: a dense {' x '.join(map(str, shape))} array of "
            f"{np.dtype(dtype)} needs {size / 2**30:,.1f} GiB of memory, and the limit is "
            f"{DENSE_LIMIT_BYTES // 2**30} GiB. Use a matrix-free operator or a smaller size."
        )
