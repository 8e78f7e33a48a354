"""What an estimator is, and the result that each makes from its coefficients."""

import abc
import dataclasses
import functools
from collections import OrderedDict

import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators import Dictionary, Operator
from jaxdantzig.problem.solution import Solution
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.result import Separation, block_sizes
from jaxdantzig.solver.inputs import Inputs


@dataclasses.dataclass(frozen=True)
class Estimator(abc.ABC):
    """From one channel of measurements to its separation. It is a static argument of `jit`.

    Within the observations, y is a vector with white noise and a size that is safe to square, and
    the dictionary is a `Dictionary` with no other inside it.
    """

    def check(self, inputs: Inputs, settings: Settings) -> None:  # noqa: B027
        """Raise for what has no meaning with this estimator, and say why."""

    @abc.abstractmethod
    def __call__(self, inputs: Inputs, options: Options, settings: Settings) -> Separation:
        """The separation, as a differentiable function of the inputs and the options."""


@dataclasses.dataclass(frozen=True)
class Wrapper(Estimator):
    """An estimator that has another do most of its work."""

    inner: Estimator

    def check(self, inputs: Inputs, settings: Settings) -> None:
        self.inner.check(inputs, settings)


def as_dictionary(B: Operator) -> Dictionary:
    """Any other operator is one block, named "signal"."""
    return B if isinstance(B, Dictionary) else Dictionary(signal=B)


def is_real(inputs: Inputs) -> bool:
    """Whether X and y are."""
    return not jnp.iscomplexobj(inputs.y) and not inputs.X.is_complex


def for_solver(inputs: Inputs, scales: Array | None = None) -> Inputs:
    """The inputs in one precision, with the weights that the blocks' factors amount to.

    A lone block comes out of its dictionary, as the solver knows short cuts for some.
    """
    whole, blocks = inputs.unified(), as_dictionary(inputs.B).blocks
    assert whole.weights is not None
    B = as_dictionary(whole.B).blocks[0] if len(blocks) == 1 else whole.B
    return whole._replace(B=B, weights=whole.weights if scales is None else whole.weights / scales)


def assemble(
    inputs: Inputs, coef: Array, sigma: Array, delta: Array, solution: Solution
) -> Separation:
    """The components of real data are real where a block is closed under conjugation."""
    whole = inputs.unified()
    B, components = as_dictionary(whole.B), OrderedDict()  # JAX sorts the keys of a plain dict.
    for name, block, part in zip(B.names, B.blocks, B.parts(coef), strict=True):
        part = part.real if is_real(inputs) and block.conjugate_closed else part
        components[name] = part.reshape(B.signal_shape)
    signal = functools.reduce(jnp.add, components.values())
    measured = whole.X.apply(signal.reshape(-1))
    residual = inputs.y.astype(measured.dtype) - measured
    found = (components, signal, coef, sigma, delta, solution, residual, jnp.asarray(True))
    return Separation(*found, _block_sizes=block_sizes(B))
