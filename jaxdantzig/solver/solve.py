"""`solve`: the Dantzig selector, certified."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdantzig.methods.base import Algorithm, Goal
from jaxdantzig.methods.default.method import Default
from jaxdantzig.methods.interface import Method
from jaxdantzig.operators.analysis import analysis_blocks
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.problem import Problem
from jaxdantzig.problem.solution import Solution
from jaxdantzig.solver.driver import Gradient, Outcome, on_problem, run_and_judge, to_solution
from jaxdantzig.solver.inputs import Inputs, check_method, read_goal, read_inputs, read_scalar
from jaxdantzig.solver.reporting import report
from jaxdantzig.support.eager import eager_jit
from jaxdantzig.support.meshes import local
from jaxdantzig.support.vectors import choose

_Start = tuple[Array, Array] | None


def solve(
    X: Any,
    y: Any,
    delta: ArrayLike,
    *,
    dictionary: Any = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    weights: Any = None,
    positive: Any = False,
    one_sided: bool = False,
    init: Solution | None = None,
    column_norms: Any = None,
    gradient: Gradient = "exact",
) -> Solution:
    """Minimise sum(weights * |c|) subject to ||D^-1 (XB)^H (XB c - y)||_inf <= delta.

    Works eagerly, under `jit` and `vmap`, and under differentiation of any order.

    Args:
        X: The n x p sensing matrix: an array, a sparse matrix, an operator, or `None` where every
            sample is observed.
        y: The n measurements.
        delta: The bound on the residual's correlations; sigma * sqrt(2 ln q) is the usual choice.
        dictionary: The p x q matrix or operator B. By default the identity. The samples x of a
            `TotalVariation` or `Analysis` block cost |W x| in the place of |x|.
        method: `POA(...)`, `ADM(...)`, a `Method` of your own, or `None` for the fastest.
        tol: The certificate to reach. By default 1e-6 in float64 and 1e-3 in float32.
        max_steps: The most iterations of all kinds to take. By default 50,000.
        weights: A weight of at least 0 for each atom, or a mapping from block names to a weight
            or to one for each of the block's atoms. By default all 1.
        positive: `True` keeps every coefficient at 0 or above. A block's name, a list of names or a
            boolean for each atom keeps only those. That may leave no feasible point:
            see `Status.INFEASIBLE`.
        one_sided: Whether the residual y - XBc may correlate negatively, without limit, with the
            atoms that `positive` marks. Then there is always a feasible point. The samples of an
            analysis block keep both bounds.
        init: An earlier `Solution` with as many atoms, to start from.
        column_norms: The diagonal of D, in place of the norms of the columns of XB. A zero
            leaves its atom out.
        gradient: "exact" is the derivative of the solution, which is blind to its jumps. "support"
            is a smooth stand-in from the lasso, and is the one to learn X or B with.

    Raises:
        ValueError: For shapes that disagree, and for concrete values that are out of range.
            Traced values that are out of range give `Status.INVALID_INPUT`.

    Warns:
        ConvergenceWarning: If an eager call runs out of steps or of precision, or is infeasible.
    """
    if not isinstance(gradient, str) or gradient not in ("exact", "support"):
        raise ValueError(f"gradient must be 'exact' or 'support', but is {gradient!r}")
    inputs = read_inputs(X, y, dictionary, weights, column_norms, positive, one_sided)
    if gradient == "support" and analysis_blocks(inputs.B):
        raise ValueError(
            "gradient='support' needs a support, which the samples of a TotalVariation or Analysis "
            "block do not have. Use the default gradient"
        )
    solution = solve_inputs(
        inputs, read_scalar(delta, "delta", inputs), method, tol, max_steps, init, gradient
    )
    report(inputs, solution.status, solution.error)
    return solution


def solve_inputs(
    inputs: Inputs,
    delta: Array,
    method: Method | None,
    tol: Any,
    max_steps: Any,
    init: Any,
    gradient: Gradient = "exact",
) -> Solution:
    """`solve`, once the data is read, and without its report."""
    algorithm = check_method(Default() if method is None else method, inputs)
    goal = read_goal(tol, max_steps, inputs)
    return _solve(inputs, delta, algorithm, goal, _read_init(init, inputs), gradient)


def _read_init(init: Any, inputs: Inputs) -> _Start:
    if init is None:
        return None
    if not isinstance(init, Solution):
        raise TypeError(f"init must be an earlier Solution, but is a {type(init).__name__}")
    q = inputs.B.shape[1]
    if init.coef.shape != (q,):
        raise ValueError(
            f"init has coefficients of shape {init.coef.shape}, but there are {q} atoms"
        )
    rows = q + sum(block.W.shape[0] for block, _ in analysis_blocks(inputs.B))
    if init.dual.shape != (rows,):
        raise ValueError(
            f"init has a dual of shape {init.dual.shape}, but this dictionary needs {rows} entries"
        )
    return init.coef, init.dual


def _work(problem: Problem, options: tuple[Array, Algorithm, Goal, _Start]) -> Outcome:
    delta, method, goal, init = options
    problem = problem.at(delta)
    start = problem.origin()
    if init is not None:
        terms, both = problem.terms, jnp.concatenate(init)
        both = (both if jnp.iscomplexobj(problem.y) else both.real).astype(problem.y.dtype)
        usable = jnp.all(jnp.isfinite(both)) & jnp.any(delta < terms.primal_activity(start.Gu))
        c, tau = jnp.split(both, [len(start.u)])
        tau = jnp.where(terms.padded(problem.design.norms == 0), 0, tau / problem.dual_units())
        start = choose(usable, problem.point(terms.allowed(c), terms.allowed_dual(tau)), start)
    return run_and_judge(method.run, problem, start, goal)[0]


@eager_jit(Inputs.longest, "gradient")
@local
def _solve(
    inputs: Inputs, delta: Array, method: Algorithm, goal: Goal, init: _Start, gradient: Gradient
) -> Solution:
    inputs = inputs.unified()
    design, outcome = on_problem(inputs, _work, (delta, method, goal, init))
    return to_solution(inputs, design, delta, outcome, gradient)


def delta_max(X: Any, y: Any, *, dictionary: Any = None, column_norms: Any = None) -> Array:
    """The smallest delta at which the solution is zero: max |D^-1 (XB)^H y|."""
    inputs = read_inputs(X, y, dictionary, None, column_norms)
    inputs.require_finite()
    return _delta_max(inputs)


@eager_jit(Inputs.longest)
@local
def _delta_max(inputs: Inputs) -> Array:
    X, B, y, _, norms, *_ = inputs.unified()
    return jnp.max(jnp.abs(Design.build(X, B, norms, y.dtype).correlate(y)))
