"""`Method`: an iteration for the Dantzig selector, in the paper's coordinates."""

import abc
from typing import Any

from jax import Array

from jaxdantzig.methods.spectral_norm import spectral_norm
from jaxdantzig.problem.problem import Problem


class PaperProblem:
    """Minimise sum(weights * |c|) subject to |A c - gamma| <= delta.

    Attributes:
        A: The operator D^-1 M^H M, where M = XB. It is not Hermitian.
        gamma: D^-1 M^H y.
        delta: The bound.
        weights: One for each atom.
        norm: ||A||_2 from above, to within 2.6%. It costs nothing unless it is used.
        column_norms: The diagonal of D.
    """

    def __init__(self, problem: Problem) -> None:
        self._whole = problem
        self.A, self.gamma, self.delta = problem.A, problem.gamma, problem.delta
        self.weights, self.column_norms = problem.weights, problem.design.norms
        self.norm = spectral_norm(problem.A, problem.gamma)


class Method(abc.ABC):
    """Your own algorithm for `solve`, `separate` and `history`: define three functions in JAX.

    Their `problem` is: minimise sum(weights * |c|) subject to |A @ c - gamma| <= delta. It has
    those four as attributes, with `norm`, a bound on ||A||_2, and `column_norms`. The dual is tau
    in the Lagrangian sum(weights * |c|) + Re<tau, A c - gamma> - delta ||tau||_1.

    The library runs the loop, and stops it when the certificate holds. Attributes that are arrays
    are traced. A new value of any other attribute compiles again.

    Attributes:
        check_every: The steps between two certificates. One costs a product with A and one with
            its adjoint, so lower this where a step costs far more.
    """

    check_every: int = 32

    @abc.abstractmethod
    def init(self, problem: Any, coef: Array, dual: Array) -> Any:
        """The state at a starting point: any pytree of arrays."""

    @abc.abstractmethod
    def step(self, problem: Any, state: Any) -> Any:
        """The next state, with the same structure and shapes."""

    @abc.abstractmethod
    def point(self, problem: Any, state: Any) -> tuple[Array, Array]:
        """The state's coefficients and dual vector."""
