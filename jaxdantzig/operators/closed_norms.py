"""The squared column norms of XB where the structure of X gives them cheaply and exactly."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.algebra import Adjoint, Product
from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.bases.fourier import Fourier
from jaxdantzig.operators.bases.identity import Identity
from jaxdantzig.operators.blurred_norms import Wavelets, bounded_energies, shifted_energies
from jaxdantzig.operators.convolution import Convolution
from jaxdantzig.operators.grid import GridOperator
from jaxdantzig.operators.sensing.gaps import Gaps
from jaxdantzig.operators.sensing.mask import Mask
from jaxdantzig.support.vectors import squared


def closed_energies(X: Operator, B: Operator, real: np.dtype) -> Array | None:
    """The squared norms, or None if no closed form applies."""
    if isinstance(X, Identity) and isinstance(B, GridOperator) and B.has_unit_atoms:
        return jnp.ones(B.shape[1], real)
    weights, rest = _row_weights(X, real)
    rest += [] if isinstance(B, Identity) else [B]
    return weights if not rest else rest[0].energies(weights) if len(rest) == 1 else None


def band_energies(X: Operator, B: Operator, real: np.dtype) -> Array | None:
    """The squared norms of wavelets under samples of the DFT, or None for any other pair.

    A circular shift changes no modulus of the DFT, so one atom of each band speaks for all.
    """
    *selections, last = _factors(X)
    transform = last.operator if isinstance(last, Adjoint) else last
    if not (
        isinstance(transform, Fourier)
        and isinstance(B, GridOperator)
        and B.grid == transform.grid
        and all(isinstance(factor, Identity | Mask | Gaps) for factor in selections)
        and (sizes := B.shift_bands)
    ):
        return None

    def energy(first: Array) -> Array:
        return squared(X.apply(B.apply(jax.nn.one_hot(first, B.shape[1], dtype=real)))).sum()

    found = lax.map(energy, np.cumsum([0, *sizes[:-1]], dtype=np.int32))
    return jnp.concatenate([jnp.full(size, found[band]) for band, size in enumerate(sizes)])


def blurred_energies(X: Operator, B: Operator, real: np.dtype) -> Array | None:
    """The squared norms of wavelets under a convolution, or None where they have no closed form."""
    weights, rest = _row_weights(X, real)
    if not (len(rest) == 1 and isinstance(blur := rest[0], Convolution)):
        return None
    if not (isinstance(B, Wavelets) and B.grid == blur.grid):
        return None
    if blur.boundary == "periodic" and B.shift_bands:
        return shifted_energies(blur, B, weights)
    return bounded_energies(blur, B, real) if X is blur else None


def _row_weights(X: Operator, real: np.dtype) -> tuple[Array, list[Operator]]:
    """A selection's X^H X is diagonal, so it only weights the rows of the factors that follow."""
    weights, rest = jnp.ones(X.shape[0], real), _factors(X)
    while rest and isinstance(rest[0], Identity | Mask | Gaps):
        weights = rest.pop(0).energies(weights)  # type: ignore[assignment]
    return weights, rest


def _factors(X: Operator) -> list[Operator]:
    return _factors(X.left) + _factors(X.right) if isinstance(X, Product) else [X]
