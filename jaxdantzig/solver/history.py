"""POA's progress, step by step, for convergence plots."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdantzig.methods.poa import POA, POAState, advance
from jaxdantzig.problem.certificate import certificate, whole_objective
from jaxdantzig.problem.problem import Problem
from jaxdantzig.solver.driver import is_valid, on_problem
from jaxdantzig.solver.inputs import Inputs, read_inputs, read_scalar
from jaxdantzig.support.arrays import refuse_if_too_large
from jaxdantzig.support.meshes import local
from jaxdantzig.support.scalars import require_in_range


class History(NamedTuple):
    """After each step: the certificate, the weighted l1 norm, and the number of atoms in use."""

    error: Array
    objective: Array
    support_size: Array


def poa_history(
    X: Any,
    y: Any,
    delta: ArrayLike,
    *,
    steps: int,
    dictionary: Any = None,
    method: POA | None = None,
    weights: Any = None,
) -> History:
    """Record `steps` iterations of POA from zero. No stop rule applies.

    The other arguments are those of `solve`. Traced values that are out of range give NaN.
    """
    inputs = read_inputs(X, y, dictionary, weights)
    inputs.require_finite()
    require_in_range(steps, "steps", at_least=1)
    refuse_if_too_large((3, steps), inputs.dtype, "a history of that many steps")
    method = POA() if method is None else method
    if not isinstance(method, POA):
        raise TypeError(f"method must be jd.POA(...), but is {method!r}")
    return _history(inputs, read_scalar(delta, "delta", inputs), method, operator.index(steps))


@functools.partial(jax.jit, static_argnames="steps")
@local
def _history(inputs: Inputs, delta: Array, method: POA, steps: int) -> History:
    def work(problem: Problem, options: tuple[Array, POA]) -> History:
        problem = problem.at(options[0])
        alpha, lam = options[1].step_sizes(problem)
        poison = jnp.where(is_valid(problem), 0, jnp.nan).astype(alpha.dtype)

        def record(state: POAState, _: None) -> tuple[POAState, History]:
            state = advance(problem, state, alpha, lam)
            point = problem.point(state.c, lam * state.tau)
            return state, History(
                certificate(problem.terms, point) + poison,
                whole_objective(problem.terms, point) + poison,
                jnp.count_nonzero(state.c),
            )

        c, tau, _, _ = problem.origin()
        return lax.scan(record, POAState(c, tau, tau), length=steps)[1]

    return on_problem(inputs.unified(), work, (delta, method))[1]
