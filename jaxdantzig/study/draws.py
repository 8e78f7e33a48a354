"""The function of a study: traced once, and compiled when a draw is first needed."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.study import anatomy
from jaxdantzig.study.anatomy import Role
from jaxdantzig.study.devices import Cluster, Program, compile_chunks, users_mesh
from jaxdantzig.study.failure import has_failed
from jaxdantzig.study.fingerprint import fingerprint
from jaxdantzig.study.identity import Identity, Run, label, versions
from jaxdantzig.study.layout import field_prefixes, leaves_of

# Under vmap, the bits of JAX's other generators depend on the neighbouring lanes.
GENERATOR = "threefry2x32"


class Draws:
    """The map from a draw's number to its result and whether it failed."""

    def __init__(
        self,
        function: Callable[[Array], Any],
        failed: Callable[[Any], Any] | None,
        words: np.ndarray,
        devices: Sequence[Any] | None,
        chunk_size: int | None,
    ) -> None:
        def draw(index: Array) -> tuple[Any, Array]:
            root = jax.random.wrap_key_data(jnp.asarray(words), impl=GENERATOR)
            result = jax.tree.map(_as_result, function(jax.random.fold_in(root, index)))
            if not jax.tree.leaves(result):
                raise ValueError(f"function must return at least one array, not {result!r}.")
            return result, has_failed(result, failed)

        started = time.perf_counter()
        self._draw, self._words, self._chunk_size = jax.jit(draw), words, chunk_size
        self._traced, (self.shapes, _) = jax.make_jaxpr(self._draw, return_shape=True)(np.uint32(0))
        self._body = self._traced.eqns[0].params["jaxpr"]
        self.compile_seconds = time.perf_counter() - started
        self.cluster = Cluster(devices, users_mesh(anatomy.constants(self._body)))
        self._versions = versions(self.cluster.devices[0])
        self.label = label(self._versions)
        self._program: Program | None = None

    @functools.cached_property
    def run(self) -> Run:
        """What a checkpoint records of this call."""
        # This setting changes every random number and leaves no trace in the jaxpr.
        bits = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
        results = list(map(str, leaves_of(self.shapes)))
        identity = Identity(self._words.tolist(), results, fingerprint(self._traced, bits))
        return Run(identity, self._versions, anatomy.numbers(self._body))

    def uses_its_key(self) -> bool:
        """Whether any result depends on the draw's number."""
        reached = set(self._body.jaxpr.invars)
        for equation in self._body.jaxpr.eqns:
            if any(not hasattr(atom, "val") and atom in reached for atom in equation.invars):
                reached.update(equation.outvars)
        return any(
            not hasattr(atom, "val") and atom in reached for atom in self._body.jaxpr.outvars
        )

    def roles(self) -> dict[str, Role]:
        """How far a better solver may change each leaf of the result, by path."""
        inner = dict(zip(self._traced.eqns[0].outvars, anatomy.roles(self._body), strict=True))
        prefixes, found = field_prefixes(self.shapes), {}
        for leaf, atom in zip(leaves_of(self.shapes), self._traced.jaxpr.outvars, strict=False):
            is_incidental = leaf.path.startswith(prefixes) and anatomy.INCIDENTAL.search(leaf.path)
            traced = Role.PLAIN if hasattr(atom, "val") else inner[atom]
            found[leaf.path] = Role.INCIDENTAL if is_incidental else traced
        return found

    def program(self, draws: int) -> Program:
        """The compiled draws, in chunks that suit the first number of draws asked for."""
        if self._program is None:
            started = time.perf_counter()
            self._program = compile_chunks(self._draw, self.cluster, draws, self._chunk_size)
            self.compile_seconds += time.perf_counter() - started
        return self._program


def _as_result(leaf: Any) -> Array:
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
        raise TypeError(f"function must return a pytree of arrays, but one leaf is {leaf!r}.")
    array = jnp.asarray(leaf)
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        raise TypeError("function cannot return a PRNG key: return jax.random.key_data(key).")
    return array
