"""The edge of the library: what users pass, checked and put in one form."""

import math
import sys
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.methods.base import Algorithm, Goal
from jaxdantzig.methods.interface import Method
from jaxdantzig.methods.stepped import Stepped
from jaxdantzig.operators import Identity, Mask, Operator, as_operator
from jaxdantzig.operators.analysis import TotalVariation, analysis_blocks, refuse_buried_analysis
from jaxdantzig.operators.dictionary import leaves
from jaxdantzig.problem.certificate import default_tol
from jaxdantzig.problem.design import Design
from jaxdantzig.solver.blocks import by_block
from jaxdantzig.solver.positive import read_positive
from jaxdantzig.support.arrays import (
    as_array,
    has_masked_entries,
    is_concrete,
    real_dtype,
    require_finite,
    with_precision,
)
from jaxdantzig.support.scalars import require_in_range

_DEFAULT_MAX_STEPS = 50_000


class Inputs(NamedTuple):
    """The data of a problem, with shapes that agree."""

    X: Operator
    B: Operator
    y: Array
    weights: Array | None
    column_norms: Array | None
    positive: Array | None = None
    one_sided: Array | None = None  # `positive` again, if those atoms' bounds are one-sided.

    @property
    def design_type(self) -> type[Design]:
        """What X and B make."""
        return Design

    @property
    def dtype(self) -> np.dtype:
        """That of the coefficients: the widest among X, B and y."""
        return self.X.result_dtype(self.B.result_dtype(self.y.dtype))

    def longest(self) -> int:
        """The length of the longest vector in a solve, which decides how well to compile it."""
        if analysis_blocks(self.B):
            return sys.maxsize  # Every step is a first-order one, so quick code is a poor bargain.
        return max(*self.X.shape, *self.B.shape)

    def unified(self) -> Self:
        """The same data in one precision, with y of the coefficients' dtype, and with weights."""
        dtype, real = self.dtype, real_dtype(self.dtype)

        def cast(leaf: Array) -> Array:
            return with_precision(leaf, real) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf

        same = jax.tree.map(cast, self)
        weights = jnp.ones(self.B.shape[1], real) if same.weights is None else same.weights
        return same._replace(y=same.y.astype(dtype), weights=weights)

    def require_finite(self) -> None:
        """Raise if a concrete array holds NaN or infinity."""
        for name, value in zip(("X", "dictionary", "y"), self, strict=False):
            require_finite(value, name)


def read_inputs(
    X: Any,
    y: Any,
    dictionary: Any,
    weights: Any = None,
    column_norms: Any = None,
    positive: Any = False,
    one_sided: bool = False,
) -> Inputs:
    """Convert and check the data. Values are not scanned here: see `reporting`."""
    y = as_array(y, "y")
    inputs = read_model(X, y, y.shape, dictionary, weights, column_norms)
    if any(block.traits.kind == "smooth" for block in leaves(inputs.B)):
        raise ValueError(
            "A Trend or Seasonal block is Gaussian, and has no l1 norm to minimise. Use separate"
        )
    positive = read_positive(positive, inputs.B, inputs.dtype)
    if not isinstance(one_sided, bool | np.bool_):
        raise TypeError(
            f"one_sided must be True or False, but is {one_sided!r}. It holds for the atoms that "
            "`positive` marks, and under jit it must be static"
        )
    y = y if y.ndim == 1 else y.reshape(-1)
    return inputs._replace(y=y, positive=positive, one_sided=positive if one_sided else None)


def read_model(
    X: Any, y: Array, shape: tuple[int, ...], dictionary: Any, weights: Any, column_norms: Any
) -> Inputs:
    """X and the dictionary, checked against the `shape` of one channel of y."""
    B = None if dictionary is None else as_operator(dictionary, "dictionary")
    count = math.prod(shape)
    if X is None:
        _require_vector((count,) if B is not None and shape == B.signal_shape else shape, None)
        sensing: Operator = Identity(count)
    else:
        sensing = as_operator(X, "X")
        if isinstance(sensing, Mask) and count == sensing.shape[1] != sensing.shape[0]:
            raise ValueError(
                f"y has all {count} samples, but with a Mask it holds only the "
                f"{sensing.shape[0]} observed ones. Pass X @ y.ravel(), or give `separate` X=None "
                "and observed=mask"
            )
        _require_vector(shape, sensing.shape)
    n, p = sensing.shape
    if n != count:
        hint = ": X looks transposed, as it needs a row for each measurement" if p == count else ""
        raise ValueError(f"X has shape {(n, p)}, but y has {count} entries{hint}")
    if p == 0:
        raise ValueError(f"X has shape {(n, p)}: it has no columns")
    B = Identity(p) if B is None else B
    if B.shape[0] != p:
        source = f"y has {p} samples" if X is None else f"X has {p} columns"
        hint = ""
        if B.shape[1] == p:
            hint = ": the dictionary looks transposed, as it needs a column for each atom"
        raise ValueError(f"the dictionary's atoms have {B.shape[0]} samples, but {source}{hint}")
    q = B.shape[1]
    if q == 0:
        raise ValueError("the dictionary is empty: it has no atoms")
    weights = by_block(weights, "weights", B, 1, _per_atom)
    refuse_buried_analysis(sensing, B)
    _require_analysis_weights(weights, B)
    return Inputs(sensing, B, y, weights, _per_atom(column_norms, "column_norms", q))


