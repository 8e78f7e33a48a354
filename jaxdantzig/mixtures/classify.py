"""Steps 3 to 6 of Algorithm 2: choose the classes of a mixture, then separate on their atoms."""

import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdantzig.methods.interface import Method
from jaxdantzig.mixtures.classes import ClassDictionary
from jaxdantzig.mixtures.likelihood import most_likely
from jaxdantzig.operators.arguments import as_count
from jaxdantzig.problem.solution import Solution, Status
from jaxdantzig.separation.refit.thresholds import universal_factor
from jaxdantzig.solver.inputs import read_inputs, read_scalar
from jaxdantzig.solver.solve import solve
from jaxdantzig.support import summary
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.meshes import local
from jaxdantzig.support.pytree import pytree, static


@pytree
class Mixture:
    """The classes found in a mixture, and the part of the signal in each.

    Attributes:
        indices: The places of the classes in `ClassDictionary.labels`, in increasing order.
        components: One signal or image for each of those classes.
        signal: The sum of the components.
        solution: The solve on the atoms of those classes.
        selection: With the residual rule, the solve on all atoms that chose them. Else `None`.
    """

    indices: Array
    components: Array
    signal: Array
    solution: Solution
    selection: Solution | None
    _labels: tuple[Any, ...] = static()

    @property
    def labels(self) -> np.ndarray:
        """The labels of the classes. They may be text, so under `jit` use `indices`."""
        return np.asarray(self._labels)[np.asarray(self.indices)]

    @property
    def ok(self) -> Array:
        """Whether each solve got as far as it was asked to."""
        first = self.solution if self.selection is None else self.selection
        return jnp.maximum(first.status, self.solution.status) <= Status.STOP_RULE

    def __repr__(self) -> str:
        return summary.summary(
            self,
            lambda: {
                "labels": np.array2string(self.labels, threshold=12).replace("\n", ""),
                "status": summary.statuses(self.solution.status, Status),
            },
        )


@local
def classify_mixture(
    X: Any,
    y: Any,
    classes: ClassDictionary,
    *,
    rule: Literal["likelihood", "residual"] = "likelihood",
    count: int = 2,
    sigma: ArrayLike = 0.0,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
) -> Mixture:
    """Classify and separate y = X (a sum of examples from distinct classes) + noise.

    For a batch, use `jax.vmap`. The work that depends on X alone is then done once for a shared X.

    Args:
        X: The sensing matrix or operator, or `None` where every sample is observed.
        y: The measurements.
        classes: The result of `class_dictionary`.
        rule: "likelihood" takes the classes whose Gaussian model explains y best; the examples
            must be on the scale of those that were learned. "residual" is the paper's rule: it
            recovers the signal with all atoms, and takes the classes whose spans are nearest.
        count: How many classes the mixture holds.
        sigma: The standard deviation of the noise in y. A solve on q atoms has the delta
            sigma * sqrt(2 ln q).
        method: As for `solve`.
        tol: As for `solve`.
        max_steps: As for `solve`.
    """
    if not isinstance(classes, ClassDictionary):
        raise TypeError(f"classes must come from class_dictionary, but is {type(classes)}.")
    if rule not in ("likelihood", "residual"):
        raise ValueError(f"rule must be 'likelihood' or 'residual', but is {rule!r}.")
    if (count := as_count(count, "count")) > len(classes.labels):
        raise ValueError(f"count is {count}, but there are {len(classes.labels)} classes.")
    if X is None and np.shape(y) == classes.signal_shape:
        y = jnp.ravel(y) if isinstance(y, jax.Array) else np.ravel(y)
    inputs = read_inputs(X, y, _side_by_side(classes.bases))
    noise = read_scalar(sigma, "sigma", inputs)

    def fit(bases: Array) -> Solution:
        atoms = _side_by_side(bases)
        delta = noise * universal_factor(atoms.shape[1])
        options: dict[str, Any] = {"method": method, "tol": tol, "max_steps": max_steps}
        return solve(inputs.X, inputs.y, delta, dictionary=atoms, **options)

    if rule == "residual":
        selection = fit(classes.bases)
        indices = _nearest(classes, selection.coef, count)
    else:
        selection, indices = None, most_likely(inputs.X, inputs.y, classes, count, noise)
    bases = jnp.asarray(classes.bases)[indices]
    solution = fit(bases)
    components = _components(bases, solution.coef).reshape(count, *classes.signal_shape)
    return Mixture(indices, components, components.sum(axis=0), solution, selection, classes.labels)


def _side_by_side(bases: Array) -> Array:
    return bases.transpose(1, 0, 2).reshape(bases.shape[1], -1)


def _components(bases: Array, coef: Array) -> Array:
    return matmul(bases, coef.reshape(len(bases), -1, 1))[:, :, 0]


@functools.partial(jax.jit, static_argnames="count")
def _nearest(classes: ClassDictionary, coef: Array, count: int) -> Array:
    signal = _components(classes.bases, coef).sum(axis=0)
    return jnp.sort(jax.lax.top_k(-classes.residuals(signal), count)[1])
