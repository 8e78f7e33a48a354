"""Outliers and clipped measurements, as atoms in the space of the measurements.

An outlier is a column of the identity beside XB. What a sensor cut off is such a column with one
sign and no cost, which makes the fit censored least squares.
"""

import dataclasses
import functools
from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.extended import extended, picks_samples
from jaxdantzig.operators.norms import column_norms
from jaxdantzig.operators.sensing.gaps import Gaps, measured_rows
from jaxdantzig.operators.traits import Band, Traits
from jaxdantzig.separation.estimators.base import as_dictionary, for_solver
from jaxdantzig.separation.observations.base import Observation, Task
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.priors.flat import Flat
from jaxdantzig.separation.refit.thresholds import universal_factor
from jaxdantzig.separation.result import Separation, StandardErrors, block_sizes
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.arrays import is_concrete, real_dtype
from jaxdantzig.support.pytree import pytree, static
from jaxdantzig.support.vectors import reciprocal, safe_sqrt


@pytree
class Errors(Gaps):
    """An atom for each measurement that `seen` marks."""

    prior: Any = static(default=None)

    @property
    def traits(self) -> Traits:
        return Traits((Band(self.shape[1], False, prior=self.prior),), "spikes")


def read_limits(clip: Any, inputs: Inputs) -> Array | None:
    """`clip` as two numbers in the precision of y, which are infinite where there is no limit."""
    if clip is None:
        return None
    is_pair = isinstance(clip, tuple | list) or np.ndim(clip) == 1
    if not is_pair or len(clip) != 2 or any(np.ndim(limit) for limit in clip):
        raise TypeError(f"clip must be (low, high), each a number or None, but is {clip!r}")
    if jnp.iscomplexobj(inputs.y) or inputs.X.is_complex or not inputs.B.conjugate_closed:
        raise ValueError(
            "clip needs real measurements, but X, y or the signal is complex, and complex numbers "
            "have no order in which to lie beyond a limit"
        )
    limits = [end if v is None else v for v, end in zip(clip, (-np.inf, np.inf), strict=True)]
    if not is_concrete(limits):
        return jnp.stack(limits).astype(inputs.y.dtype)
    if np.asarray(limits).dtype.kind not in "iuf" or not limits[0] < limits[1]:
        raise ValueError(f"clip must be real limits (low, high) with low < high, but is {clip!r}")
    return None if np.isinf(limits).all() else np.asarray(limits, inputs.y.dtype)  # type: ignore[return-value]


class Clipping(Observation):
    """Marks the measurements at the limits, before their units change. `Corruption` fits them."""

    def whiten(self, inputs: Inputs, options: Options, settings: Settings) -> tuple[Task, Any]:
        if inputs.B.is_complex and not options.is_rough:
            raise ValueError(
                "clip bounds signs, and the certified solve can do that only for real "
                "coefficients. Use real atoms, such as jd.DCT, or leave out refit, tol and method"
            )
        assert options.limits is not None
        low, high = options.limits
        sides = jnp.where(inputs.y >= high, 1, jnp.where(inputs.y <= low, -1, 0))
        y = jnp.where(sides > 0, high, jnp.where(sides < 0, low, inputs.y))
        # Traced limits that cross cannot be refused, so the solve must fail.
        inputs = inputs._replace(y=jnp.where(low < high, y, jnp.nan))
        sides = sides.astype(y.dtype)
        return Task(inputs, options._replace(sides=sides.ravel()), settings), sides

    def restore(self, parts: Separation, given: Task, sides: Array) -> Separation:
        assert parts.outliers is not None
        outliers = jnp.where(sides * parts.outliers < 0, 0, parts.outliers)
        return dataclasses.replace(parts, outliers=outliers if given.settings.outliers else None)


