"""SciPy's and PyLops's linear operators as ours, and ours as SciPy's."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdantzig.operators.arguments import as_count
from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.host import Host, require_adjoint, sample
from jaxdantzig.support.arrays import by_parts
from jaxdantzig.support.pytree import pytree, static


@pytree
class Foreign(Operator):
    """An object with `shape`, `matvec` and `rmatvec`, which are called on the host."""

    matvec: Host = static()
    rmatvec: Host = static()
    grid: tuple[int, ...] = static()

    @classmethod
    def wrap(cls, foreign: Any, name: str) -> "Foreign":
        """The operator, once a few products have shown its dtype and tested its adjoint."""
        if not hasattr(foreign, "rmatvec") or np.shape(getattr(foreign, "shape", ())) != (2,):
            raise TypeError(
                f"{name} has matvec, but needs rmatvec and a shape (rows, columns) too."
            )
        n, p = (as_count(side, f"Each side of {name}") for side in foreign.shape)
        dtype: np.dtype = np.dtype(getattr(foreign, "dtype", None))
        dtype = dtype if dtype.kind in "fc" else np.dtype(float)
        if np.iscomplexobj(foreign.matvec(sample(p, dtype))):  # The declared dtype may be wrong.
            dtype = np.promote_types(dtype, np.complex64)
        names = f"{name}.matvec", f"{name}.rmatvec"
        try:
            require_adjoint(foreign.matvec, foreign.rmatvec, (n, p), dtype, names)
        except NotImplementedError as error:
            raise TypeError(
                f"{name} has no adjoint, which the solver needs: define rmatvec."
            ) from error
        grid = tuple(map(int, getattr(foreign, "dimsd", (n,))))  # PyLops's shape of the result.
        methods = Host(foreign.matvec, n, dtype), Host(foreign.rmatvec, p, dtype)
        return cls(*methods, grid if math.prod(grid) == n else (n,))

    @property
    def shape(self) -> tuple[int, int]:
        return self.matvec.size, self.rmatvec.size

    @property
    def dtypes(self) -> tuple[Any, ...]:
        return (jax.dtypes.canonicalize_dtype(self.matvec.dtype),)

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return self.grid

    @property
    def is_foreign(self) -> bool:
        return True

    def apply(self, v: Array) -> Array:
        return self._call(self.matvec, v)

    def apply_adjoint(self, u: Array) -> Array:
        return self._call(self.rmatvec, u)

    def _call(self, method: Host, v: Array) -> Array:
        v = v.astype(self.result_dtype(v.dtype))
        return method(v) if self.is_complex else by_parts(method, v)


def to_scipy(op: Operator) -> Any:
    """A `scipy.sparse.linalg.LinearOperator` whose products are those of `op`."""
    from scipy.sparse.linalg import LinearOperator

    def forward(v: np.ndarray) -> np.ndarray:
        return np.array(op @ v)

    def backward(u: np.ndarray) -> np.ndarray:
        return np.array(op.H @ u)

    made = LinearOperator(op.shape, forward, backward, forward, op.dtype, backward)
    made.jaxdantzig_operator = op  # If it comes back, it needs no call to the host.
    return made
