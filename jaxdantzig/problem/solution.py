"""What a solve returns: the point, its certificate and the reason that the loop stopped."""

import enum

from jax import Array

from jaxdantzig.support import summary
from jaxdantzig.support.pytree import pytree


class ConvergenceWarning(UserWarning):
    """An eager solve ended without its certificate. Under `jit`, read `status` instead."""


class Status(enum.IntEnum):
    """Why a solve stopped. `Status(int(solution.status)).advice` says what to do about it."""

    CONVERGED = 0
    ROUGH = 1
    STOP_RULE = 2
    MAX_STEPS = 3
    PRECISION_LIMIT = 4
    INVALID_INPUT = 5
    INFEASIBLE = 6

    @property
    def advice(self) -> str:
        """What the status means, and the remedy where one is needed."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "The certificate holds to the tolerance.",
    Status.ROUGH: (
        "`separate` stopped the solve once it had found the atoms for the refit. "
        "Pass `tol` to certify the solve as well."
    ),
    Status.STOP_RULE: (
        "The method's own stop rule fired, which does not prove optimality. "
        "Turn the rule off, or use the default method, for a certified answer."
    ),
    Status.MAX_STEPS: "The step limit was reached. Raise `max_steps`, or loosen `tol`.",
    Status.PRECISION_LIMIT: (
        "Rounding stopped the progress before `tol` was reached, and more steps will not help. "
        "Use float64, loosen `tol` or raise delta, or orthogonalise nearly dependent columns."
    ),
    Status.INVALID_INPUT: (
        "An input holds NaN, infinity or a value whose square overflows, or delta, sigma, a "
        "weight or a column norm is negative. The result is NaN."
    ),
    Status.INFEASIBLE: (
        "No coefficients meet the constraints, so they are NaN, and `dual` is a Farkas vector "
        "that proves it. Raise delta, or pass one_sided=True with `positive`."
    ),
}


@pytree
class Solution:
    """A solution of the Dantzig selector and its certificate.

    Attributes:
        coef: The coefficients c, exactly zero off their support.
        dual: tau in the Lagrangian ||c||_1 + Re<tau, Ac - gamma> - delta ||tau||_1. With
            `Status.INFEASIBLE`, a direction along which the dual objective grows without bound.
            It goes on with the dual vector of each `TotalVariation` or `Analysis` block.
        converged: Whether `error` is within the tolerance.
        status: A `Status` code.
        error: The certificate of (coef, dual) on the full problem: the largest of the relative
            primal infeasibility, dual infeasibility and duality gap.
        steps: Iterations of every kind (first-order steps, pivots and Newton steps).
        column_norms: The diagonal of D that defined the problem.
    """

    coef: Array
    dual: Array
    converged: Array
    status: Array
    error: Array
    steps: Array
    column_norms: Array

    def __repr__(self) -> str:
        return summary.summary(
            self,
            lambda: {
                "status": summary.statuses(self.status, Status),
                "error": summary.numbers(self.error),
                "steps": summary.numbers(self.steps),
                "atoms": summary.support(self.coef),
            },
        )
