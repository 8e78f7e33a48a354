"""SciPy's and PyLops's linear operators as ours."""

import math
from typing import Any

import jax
import numpy as np

from jaxdantzig.operators.arguments import as_count
from jaxdantzig.operators.function import FunctionOperator
from jaxdantzig.operators.host import Host, exclusive, require_adjoint, sample
from jaxdantzig.support.pytree import pytree, set_fields


@pytree
class Foreign(FunctionOperator):
    """An object with `shape`, `matvec` and `rmatvec`, which are called on the host."""

    def __init__(self, foreign: Any, name: str) -> None:
        """A few products show its dtype and test its adjoint."""
        if not hasattr(foreign, "rmatvec") or np.shape(getattr(foreign, "shape", ())) != (2,):
            raise TypeError(
                f"{name} has matvec, but needs rmatvec and a shape (rows, columns) too."
            )
        n, p = (as_count(side, f"Each side of {name}") for side in foreign.shape)
        dtype: np.dtype = np.dtype(getattr(foreign, "dtype", None))
        dtype = dtype if dtype.kind in "fc" else np.dtype(float)
        with exclusive():
            if np.iscomplexobj(foreign.matvec(sample(p, dtype))):  # It may declare another dtype.
                dtype = np.promote_types(dtype, np.complex64)
        names = f"{name}.matvec", f"{name}.rmatvec"
        try:
            with exclusive():
                require_adjoint(foreign.matvec, foreign.rmatvec, (n, p), dtype, names)
        except NotImplementedError as error:
            raise TypeError(
                f"{name} has no adjoint, which the solver needs: define rmatvec."
            ) from error
        grid = tuple(map(int, getattr(foreign, "dimsd", (n,))))  # PyLops's shape of the result.
        forward, backward = Host(foreign.matvec, n, dtype), Host(foreign.rmatvec, p, dtype)
        set_fields(self, function=forward, adjoint=backward, params=None, on_host=True)
        set_fields(self, size=(n, p), grid=grid if math.prod(grid) == n else None)
        set_fields(self, parts=(jax.dtypes.canonicalize_dtype(dtype),), fixed_dtype=None)
