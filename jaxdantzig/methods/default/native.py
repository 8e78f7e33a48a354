"""The default method on the native engine. `native/selector.h` describes the call."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdantzig.methods.base import Goal, Progress
from jaxdantzig.native import binding
from jaxdantzig.operators.centred import Centred
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.problem import Point, Problem, Terms

# On a sparse design of a higher rank than this, the engine stops with this reason if its working
# set outgrows as many atoms. `native/design/sparse.cc` has the same number, and what it trades.
MOST_SPARSE_RANK, OUTGROWN = 4096, -1


class Found(NamedTuple):
    """What the engine claims. It is a result only once it is certified."""

    pair: Array  # u and tau, stacked.
    steps: Array
    reason: Array  # The `Status` that applies if the certificate falls short.


def takes(design: Design, dtype: DTypeLike) -> bool:
    """Whether the engine can take the whole design, rather than a working set."""
    is_sparse = not design.is_gram and design.sparse(dtype) is not None
    return design.target.native and (design.matrix is not None or is_sparse)


def serves(design: Design, dtype: DTypeLike) -> bool:
    """Whether it is sure to finish the solve as well."""
    is_bounded = design.matrix is not None or min(design.shape) <= MOST_SPARSE_RANK
    return takes(design, dtype) and is_bounded


def run(problem: Problem, start: Point, goal: Goal) -> tuple[Progress, Array]:
    """`Method.run`, for a design that the engine takes."""
    return certify(problem, solve(problem, None, jnp.stack(start[:2]), goal))


def certify(problem: Problem, found: Found) -> tuple[Progress, Array]:
    """The engine's point with its certificate, from products that are made here."""
    u, tau = found.pair
    point = Point(u, tau, *problem.design.direct().gram_pair(u, tau))
    return Progress.at(problem.terms, point, found.steps), found.reason


def solve(problem: Problem, deltas: Array | None, start: Array | None, goal: Goal) -> Found:
    """Solve at the problem's delta, or with a row of results for each of `deltas`."""
    design, terms = problem.design, problem.terms
    sparse = design.sparse(problem.y.dtype)
    if design.matrix is not None:
        form, source = "gram" if design.is_gram else "dense", [design.matrix]
    else:
        assert sparse is not None
        form, source = "sparse", jax.tree.leaves(sparse)
        source += [] if isinstance(sparse, Centred) else [jnp.zeros(0, problem.y.dtype)] * 2
    return _call(form, source, problem.y, terms, deltas, start, goal)


def solve_subproblem(columns: Array, count: Array, terms: Terms, start: Array, goal: Goal) -> Found:
    """Solve on the first `count` atoms of a working set. `columns` is the transpose of its G."""
    return _call(
        "subproblem", [columns, count.astype(jnp.int32)], terms.gamma, terms, None, start, goal
    )


def _call(
    form: str,
    source: list[Array],
    y: Array,
    terms: Terms,
    deltas: Array | None,
    start: Array | None,
    goal: Goal,
) -> Found:
    q, count = len(terms.cost), 1 if deltas is None else len(deltas)
    pairs, steps, reasons = binding.call(
        f"select_{form}",
        [((count, 2, q), y.dtype), ((count,), np.int32), ((count,), np.int32)],
        y,
        terms.inverse_norms,
        terms.cost,
        np.zeros(0, bool) if terms.positive is None else terms.positive,
        np.zeros(0, bool) if terms.one_sided is None else terms.one_sided,
        terms.delta.reshape(1, -1) if deltas is None else deltas[:, None],
        jnp.max(terms.floor),
        np.zeros((0, q), y.dtype) if start is None else start,
        goal.tol,
        goal.max_steps,
        *source,
    )
    found = Found(pairs, steps, reasons)
    return found if deltas is not None else Found(*(field[0] for field in found))
