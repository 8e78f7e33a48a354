"""A method's progress, step by step, for convergence plots."""

import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdantzig.methods.interface import Method
from jaxdantzig.methods.poa import POA
from jaxdantzig.methods.stepped import Iteration, Stepped
from jaxdantzig.problem.certificate import certificate, whole_objective
from jaxdantzig.problem.problem import Problem
from jaxdantzig.solver.driver import is_valid, on_problem
from jaxdantzig.solver.inputs import Inputs, check_method, read_inputs, read_scalar
from jaxdantzig.support.arrays import refuse_if_too_large
from jaxdantzig.support.eager import eager_jit
from jaxdantzig.support.meshes import local
from jaxdantzig.support.scalars import require_in_range


class History(NamedTuple):
    """After each step: the certificate, the weighted l1 norm, and the number of atoms in use."""

    error: Array
    objective: Array
    support_size: Array


def history(
    X: Any,
    y: Any,
    delta: ArrayLike,
    *,
    steps: int,
    dictionary: Any = None,
    method: Method | None = None,
    weights: Any = None,
) -> History:
    """Record `steps` steps from zero of `POA()`, or of `method`: `ADM(...)` or any `Method`.

    No stop rule applies. The other arguments mean what they do for `solve`. Traced values that are
    out of range give NaN.
    """
    inputs = read_inputs(X, y, dictionary, weights)
    inputs.require_finite()
    require_in_range(steps, "steps", at_least=1)
    refuse_if_too_large((3, steps), inputs.dtype, "a history of that many steps")
    algorithm = check_method(POA() if method is None else method, inputs)
    return _history(inputs, read_scalar(delta, "delta", inputs), algorithm, operator.index(steps))


poa_history = history  # Its name in earlier releases.


@eager_jit(Inputs.longest, "steps")
@local
def _history(inputs: Inputs, delta: Array, algorithm: Method | Stepped, steps: int) -> History:
    def work(problem: Problem, options: tuple[Array, Method | Stepped]) -> History:
        problem, given = problem.at(options[0]), options[1]
        method = given.method.restored() if isinstance(given, Stepped) else given
        iteration = Iteration(method, problem, problem.origin())
        poison = jnp.where(is_valid(problem), 0, jnp.nan).astype(problem.weights.dtype)

        def record(state: Any, _: None) -> tuple[Any, History]:
            state = iteration.step(state)
            point = iteration.point(state)
            return state, History(
                certificate(problem.terms, point) + poison,
                whole_objective(problem.terms, point) + poison,
                jnp.count_nonzero(point.u),
            )

        return lax.scan(record, iteration.first, length=steps)[1]

    return on_problem(inputs.unified(), work, (delta, algorithm))[1]
