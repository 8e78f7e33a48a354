"""What labelled examples say about each class: its principal components, mean and covariance."""

import math
from collections.abc import Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators import Dictionary
from jaxdantzig.operators.arguments import as_count
from jaxdantzig.support.arrays import as_array, is_concrete, matmul, require_finite
from jaxdantzig.support.pytree import pytree, static


@pytree
class ClassDictionary:
    """A model of each class, made by `class_dictionary`. The first axis of each array is the class.

    Attributes:
        labels: The distinct labels, sorted.
        signal_shape: The shape of one example. It has p entries.
        bases: The k leading principal components of each class, of shape (classes, p, k).
        means: The mean example of each class, of shape (classes, p).
        factors: For each class, the rows F of a factor of its covariance F^T F.
    """

    labels: tuple[Hashable, ...] = static()
    signal_shape: tuple[int, ...] = static()
    bases: Array
    means: Array
    factors: Array

    @property
    def dictionary(self) -> Dictionary:
        """The paper's B, with one block for each class, named by its label."""
        return Dictionary(dict(zip(map(str, self.labels), self.bases, strict=True)))

    def residuals(self, signal: Any) -> Array:
        """The distance from one signal to the span of each class's principal components."""
        flat = as_array(signal, "signal").ravel()
        if flat.size != self.bases.shape[1]:
            raise ValueError(
                f"signal must have an example's shape {self.signal_shape}, not {np.shape(signal)}."
            )
        projections = matmul(self.bases, matmul(flat, self.bases)[:, :, None])[:, :, 0]
        return jnp.linalg.norm(flat[None, :] - projections, axis=1)

    def __repr__(self) -> str:
        return f"ClassDictionary(labels: {self.labels}, signal_shape: {self.signal_shape})"


def class_dictionary(examples: Any, labels: Any, *, components: int = 30) -> ClassDictionary:
    """Learn each class from labelled examples, for `classify_mixture`.

    As in the paper, the principal components are the leading singular vectors of a class's
    examples, without centring.

    Args:
        examples: Real signals or images, one for each entry of the first axis.
        labels: One label for each example, such as an integer or a string. They set shapes, so
            `jit` must not trace them.
        components: The paper's k. Each class needs at least this many examples.
    """
    examples, k = as_array(examples, "examples"), as_count(components, "components")
    if examples.ndim < 2 or examples.size == 0 or jnp.iscomplexobj(examples):
        raise ValueError(
            "examples must be real, with one signal or image for each entry of the first axis, "
            f"but it is {examples.dtype} of shape {examples.shape}."
        )
    require_finite(examples, "examples")
    names, members = _group(labels, examples.shape)
    p = math.prod(examples.shape[1:])
    fewest, name = min(zip(map(len, members), names, strict=True))
    if k > min(p, fewest):
        raise ValueError(
            f"components is {k}, but can be at most {min(p, fewest)}: an example has {p} entries, "
            f"and the smallest class, {name!r}, has {fewest} examples."
        )
    rank = min(p, max(map(len, members)))
    models = [_model(examples[rows].reshape(-1, p), k, rank) for rows in members]
    bases, means, factors = map(jnp.stack, zip(*models, strict=True))
    return ClassDictionary(names, examples.shape[1:], bases, means, factors)


def _group(labels: Any, shape: tuple[int, ...]) -> tuple[tuple[Any, ...], list[np.ndarray]]:
    """The distinct labels, and the indices of the examples that have each."""
    if not is_concrete(labels):
        raise TypeError("labels set the shapes of the result, so they cannot be traced.")
    labels = np.atleast_1d(np.asarray(labels).squeeze())
    if labels.shape != shape[:1]:
        hint = " Are the examples in columns?" if labels.shape == shape[-1:] else ""
        raise ValueError(
            f"labels must have one entry for each of the {shape[0]} examples, but its shape is "
            f"{labels.shape}.{hint}"
        )
    try:
        names, classes = np.unique(labels, return_inverse=True)
    except TypeError as error:
        raise ValueError("labels must all be of one type, and none may be missing.") from error
    if any(name != name for name in names):
        raise ValueError("labels must not be NaN.")
    return tuple(names.tolist()), [np.flatnonzero(classes == j) for j in range(len(names))]


def _model(rows: Array, k: int, rank: int) -> tuple[Array, Array, Array]:
    mean = jnp.mean(rows, axis=0)
    _, values, directions = jnp.linalg.svd(rows, full_matrices=False)
    # Past the rank of the examples the singular vectors are arbitrary, and no part of the class.
    is_spanned = values > values[0] * max(rows.shape) * jnp.finfo(rows.dtype).eps
    basis = (directions * is_spanned[:, None])[:k].T
    factor = jnp.linalg.qr(rows - mean[None, :], mode="r") / math.sqrt(max(len(rows) - 1, 1))
    return basis, mean, jnp.pad(factor, ((0, rank - len(factor)), (0, 0)))
