"""`solve_gram` and `path_gram`: the Dantzig selector of a matrix and a vector."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdantzig.operators import as_operator
from jaxdantzig.problem.design import GramDesign
from jaxdantzig.problem.solution import Solution
from jaxdantzig.solver.inputs import Inputs, read_inputs, read_non_negative, read_scalar
from jaxdantzig.solver.path import Path, path_of_inputs
from jaxdantzig.solver.reporting import report
from jaxdantzig.solver.solve import solve_inputs
from jaxdantzig.support.arrays import as_array, is_concrete, real_dtype, require_finite


class _GramInputs(Inputs):
    """S stands in the place of X, and g in that of y."""

    @property
    def design_type(self) -> type[GramDesign]:
        return GramDesign

    def unified(self) -> "_GramInputs":
        same = super().unified()
        return same._replace(column_norms=jnp.ones_like(same.y))

    def require_finite(self) -> None:
        require_finite(self.X, "S")
        require_finite(self.y, "g")


def solve_gram(
    S: Any,
    g: Any,
    delta: ArrayLike,
    *,
    weights: Any = None,
    positive: Any = False,
    one_sided: bool = False,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    init: Solution | None = None,
) -> Solution:
    """Minimise sum(weights * |c|) subject to |S c - g| <= delta, row by row.

    Where no c meets the constraints, the status is `Status.INFEASIBLE`, `coef` is NaN, and `dual`
    is a Farkas vector tau: S^T tau = 0 and -<g, tau> > sum(delta * |tau|).

    Args:
        S: Any real square matrix or operator. It may be singular, indefinite or not symmetric.
        g: A real vector.
        delta: One bound, or one for each row.
        one_sided: Whether row j keeps only g - S c <= delta where `positive` marks c_j.

    The other arguments, the errors and the warnings are those of `solve`.

    >>> solve_gram([[2.0, 0.0], [0.0, 1.0]], [3.0, 0.5], 1.0).coef.tolist()
    [1.0, 0.0]
    """
    inputs = _read(S, g, weights, positive, one_sided)
    solution = solve_inputs(inputs, _read_delta(delta, inputs), None, tol, max_steps, init)
    report(inputs, solution.status, solution.error)
    return solution


def path_gram(
    S: Any,
    g: Any,
    deltas: Any = None,
    *,
    num: int = 50,
    min_ratio: ArrayLike = 0.01,
    weights: Any = None,
    positive: Any = False,
    one_sided: bool = False,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
) -> Path:
    """`solve_gram` for each of `deltas`, which hold for all rows. The arguments are as for `path`.

    Where S is singular, the default grid ends at the least feasible delta, to within 0.2%.
    For bounds delta * r that differ by row, divide the rows of S and g by r.
    """
    inputs = _read(S, g, weights, positive, one_sided)
    result = path_of_inputs(inputs, deltas, num, min_ratio, tol, max_steps)
    report(inputs, result.status, result.error)
    return result


def _read(S: Any, g: Any, weights: Any, positive: Any, one_sided: bool) -> Inputs:
    S, g = as_operator(S, "S"), as_array(g, "g")
    q = S.shape[1]
    if S.shape[0] != q:
        raise ValueError(f"S must be square, but has shape {S.shape}. For data X and y, use solve.")
    if S.is_complex or jnp.iscomplexobj(g):
        raise ValueError(f"S and g must be real, but {'S' if S.is_complex else 'g'} is complex")
    if g.size != q or max(g.shape, default=1) != q:
        many = " For many, use jax.vmap." if g.ndim > 1 else ""
        raise ValueError(f"g has shape {g.shape}, but must be a vector of S's {q} rows.{many}")
    return _GramInputs(*read_inputs(S, g, None, weights, None, positive, one_sided))


def _read_delta(delta: Any, inputs: Inputs) -> Array:
    if np.ndim(delta) == 0:
        return read_scalar(delta, "delta", inputs)
    bounds, q = read_non_negative(delta, "delta"), len(inputs.y)
    if bounds.size not in (1, q) or max(bounds.shape) != bounds.size:
        raise ValueError(
            f"delta has shape {bounds.shape}, but must be one number or one for each of the {q} "
            "rows. For many, use jax.vmap or jd.path_gram."
        )
    values: Any = np.asarray(bounds) if is_concrete(bounds) else bounds
    return values.reshape(() if bounds.size == 1 else q).astype(real_dtype(inputs.dtype))
