"""An operator from a user's linear function."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdantzig.operators.arguments import Size, as_count, as_grid
from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.dot_test import dot_test
from jaxdantzig.operators.host import Host, exclusive, require_adjoint, require_result, sample
from jaxdantzig.support.arrays import by_parts, is_concrete, promoted, real_dtype, with_precision
from jaxdantzig.support.pytree import pytree, set_fields, static


@pytree
class FunctionOperator(Operator):
    """The operator of a linear function. JAX derives its adjoint, unless that is given.

    Args:
        function: `function(v)`, or `function(params, v)` if `params` is given. It maps a vector
            of length shape[1] to one of length shape[0]. A real function serves for complex
            data too. Reuse one function object: a new one recompiles whatever uses it.
        shape: The numbers of rows and columns.
        adjoint: The conjugate transpose, called like `function` with a vector of length shape[0].
            With it, either may be code that JAX cannot trace, such as NumPy's, which then runs on
            the host and has no derivative. Where nothing is traced, a dot test checks it.
        params: A pytree of arrays. It can be differentiated, and new values do not recompile.
        dtype: The dtype that `function` is always called with. By default it gets the precision
            of the data, and complex vectors only if it returns complex ones.
        signal_shape: The shape of the result as an image or a volume, which `separate` gives to
            the components. `function` may then return that shape instead of a vector.

    >>> running_sum = FunctionOperator(jnp.cumsum, (3, 3))
    >>> (running_sum.H @ jnp.ones(3)).tolist()
    [3.0, 2.0, 1.0]
    """

    params: Any
    function: Callable[..., Array] = static()
    size: tuple[int, int] = static()
    parts: tuple[Any, ...] = static()
    fixed_dtype: np.dtype | None = static()
    grid: tuple[int, ...] | None = static(default=None)
    adjoint: Callable[..., Array] | None = static(default=None)
    on_host: bool = static(default=False)

    def __init__(
        self,
        function: Callable[..., Any],
        shape: tuple[int, int],
        *,
        adjoint: Callable[..., Any] | None = None,
        params: Any = None,
        dtype: DTypeLike | None = None,
        signal_shape: Size | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, not a {type(function).__name__}.")
        if adjoint is not None and not callable(adjoint):
            raise TypeError(f"adjoint must be callable or None, not a {type(adjoint).__name__}.")
        if np.shape(shape) != (2,):
            raise ValueError(f"shape must be (rows, columns), not {shape!r}.")
        size = as_count(shape[0], "shape[0]"), as_count(shape[1], "shape[1]")
        grid = size[:1] if signal_shape is None else as_grid(signal_shape, "signal_shape")
        if math.prod(grid) != size[0]:
            raise ValueError(
                f"signal_shape is the shape of what function returns, so it must hold "
                f"shape[0] = {size[0]} samples, but it is {grid}."
            )
        params = jax.tree.map(jnp.asarray, params)
        arrays = [a for a in jax.tree.leaves(params) if jnp.issubdtype(a.dtype, jnp.inexact)]
        parts: tuple[Any, ...] = (float, *(real_dtype(a.dtype) for a in arrays if a.ndim))
        if dtype is not None:
            if not jnp.issubdtype(dtype, jnp.inexact):
                raise TypeError(f"dtype must be real or complex floating-point, not {dtype!r}.")
            parts = (jax.dtypes.canonicalize_dtype(dtype),)

        least = np.dtype(np.float32 if dtype is None else dtype)
        if adjoint is not None:
            function, result = _traceable(
                function, params, size, promoted(*parts), least, "function"
            )
            parts = (*parts, complex) if result.dtype.kind == "c" else parts
            adjoint, result = _traceable(
                adjoint, params, size[::-1], promoted(*parts), least, "adjoint"
            )
            require_result(result, *size, promoted(*parts), "adjoint")
        on_host = isinstance(function, Host) or isinstance(adjoint, Host)

        traced = _trace(function, params, size, grid, promoted(*parts))
        if traced.out_avals[0].dtype.kind == "c":
            parts = (*parts, complex)
            traced = _trace_as_complex(function, params, size, grid, promoted(*parts))
        fixed_dtype = None if dtype is None else promoted(*parts)
        back = None if adjoint is None else _jaxpr(adjoint, params, size[0], promoted(*parts))[0]
        consts = [*traced.consts, *(() if back is None else back.consts)]
        if not (is_concrete(consts) and isinstance(function, Hashable)):
            # Tracers hidden in a closure would escape the solver's custom derivative and
            # batching rules, so they become leaves.
            function, params = _Program(traced.jaxpr), (consts, params)
            adjoint = None if back is None else _Program(back.jaxpr, len(traced.consts))
            fixed_dtype = promoted(*parts)
        set_fields(self, params=params, function=function, size=size, grid=grid)
        set_fields(self, parts=parts, fixed_dtype=fixed_dtype, adjoint=adjoint, on_host=on_host)
        if is_concrete(params):
            (_require_linear if adjoint is None else _require_adjoint)(self)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtypes(self) -> tuple[Any, ...]:
        return self.parts

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return self.grid or self.size[:1]

    @property
    def is_foreign(self) -> bool:
        return self.on_host

    def apply(self, v: Array) -> Array:
        return self._extend(self._call, v)

    def apply_adjoint(self, u: Array) -> Array:
        def adjoint(u: Array) -> Array:
            if self.adjoint is not None:
                return self.adjoint(*_arguments(self.params, u)).astype(u.dtype).reshape(-1)
            # vjp also passes through the loops and custom rules that linear_transpose refuses.
            _, transpose = jax.vjp(self._call, jnp.zeros(self.size[1], u.dtype))
            return transpose(u.conj())[0].conj()

        return self._extend(adjoint, u)

    def _call(self, v: Array) -> Array:
        return self.function(*_arguments(self.params, v)).astype(v.dtype).reshape(-1)

    def _extend(self, on_vector: Callable[[Array], Array], v: Array) -> Array:
        """Apply a map of one vector, in the function's own dtype, to any batch and dtype."""
        result = self.result_dtype(v.dtype)
        for _ in range(v.ndim - 1):
            on_vector = jax.vmap(on_vector)
        v = with_precision(v, result if self.fixed_dtype is None else self.fixed_dtype)
        with jax.default_matmul_precision("highest"):
            if self.is_complex:
                return on_vector(v.astype(promoted(v.dtype, complex))).astype(result)
            return by_parts(on_vector, v).astype(result)


