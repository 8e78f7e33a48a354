"""The function of a study at one set of static values: traced once, and compiled when needed."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.study import identity
from jaxdantzig.study.chunks import Chunk
from jaxdantzig.study.devices import Cluster, Program, compile_chunks, users_mesh
from jaxdantzig.study.failure import has_failed
from jaxdantzig.study.grid import Grid, decode
from jaxdantzig.study.identity import Run
from jaxdantzig.study.layout import leaves_of

# Under vmap, the bits of JAX's other generators depend on the neighbouring lanes.
GENERATOR = "threefry2x32"


class Draws:
    """The map from a draw's number and its traced parameters to its result, and if it failed."""

    def __init__(
        self,
        function: Callable[..., Any],
        failed: Callable[[Any], Any] | None,
        words: np.ndarray,
        grid: Grid,
        devices: Sequence[Any] | None,
        chunk_size: int | None,
        static: str,
    ) -> None:
        def draw(index: Array, traced: dict[str, Array]) -> tuple[Any, Array]:
            root = jax.random.wrap_key_data(jnp.asarray(words), impl=GENERATOR)
            result = function(jax.random.fold_in(root, index), **traced, **decode(static))
            result = jax.tree.map(_as_result, result)
            if not jax.tree.leaves(result):
                raise ValueError(f"function must return at least one array, not {result!r}.")
            return result, has_failed(result, failed)

        started = time.perf_counter()
        self._draw, self._grid, self._chunk_size = jax.jit(draw), grid, chunk_size
        traced = {name: values[0] for name, values in grid.traced(grid.cells[:1]).items()}
        self._example = np.uint32(0), traced
        try:
            program, (self.shapes, _) = jax.make_jaxpr(self._draw, return_shape=True)(
                *self._example
            )
        except (TypeError, IndexError, ValueError) as error:
            if not traced or "trace" not in str(error).lower():
                raise
            raise TypeError(
                f"The grid's parameters {list(traced)} are traced. If one of them sets a shape or "
                f"a Python branch, name it in `static`. JAX says: {error}"
            ) from error
        self._program, self._body = program, program.eqns[0].params["jaxpr"]
        self.compile_seconds = time.perf_counter() - started
        self.cluster = Cluster(devices, users_mesh(identity.own_values(self._body)))
        self.layout, versions = leaves_of(self.shapes), identity.versions(self.cluster.devices[0])
        self.run = Run(list(map(str, self.layout)), "", versions, static=static)
        self._compiled: Program | None = None

    def identify(self) -> Run:
        """Complete `run` with what a checkpoint records. This reads all the function's data."""
        if not self.run.function:
            # This setting changes every random number and leaves no trace in the jaxpr.
            bits = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
            function = identity.digest(self._program, bits)
            constants = identity.constants(self._body)
            self.run = self.run._replace(function=function, constants=constants)
        return self.run

    def uses_its_key(self) -> bool:
        """Whether any result depends on the draw's number."""
        body = self._body.jaxpr
        reached = {body.invars[0]}
        for equation in body.eqns:
            if any(not hasattr(atom, "val") and atom in reached for atom in equation.invars):
                reached.update(equation.outvars)
        return any(not hasattr(atom, "val") and atom in reached for atom in body.outvars)

    def compile(self, draws: int) -> Program:
        """The compiled draws, in chunks that suit the first number of draws asked for."""
        if self._compiled is None:
            started = time.perf_counter()
            self._compiled = compile_chunks(
                self._draw, self._example, self.cluster, draws, self._chunk_size
            )
            self.compile_seconds += time.perf_counter() - started
        return self._compiled

    def compute(self, wanted: Mapping[str, np.ndarray]) -> Iterator[list[Chunk]]:
        """Run these draws of each cell. Each run of the program gives a chunk for each cell."""
        cells, indices = list(wanted), np.concatenate(list(wanted.values()))
        owners = np.repeat(np.arange(len(cells)), list(map(len, wanted.values())))
        program, traced = self.compile(len(indices)), self._grid.traced(cells)
        for start in range(0, len(indices), program.size):
            numbers, which = (rows[start : start + program.size] for rows in (indices, owners))
            started = time.perf_counter()
            parameters = {name: values[which] for name, values in traced.items()}
            results, failed = program.run(numbers.astype(np.uint32), parameters)
            seconds = np.full(len(numbers), (time.perf_counter() - started) / len(numbers))
            leaves = dict(zip(self.layout, jax.tree.leaves(results), strict=True))
            whole = Chunk(self.run, "", numbers, failed, seconds, leaves)
            yield [whole.take(which == i)._replace(cell=cells[i]) for i in np.unique(which)]


def _as_result(leaf: Any) -> Array:
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
        raise TypeError(f"function must return a pytree of arrays, but one leaf is {leaf!r}.")
    array = jnp.asarray(leaf)
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        raise TypeError("function cannot return a PRNG key: return jax.random.key_data(key).")
    return array
