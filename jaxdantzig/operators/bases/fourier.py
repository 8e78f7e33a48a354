"""The Fourier basis."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators.arguments import Size, as_grid
from jaxdantzig.operators.bases.fft import fft, holds_conjugates
from jaxdantzig.operators.grid import GridOperator
from jaxdantzig.operators.traits import Traits
from jaxdantzig.support.pytree import pytree, set_fields


@pytree
class Fourier(GridOperator):
    """The unitary inverse DFT: atom k is exp(2 pi i j k / p) / sqrt(p) at sample j.

    The atoms are in the order of `numpy.fft.fftfreq`. If `p` is an image's shape, they are
    products of one such atom for each axis.
    """

    def __init__(self, p: Size) -> None:
        set_fields(self, grid=as_grid(p))

    @property
    def dtypes(self) -> tuple[Any, ...]:
        return (complex,)

    def closed_on(self, indices: np.ndarray | None) -> bool:
        return holds_conjugates(indices, self.grid, range(len(self.grid)))

    @property
    def is_unitary(self) -> bool:
        return True

    @property
    def traits(self) -> Traits:
        return super().traits._replace(constant=self.constant_atom)

    def apply(self, v: Array) -> Array:
        if len(self.grid) > 1:
            return jnp.fft.ifftn(self.on_grid(v), axes=self.axes).reshape(v.shape) * self._root
        return fft(v, inverse=True) * self._root

    def apply_adjoint(self, u: Array) -> Array:
        if len(self.grid) > 1:
            return jnp.fft.fftn(self.on_grid(u), axes=self.axes).reshape(u.shape) * (1 / self._root)
        return fft(u) * (1 / self._root)

    def apply_transpose(self, u: Array) -> Array:
        return self.apply(u)

    def energies(self, w: Array) -> Array:
        return jnp.full_like(w, jnp.mean(w))

    @property
    def _root(self) -> float:
        return self.shape[0] ** 0.5