def rounds_to_single(op: Operator, dtype: np.dtype) -> bool:
    """Whether a user's function within an operator loses half of the digits of double vectors."""

    def is_function(node: Any) -> bool:
        return isinstance(node, FunctionOperator)

    for part in filter(is_function, jax.tree.leaves(op, is_function)):
        for side in (part, part.H):
            v = sample(side.shape[1], dtype)
            once, thrice = np.asarray(side @ v), np.asarray(side @ (3 * v))
            if np.linalg.norm(thrice - 3 * once) > 1e-10 * np.linalg.norm(thrice):
                return True
    return False


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    """A traced function that takes what it closed over as an argument."""

    jaxpr: Any
    first: int = 0  # Where its constants start among the leaves.

    def __call__(self, leaves: tuple[list[Array], Any], v: Array) -> Array:
        consts, params = leaves[0][self.first :][: len(self.jaxpr.constvars)], leaves[1]
        try:
            return jax.core.eval_jaxpr(self.jaxpr, consts, *jax.tree.leaves(params), v)[0]
        except ValueError as error:
            if jax.sharding.get_abstract_mesh().empty:
                raise
            raise ValueError(
                "On a mesh, the function of a FunctionOperator cannot close over traced arrays. "
                "Pass them as `params`."
            ) from error


def _arguments(params: Any, v: Any) -> tuple[Any, ...]:
    return (v,) if params is None else (params, v)


def _jaxpr(function: Any, params: Any, length: int, dtype: np.dtype) -> tuple[Any, Any]:
    """The traced function, and the shape of its result."""
    arguments = _arguments(params, jax.ShapeDtypeStruct((length,), dtype))
    with jax.default_matmul_precision("highest"):
        return jax.make_jaxpr(_hashable(function), return_shape=True)(*arguments)


def _hashable(function: Any) -> Any:
    return function if isinstance(function, Hashable) else function.__call__


def _traceable(
    function: Any, params: Any, size: tuple[int, int], dtype: np.dtype, least: np.dtype, name: str
) -> tuple[Any, Any]:
    """The function, on the host if JAX cannot trace it, and a result's shape and dtype."""
    # Foreign code fails on a tracer in any way. A fault of its own is raised by the call below.
    with contextlib.suppress(Exception):
        out = _jaxpr(function, params, size[1], dtype)[1]
        if hasattr(out, "dtype"):
            return _hashable(function), out
    known = jax.tree.map(
        lambda a: np.asarray(a) if is_concrete(a) else np.ones(a.shape, a.dtype), params
    )
    vector = sample(size[1], np.promote_types(dtype, least))
    with exclusive():
        result = np.array(function(*_arguments(known, vector)))
    require_result(result, size[1], size[0], result.dtype, name)
    return Host(_hashable(function), size[0], least), result


def _trace(
    function: Any, params: Any, size: tuple[int, int], grid: tuple[int, ...], dtype: np.dtype
) -> Any:
    try:
        traced, out = _jaxpr(function, params, size[1], dtype)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            "function must use jax.numpy, not NumPy, for JAX to derive its adjoint. "
            "Otherwise pass adjoint= too."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        error.add_note(
            f"FunctionOperator calls function with a traced {dtype} vector of length "
            f"shape[1] = {size[1]}. Reshape it inside the function if that takes an image."
        )
        raise
    found = getattr(out, "shape", None)
    if found not in (size[:1], grid):
        is_image = found is not None and math.prod(found) == size[0]
        hint = f" Flatten it, or pass signal_shape={found}." if is_image else ""
        raise ValueError(
            f"For shape={size}, function must map a vector of length {size[1]} to one of length "
            f"{size[0]}, but it returned {getattr(out, 'shape', type(out).__name__)}.{hint}"
        )
    return traced


def _trace_as_complex(function: Any, *arguments: Any) -> Any:
    try:
        return _trace(function, *arguments)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "function returns complex values, so its coefficients are complex and it must accept "
            "complex vectors, but it takes only real ones. For jnp.fft.rfft, use "
            "lambda v: jnp.fft.fft(v)[: len(v) // 2 + 1]. To keep the coefficients real, return "
            "the real and imaginary parts joined in one real vector."
        ) from error


def _require_adjoint(op: FunctionOperator) -> None:
    with jax.ensure_compile_time_eval():
        require_adjoint(op.__matmul__, op.H.__matmul__, op.shape, op.dtype, ("function", "adjoint"))


def _require_linear(op: FunctionOperator) -> None:
    # The tolerance is loose because a function may work in single precision inside.
    passed = dot_test(op, rtol=1e-3)
    if is_concrete(passed) and not passed:
        raise ValueError(
            "function must be linear in its vector and return finite values, "
            "but it fails the dot test."
        )