def _require_analysis_weights(weights: Array | None, B: Operator) -> None:
    for block, start in analysis_blocks(B) if weights is not None and is_concrete(weights) else ():
        own = np.asarray(weights)[start : start + block.shape[1]]
        if not isinstance(block, TotalVariation) and np.ptp(own):
            raise ValueError(
                f"weights must be one number for the block {block!r}, whose cost is not on single "
                "samples. To weight the entries of W x, scale the rows of W"
            )


def _require_vector(shape: tuple[int, ...], shape_of_X: tuple[int, int] | None) -> None:
    if 0 in shape:
        raise ValueError("y is empty: there are no measurements")
    if sum(length > 1 for length in shape) > 1:
        axis = 0 if shape_of_X is not None and shape[0] != shape_of_X[0] else 1
        raise ValueError(
            f"y has shape {shape}, but must be one vector of measurements. For many, use "
            f"jax.vmap(lambda y: jd.solve(X, y, delta), in_axes={axis})(y). `separate` takes "
            "channels or colours with channel_axis"
        )


def _per_atom(value: Any, name: str, q: int) -> Array | None:
    if value is None:
        return None
    array = read_non_negative(value, name)
    if array.ndim and (array.size != q or max(array.shape) != q):
        raise ValueError(f"{name} has shape {array.shape}, but there are {q} atoms")
    if array.ndim == 0:
        return jnp.full(q, array, array.dtype)
    return array.reshape(q)


def read_non_negative(value: Any, name: str) -> Array:
    """A real array. Where it is concrete, it is finite and not negative."""
    array = as_array(value, name)
    if jnp.iscomplexobj(array):
        raise ValueError(f"{name} must be real, but is complex")
    if is_concrete(array):
        values = np.asarray(array)
        require_finite(values, name)
        if (values < 0).any():
            raise ValueError(f"{name} must not be negative, but holds {values.min()}")
    return array


def read_scalar(value: Any, name: str, inputs: Inputs) -> Array:
    """One number that is not negative, in the problem's precision."""
    if isinstance(value, str):
        hints = {
            "sigma": ". Leave it out to have it estimated",
            "delta": ". Only `separate` can choose it",
        }
        raise ValueError(f"{name} must be one real number, but is {value!r}{hints.get(name, '')}")
    if np.size(value) != 1:
        raise ValueError(
            f"{name} must be one number, but has shape {np.shape(value)}; use jax.vmap or jd.path"
        )
    dtype = real_dtype(inputs.dtype)
    if is_concrete(value):
        if has_masked_entries(value):
            raise ValueError(f"{name} must be one real number, but is masked")
        value = np.asarray(value).reshape(())
        require_in_range(value, name, at_least=0)
        return value.astype(dtype)
    return read_non_negative(value, name).reshape(()).astype(dtype)


def read_goal(tol: Any, max_steps: Any, inputs: Inputs) -> Goal:
    """The tolerance and the step limit, or their defaults."""
    tol = read_scalar(default_tol(inputs.dtype) if tol is None else tol, "tol", inputs)
    max_steps = _DEFAULT_MAX_STEPS if max_steps is None else max_steps
    if not is_concrete(max_steps):
        return Goal(tol, max_steps.astype(jnp.int32))
    require_in_range(max_steps, "max_steps", at_least=0)
    if max_steps != int(max_steps):
        raise ValueError(f"max_steps must be a whole number, but is {max_steps}")
    return Goal(tol, np.int32(min(int(max_steps), 2**30)))  # type: ignore[arg-type]


def check_method(method: Any, inputs: Inputs) -> Algorithm:
    """The algorithm that runs a method. Refuse what is not a method, or not one for this data."""
    # A user's subclass of POA or ADM may have other steps than the loop that it inherits.
    if isinstance(method, Algorithm) and "run" in vars(type(method)):
        algorithm = method
    elif isinstance(method, Method):
        require_in_range(method.check_every, "check_every", at_least=1, at_most=2**30)
        algorithm = Stepped.of(method)
    else:
        is_class = isinstance(method, type) and issubclass(method, Method)
        hint = f". Pass an instance: {method.__name__}()" if is_class else ""
        raise TypeError(
            f"method must be None, jd.POA(...), jd.ADM(...) or a jd.Method, but is {method!r}{hint}"
        )
    if not algorithm.takes_complex and inputs.dtype.kind == "c":
        limit = "is for real data, but X, y or the dictionary is complex"
    elif not algorithm.takes_analysis and analysis_blocks(inputs.B):
        limit = "cannot take a TotalVariation or Analysis block"
    elif not algorithm.takes_positive and inputs.positive is not None:
        limit = "cannot keep coefficients positive"
    else:
        return algorithm
    raise ValueError(f"method {algorithm.name} {limit}; use the default method or jd.POA()")
