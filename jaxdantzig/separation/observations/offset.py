"""An offset, taken out of y before a separation and put back into one component.

Most blocks need a great many atoms for a constant. The selector spends its steps and its precision
on them, the variances learned from them let the noise through, and gaps are filled towards 0.
"""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators import Identity, Operator
from jaxdantzig.operators.extended import picks_samples
from jaxdantzig.operators.sensing.gaps import measured_rows
from jaxdantzig.problem.solution import Solution, Status
from jaxdantzig.separation.estimators.base import as_dictionary, is_real
from jaxdantzig.separation.noise import white_noise_bound
from jaxdantzig.separation.observations.base import Observation, Task
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.refit import posterior
from jaxdantzig.separation.refit.thresholds import ROUNDS, universal_factor
from jaxdantzig.separation.result import Separation, StandardErrors
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.vectors import inner, pad, reciprocal, safe_sqrt, scaled, squared

# A pedestal is an offset this many times the rest of y. It may go to a block that is not known to
# hold constants. Less would do that to more sparse sums of positive atoms, and make them dense.
_PEDESTAL = 50


def has_pedestal(rows: np.ndarray) -> bool:
    """Whether any row of samples has one. A 0 may stand for a missing sample."""
    rows, count = rows.astype(np.result_type(rows, float)), np.count_nonzero(rows, axis=1)
    level = np.abs(rows.sum(1)) ** 2
    return bool(np.any(level > _PEDESTAL**2 * (count * np.sum(np.abs(rows) ** 2, 1) - level)))


class Offset(Observation):
    """The offset goes to the block that holds a constant most cheaply, and is not `positive`."""

    def whiten(self, inputs: Inputs, options: Options, settings: Settings) -> tuple[Task, Any]:
        whole, owners = inputs.unified(), dict(settings.owners)
        B, y = as_dictionary(whole.B), inputs.y
        ones = jnp.ones(B.blocks[0].shape[0], options.goal.tol.dtype)
        fits = settings.may_have_pedestal and picks_samples(whole.X)
        blocks = {n: b for n, b in zip(B.names, B.blocks, strict=True) if n in owners}
        blocks = {
            n: b for n, b in blocks.items() if b.traits.constant or (fits and may_hold_constants(b))
        }
        if not blocks:
            return Task(inputs, options, settings), None
        measured = whole.X.apply(pad(ones, 0, 0, B.shape[0] - len(ones)))
        mean = jnp.sum(measured.conj() * y) * reciprocal(inner(measured, measured))
        rest, size = jnp.linalg.norm(y - mean * measured), jnp.linalg.norm(measured)
        is_pedestal = jnp.abs(mean) * size > _PEDESTAL * rest

        rows, costs = [], []
        for name, block in blocks.items():
            coef = block.traits.constant(ones) if block.traits.constant else 0 * ones[:1]
            if fits and may_hold_constants(block):
                coef = _nearest(block, ones, is_pedestal & ~jnp.any(coef != 0), coef)
            start = sum(b.shape[1] for b in B.blocks[: B.names.index(name)])
            rows.append(pad(coef.astype(whole.y.dtype), 0, start, B.shape[1] - start - len(coef)))
            # The atoms that it takes, and then the size of the block. Analysis blocks charge none.
            price = _count(coef) * (block.traits.kind != "analysis") - 1 / (2 * block.shape[1])
            is_barred = whole.positive is not None and jnp.any(whole.positive & (rows[-1] != 0))
            costs.append(jnp.where(jnp.any(coef != 0) & ~jnp.asarray(is_barred), price, jnp.inf))
        prices = lax.stop_gradient(jnp.stack(costs))
        holder = jnp.argmin(prices)
        coef, is_one_atom = jnp.stack(rows)[holder], (prices[holder] > 0) & (prices[holder] < 1)

        level = mean
        if any(len(b.traits.bands) > 1 and not b.traits.bands[0].is_redundant for b in B.blocks):
            values, slopes = B.apply_adjoint(whole.X.apply_adjoint(jnp.stack([y, measured])))
            level = _sparsest(values, slopes, lax.stop_gradient(squared(coef)), mean)
            level = level.real if is_real(inputs) else level
        # One atom with no competitor can fit a small offset itself, so all else counts as noise.
        noise = white_noise_bound(y - level * measured, measured_rows(whole.X))
        is_alone = is_one_atom & (jnp.sum(jnp.isfinite(prices)) == 1)
        least = universal_factor(B.shape[1]) * jnp.where(is_alone, rest / len(y) ** 0.5, noise)
        is_taken = (jnp.abs(level) * size > least) & jnp.isfinite(prices[holder])
        level = jnp.where(is_taken, level, 0)
        options = options._replace(free=is_taken & is_one_atom & (coef != 0))
        task = Task(inputs._replace(y=y - level * measured), options, settings)
        holders = {name: is_taken & (holder == k) for k, name in enumerate(blocks)}
        return task, (level, holders, coef, measured, is_taken, prices[holder] > 1)

    def restore(self, parts: Separation, given: Task, change: Any) -> Separation:
        if change is None:
            return parts
        level, holders, coef, measured, is_moved, takes_many = change
        std, size = parts.std, reciprocal(inner(measured, measured))
        assert parts.residual is not None
        # Many atoms may all be pruned, and leave what the level was off by in the residual.
        size = jnp.where(is_moved & takes_many, size, 0)
        rest = jnp.sum(measured.conj() * parts.residual) * size

        def each(values: dict[str, Array], add: Callable[[Array, Array], Array]) -> Any:
            own = ((n, add(v, holders[n]) if n in holders else v) for n, v in values.items())
            return OrderedDict(own)

        def widened(error: Array, holds: Array) -> Array:
            return safe_sqrt(error**2 + holds * size * lax.stop_gradient(parts.sigma) ** 2)

        if std is not None:
            std = StandardErrors(
                each(std.components, widened), widened(std.signal, is_moved), std.coef
            )
        return dataclasses.replace(
            parts,
            components=each(parts.components, lambda part, holds: part + holds * (level + rest)),
            signal=parts.signal + (level + rest),
            coef=parts.coef + (level + rest) * coef,
            residual=parts.residual - rest * measured,
            solution=moved(parts.solution, level * coef, is_moved),
            std=std,
        )


