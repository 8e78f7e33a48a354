"""One form for every spelling of a dictionary: no nesting, no factors, and a fixed order."""

import dataclasses
import functools
import itertools
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators import Dictionary, Operator
from jaxdantzig.operators.algebra import without_factor
from jaxdantzig.separation.estimators.base import as_dictionary
from jaxdantzig.separation.observations.base import Observation, Task
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.result import Separation, StandardErrors, block_sizes
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.arrays import is_concrete, real_dtype
from jaxdantzig.support.vectors import safe_sqrt, scaled


def without_factors(B: Operator, outer: Any = None) -> tuple[Operator, tuple[Any, ...]]:
    """The dictionary with its blocks' real factors taken off, and the factor of each block.

    A factor that may be 0, or turn the sign of `positive` atoms, stays on where it can.
    """
    bare, factor = without_factor(B, outer)
    if isinstance(bare, Dictionary):
        blocks, factors = zip(*(without_factors(b, factor) for b in bare.blocks), strict=True)
        return Dictionary(dict(zip(bare.names, blocks, strict=True))), sum(factors, ())
    if factor is None:
        return bare, (None,)
    is_plain = bare.traits.kind in ("atoms", "spikes") and bare.traits.estimator is None
    if is_concrete(factor):
        comes_off = np.asarray(factor) > 0 or (np.asarray(factor) < 0 and not is_plain)
    else:
        comes_off = not is_plain
    return (bare, (factor,)) if comes_off else (bare * factor, (None,))


class _Leaf(NamedTuple):
    name: str
    owner: str  # The name of its component.
    block: Operator
    span: slice  # Of its atoms, as they were given.
    factor: Any


def _paths(B: Operator) -> Iterator[tuple[tuple[str, ...], Operator]]:
    if not isinstance(B, Dictionary):
        yield (), B
        return
    for name, block in zip(B.names, B.blocks, strict=True):
        yield from (((name, *path), leaf) for path, leaf in _paths(block))


def _leaves(B: Operator, factors: tuple[Any, ...] = ()) -> list[_Leaf]:
    """In the fixed order. Analysis blocks keep theirs, which is that of their dual vectors.

    The only block of its kind in a component, or else the first to ask, has the component's name.
    """
    found, start = list(_paths(as_dictionary(B))), 0
    leaves: list[_Leaf] = []
    for (path, block), factor in itertools.zip_longest(found, factors):
        kinds = [b.traits.kind for other, b in found if other[0] == path[0]]
        is_main = len(kinds) == 1 or (block.traits.kind == "tones" and kinds.count("tones") == 1)
        name = path[0] if is_main else ".".join(path)
        while not is_main and name in [*(leaf.name for leaf in leaves), *(p[0] for p, _ in found)]:
            name += "'"
        leaves.append(_Leaf(name, path[0], block, slice(start, start + block.shape[1]), factor))
        start += block.shape[1]

    def place(leaf: _Leaf) -> tuple[Any, ...]:
        if leaf.block.traits.kind == "analysis":
            return (True,)
        return False, type(leaf.block).__name__, leaf.block.shape[1], leaf.name

    return sorted(leaves, key=place)


def _flat(inputs: Inputs, leaves: list[_Leaf]) -> Inputs:
    def ordered(values: Any) -> Any:
        join = np.concatenate if is_concrete(values) else jnp.concatenate
        values = np.asarray(values) if is_concrete(values) else values
        return join([values[leaf.span] for leaf in leaves])

    B = Dictionary({leaf.name: leaf.block for leaf in leaves})
    return Inputs(inputs.X, B, inputs.y, *jax.tree.map(ordered, inputs[3:]))


class Spelling(Observation):
    """The blocks side by side, which `without_factors` has left."""

    def check(self, inputs: Inputs, settings: Settings) -> None:
        signs = inputs._replace(weights=None, column_norms=None)
        self.inner.check(_flat(signs, _leaves(inputs.B)), settings)

    def whiten(self, inputs: Inputs, options: Options, settings: Settings) -> tuple[Task, Any]:
        leaves = _leaves(inputs.B, options.factors)
        inputs, factors = _flat(inputs, leaves), None
        if any(leaf.factor is not None for leaf in leaves):
            real = real_dtype(inputs.dtype)
            each = ((f.block.shape[1], 1 if f.factor is None else f.factor) for f in leaves)
            factors = jnp.concatenate([jnp.full(size, factor, real) for size, factor in each])
            options = options._replace(scales=jnp.abs(factors))
            if inputs.column_norms is not None:
                inputs = inputs._replace(column_norms=inputs.column_norms / jnp.abs(factors))
        settings = settings._replace(owners=tuple(leaf[:2] for leaf in leaves))
        return Task(inputs, options, settings), (leaves, factors)

    def restore(self, parts: Separation, given: Task, change: Any) -> Separation:
        (leaves, factors), B = change, as_dictionary(given.inputs.B)
        stops = np.cumsum([leaf.block.shape[1] for leaf in leaves])

        def per_atom(values: Array, power: Callable[[Array], Array]) -> Array:
            *pieces, rest = jnp.split(values, stops)
            if factors is not None:
                pieces = list(map(scaled, pieces, jnp.split(power(factors), stops[:-1])))
            order = np.argsort([leaf.span.start for leaf in leaves])
            return jnp.concatenate([*(pieces[k] for k in order), rest])

        def summed(values: dict[str, Array], add: Callable[..., Array]) -> dict[str, Array]:
            owned = ([values[f.name] for f in leaves if f.owner == name] for name in B.names)
            return OrderedDict(zip(B.names, (functools.reduce(add, v) for v in owned), strict=True))

        def as_given(values: dict[str, Array]) -> dict[str, Array]:
            names = (leaf.name for leaf in sorted(leaves, key=lambda leaf: leaf.span.start))
            return OrderedDict((name, values[name]) for name in names if name in values)

        solution, std = parts.solution, parts.std
        if std is not None:
            components = summed(std.components, lambda a, b: safe_sqrt(a**2 + b**2))
            std = StandardErrors(components, std.signal, per_atom(std.coef, lambda f: 1 / abs(f)))
        return dataclasses.replace(
            parts,
            components=summed(parts.components, jnp.add),
            coef=per_atom(parts.coef, jnp.reciprocal),
            solution=dataclasses.replace(
                solution,
                coef=per_atom(solution.coef, jnp.reciprocal),
                dual=per_atom(solution.dual, jnp.sign),
                column_norms=per_atom(solution.column_norms, jnp.abs),
            ),
            frequencies=as_given(parts.frequencies),
            amplitudes=as_given(parts.amplitudes),
            std=std,
            _block_sizes=block_sizes(B),
        )
