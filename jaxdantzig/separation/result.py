"""What `separate` returns."""

from collections import OrderedDict

from jax import Array

from jaxdantzig.operators import Dictionary, Operator
from jaxdantzig.problem.solution import Solution, Status
from jaxdantzig.support import summary
from jaxdantzig.support.pytree import pytree


@pytree
class Separation:
    """A recovered signal and its parts.

    Attributes:
        components: The part of the signal in each block, by name and in the dictionary's order.
        signal: The sum of the components.
        coef: The refitted coefficients.
        sigma: The noise level: as given, as implied by delta, or as estimated.
        delta: The delta of the solve.
        solution: The solve before the refit.
    """

    components: dict[str, Array]
    signal: Array
    coef: Array
    sigma: Array
    delta: Array
    solution: Solution

    @property
    def ok(self) -> Array:
        """Whether the solve got as far as it was asked to, be that the certificate or less."""
        return self.solution.status <= Status.STOP_RULE

    def __repr__(self) -> str:
        return summary.summary(
            self,
            lambda: {
                "components": repr(list(self.components)),
                "atoms": summary.support(self.coef),
                "sigma": summary.numbers(self.sigma),
                "status": summary.statuses(self.solution.status, Status),
                "error": summary.numbers(self.solution.error),
            },
        )


def split(B: Operator, coef: Array, is_real: bool) -> dict[str, Array]:
    """The components. Those of real data are real where a block is closed under conjugation."""
    if isinstance(B, Dictionary):
        blocks, coefs = dict(zip(B.names, B.blocks, strict=True)), B.split(coef)
    else:
        blocks, coefs = {"signal": B}, {"signal": coef}
    # JAX sorts the keys of a plain dict.
    components: dict[str, Array] = OrderedDict()
    for name, block in blocks.items():
        part = block.apply(coefs[name]).reshape(B.signal_shape)
        components[name] = part.real if is_real and block.conjugate_closed else part
    return components