def moved(solution: Solution, coef: Array, is_moved: Array) -> Solution:
    """With what was taken out of y, it is as feasible as before, and not known to be optimal."""
    return dataclasses.replace(
        solution,
        coef=solution.coef + coef,
        converged=solution.converged & ~is_moved,
        status=jnp.maximum(solution.status, is_moved * jnp.int32(Status.ROUGH)),
        error=jnp.maximum(solution.error, is_moved.astype(solution.error.dtype)),
    )


def _count(coef: Array) -> Array:
    """The atoms in use, without those that only rounding gave a share."""
    sizes = squared(coef)
    return jnp.sum(sizes > jnp.finfo(sizes.dtype).eps * jnp.max(sizes), dtype=sizes.dtype)


def _sparsest(values: Array, slopes: Array, weights: Array, level: Array) -> Array:
    """The level that leaves the least weighted l1 norm of values - level slopes, by Weiszfeld.

    In a basis, the mean of a sparse signal would add atoms where this level is 0.
    """
    least = jnp.finfo(weights.dtype).eps * jnp.max(jnp.abs(values)) + jnp.finfo(weights.dtype).tiny

    def step(_: int, level: Array) -> Array:
        pulls = scaled(
            slopes.conj(), weights * least / (safe_sqrt(squared(values - level * slopes)) + least)
        )
        return jnp.sum(pulls * values) * reciprocal(jnp.sum(pulls * slopes).real)

    return lax.fori_loop(0, ROUNDS, step, level.astype(values.dtype))


def may_hold_constants(block: Operator) -> bool:
    """Whether nothing is known of the block's span, and it is cheap to find out."""
    is_unknown = block.traits.kind == "atoms" and not block.traits.is_normalised
    return (
        is_unknown
        and not block.is_complex
        and posterior.can_factorise(Identity(block.shape[0]), block)
    )


def _nearest(block: Operator, ones: Array, is_wanted: Array, otherwise: Array) -> Array:
    """The least-squares coefficients of a constant, if they give it but for single's rounding."""
    eps, otherwise = float(np.finfo(np.float32).eps), jnp.broadcast_to(otherwise, block.shape[1:])

    def solve(_: Any) -> tuple[Array, Array]:
        matrix = lax.stop_gradient(block).to_dense().astype(ones.dtype)
        norms = jnp.linalg.norm(matrix, axis=0)
        coef = jnp.linalg.lstsq(matrix * reciprocal(norms)[None], ones, 8 * eps)[0]
        coef *= reciprocal(norms)
        holds = jnp.mean(squared(matrix @ coef - ones)) < eps
        return jnp.asarray(False), jnp.where(holds, coef, 0)

    # Unlike a `cond`, this is skipped under `vmap` too, unless some lane wants it.
    first = is_wanted, jnp.zeros(block.shape[1], ones.dtype)
    return otherwise + lax.while_loop(lambda s: s[0], solve, lax.stop_gradient(first))[1]