class Corruption(Observation):
    """The atoms for both. What they explain comes back as `outliers`."""

    def whiten(self, inputs: Inputs, options: Options, settings: Settings) -> tuple[Task, Any]:
        whole, real = for_solver(inputs), real_dtype(inputs.dtype)
        (n, _), q, seen = whole.X.shape, whole.B.shape[1], measured_rows(whole.X)
        norms = whole.column_norms
        norms = column_norms(whole.X, whole.B, real) if norms is None else norms
        # The new atoms are as long as a typical one, and so cost as much for what they explain.
        lengths = norms if options.units is None else norms / options.units
        length = safe_sqrt(jnp.sum(lengths**2) / jnp.maximum(jnp.count_nonzero(lengths), 1))
        gains = jnp.full(n, length, real)
        if picks_samples(whole.X):
            gains *= reciprocal(whole.X.apply(jnp.ones(n, real)))

        B, extra = as_dictionary(inputs.B), {}
        prefix = max(B.names, key=len)  # No block has a longer name.
        if settings.outliers:
            extra[f"{prefix} outliers"] = Errors(seen, gains)
        if options.sides is not None:
            sides = options.sides.astype(real)
            extra[f"{prefix} clipped"] = Errors(seen & (sides != 0), -sides * gains, Flat())
        is_clipped = np.repeat([block.prior is not None for block in extra.values()], n)

        def joined(values: Array | None, default: Any, more: Any) -> Array:
            more = jnp.broadcast_to(more, is_clipped.shape)
            return jnp.concatenate([jnp.full(q, default) if values is None else values, more])

        X, B = extended(inputs.X, B, extra)
        own = jnp.concatenate([jnp.where(block.seen, length, 0) for block in extra.values()])
        assert whole.weights is not None
        weights = joined(whole.weights, 1, jnp.where(is_clipped, 0, jnp.mean(whole.weights)))
        positive = None
        if inputs.positive is not None or options.sides is not None:
            positive = joined(inputs.positive, False, is_clipped)
        inputs = Inputs(X, B, inputs.y, weights, joined(norms, 0, own), positive, positive)
        one = jnp.ones((), real)
        per_atom = {name: getattr(options, name) for name in ("scales", "units", "faintness")}
        options = options._replace(**jax.tree.map(lambda v: joined(v, 1, one), per_atom))
        return Task(inputs, options, settings), (X, extra)

    def restore(self, parts: Separation, given: Task, change: Any) -> Separation:
        (X, extra), B = change, as_dictionary(given.inputs.B)
        (p, q), solution, std = B.shape, parts.solution, parts.std

        def of_signal(values: Array) -> Array:
            return values.ravel()[:p].reshape(B.signal_shape)

        def own(components: dict[str, Array]) -> dict[str, Array]:
            return OrderedDict((name, of_signal(components[name])) for name in B.names)

        assert parts.residual is not None
        explained = [X.apply(parts.components[name].ravel()) for name in extra]
        left = functools.reduce(jnp.add, explained, parts.residual)
        # A learned fit gives every atom a little. Only what stands above the noise is an outlier.
        least = universal_factor(len(left)) * lax.stop_gradient(parts.sigma)
        is_wrong = given.settings.outliers & (explained[0] != 0) & (jnp.abs(left) > least)
        if given.options.sides is not None:
            is_wrong |= given.options.sides * left.real < 0
        components = own(parts.components)
        if std is not None:
            std = StandardErrors(own(std.components), of_signal(std.signal), std.coef[:q])
        return dataclasses.replace(
            parts,
            components=components,
            signal=functools.reduce(jnp.add, components.values()),
            coef=parts.coef[:q],
            solution=dataclasses.replace(
                solution,
                coef=solution.coef[:q],
                dual=jnp.append(solution.dual[:q], solution.dual[len(solution.coef) :]),
                column_norms=solution.column_norms[:q],
            ),
            residual=jnp.where(is_wrong, 0, left),
            outliers=jnp.where(is_wrong, left, 0),
            std=std,
            _block_sizes=block_sizes(B),
        )
