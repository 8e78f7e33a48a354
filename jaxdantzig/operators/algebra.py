"""Operators made from others: adjoints, multiples, products and selections of columns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators.base import Composite, Operator
from jaxdantzig.operators.selection import Selection, positions, select, warn_if_like_a_mask
from jaxdantzig.operators.traits import Traits
from jaxdantzig.support.arrays import is_concrete, with_precision
from jaxdantzig.support.pytree import pytree, set_fields, static
from jaxdantzig.support.vectors import reciprocal, squared


@pytree
class Adjoint(Composite):
    """The conjugate transpose of an operator."""

    operator: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[::-1]

    @property
    def H(self) -> Operator:
        return self.operator

    def apply(self, v: Array) -> Array:
        return self.operator.apply_adjoint(v)

    def apply_adjoint(self, u: Array) -> Array:
        return self.operator.apply(u)

    def energies(self, w: Array) -> Array | None:
        # Energies are linear in the weights, and those of the rows are the transposed map.
        columns, transpose = jax.vjp(self.operator.energies, jnp.ones(self.shape[1], w.dtype))
        return None if columns is None else transpose(w.astype(columns.dtype))[0]

    def __repr__(self) -> str:
        return f"{self.operator!r}.H"


@pytree
class Scaled(Operator):
    """scalar * operator. The scalar takes the precision of the data."""

    scalar: Array
    operator: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def dtypes(self) -> tuple[Any, ...]:
        return (complex if jnp.iscomplexobj(self.scalar) else float, *self.operator.dtypes)

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return self.operator.signal_shape

    @property
    def traits(self) -> Traits:
        own = self.operator.traits
        if own.kind not in ("atoms", "spikes") or own.estimator is not None:
            return super().traits  # What fits such a block knows nothing of a factor.
        bands = tuple(b._replace(is_complex=self.is_complex) for b in own.bands)
        constant = own.constant and self._constant
        return own._replace(bands=bands, is_normalised=False, constant=constant)

    def _constant(self, ones: Array) -> Array:
        constant = self.operator.traits.constant
        assert constant is not None
        return constant(ones) * reciprocal(with_precision(self.scalar, ones.dtype))

    def closed_on(self, indices: np.ndarray | None) -> bool:
        return not jnp.iscomplexobj(self.scalar) and self.operator.closed_on(indices)

    def apply(self, v: Array) -> Array:
        u = self.operator.apply(v)
        return with_precision(self.scalar, u.dtype) * u

    def apply_adjoint(self, u: Array) -> Array:
        v = self.operator.apply_adjoint(u)
        return with_precision(self.scalar, v.dtype).conj() * v

    def energies(self, w: Array) -> Array | None:
        return self.operator.energies(squared(with_precision(self.scalar, w.dtype)) * w)

    def describe(self) -> str:
        return repr(self.operator)


@pytree
class Product(Composite):
    """left @ right."""

    left: Operator
    right: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return self.left.signal_shape

    def closed_on(self, indices: np.ndarray | None) -> bool:
        return not self.left.is_complex and self.right.closed_on(indices)

    def apply(self, v: Array) -> Array:
        return self.left.apply(self.right.apply(self.widen(v)))

    def apply_adjoint(self, u: Array) -> Array:
        return self.right.apply_adjoint(self.left.apply_adjoint(self.widen(u)))

    def __repr__(self) -> str:
        return f"({self.left!r} @ {self.right!r})"


@pytree
class Columns(Composite):
    """Some columns of an operator, in the order given."""

    operator: Operator
    selection: Selection
    closed: bool = static()

    def __init__(self, operator: Operator, indices: Any) -> None:
        size = operator.shape[1]
        found = positions(indices, (size,))
        warn_if_like_a_mask(indices, found, size, stacklevel=3)
        closed = operator.closed_on(found) if is_concrete(found) else not operator.is_complex
        set_fields(self, operator=operator, selection=select(found, size), closed=closed)

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[0], self.selection.indices.shape[-1]

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return self.operator.signal_shape

    def closed_on(self, indices: np.ndarray | None) -> bool:
        if indices is None:
            return self.closed
        if not is_concrete(self.selection):
            return not self.is_complex
        return self.operator.closed_on(np.asarray(self.selection.indices)[indices])

    def apply(self, v: Array) -> Array:
        return self.operator.apply(self.selection.spread(v))

    def apply_adjoint(self, u: Array) -> Array:
        return self.selection.take(self.operator.apply_adjoint(u))

    def energies(self, w: Array) -> Array | None:
        every = self.operator.energies(w)
        return None if every is None else self.selection.take(every)

    def describe(self) -> str:
        return f"{self.shape[1]} of {self.operator!r}"


def without_factor(operator: Operator, factor: Any = None) -> tuple[Operator, Any]:
    """The operator inside any real multiples of it, and their product with `factor`, if any."""
    while isinstance(operator, Scaled) and not jnp.iscomplexobj(operator.scalar):
        with jax.ensure_compile_time_eval():
            factor = operator.scalar if factor is None else factor * operator.scalar
        operator = operator.operator
    return operator, factor
