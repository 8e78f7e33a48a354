"""A call whose code depends on the platform that it is lowered for.

`lax.platform_dependent` would trace the code for every platform. Here a primitive holds the
function, and traces it when the platform is known. The shapes of the results are needed before
that, so it is first traced for the default backend, and that trace is reused if the guess holds.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from jaxdantzig.native import binding
from jaxdantzig.problem.target import Target
from jaxdantzig.solver.placement import Level, placed
from jaxdantzig.support.arrays import is_concrete, usual_promotion
from jaxdantzig.support.lanes import in_groups

# For a target, and whether the lanes share what is prepared: how many lanes of a `vmap` run
# together. `None` stands for all.
Lanes = Callable[[Target, bool], int | None]


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    """`run(target, prepare(target, shared), own)`, for lists of arrays."""

    prepare: Callable[[Target, list[Array]], Any]
    run: Callable[[Target, Any, list[Array]], Any]
    lanes: Lanes
    shared: int  # How many of the arguments go to `prepare`.
    levels: tuple[Level, ...] = ()

    def __call__(self, target: Target, values: Sequence[Array]) -> Any:
        ready = self.prepare(target, list(values[: self.shared]))
        return self.run(target, ready, list(values[self.shared :]))

    def __repr__(self) -> str:
        return "jaxdantzig"  # A printed jaxpr is then the same in every process.

    def mapped(self, level: Level) -> "_Program":
        """The program over the first axis of the batched arguments."""
        batched, levels = level.batched, (level, *self.levels)
        if any(batched[: self.shared]):

            def apart(target: Target, _: None, values: list[Array]) -> Any:
                lane = functools.partial(self, target)
                return in_groups(lane, values, batched, self.lanes(target, False))

            return _Program(lambda *_: None, apart, self.lanes, 0, levels)

        def together(target: Target, ready: Any, own: list[Array]) -> Any:
            lane = functools.partial(self.run, target, ready)
            return in_groups(lane, own, batched[self.shared :], self.lanes(target, True))

        return dataclasses.replace(self, run=together, levels=levels)


def staged(
    prepare: Callable[[Target, Any], Any],
    run: Callable[[Any, Any], Any],
    shared: Any,
    own: Any,
    lanes: Lanes,
) -> Any:
    """`run(prepare(target, shared), own)`, for the target that the caller is lowered for.

    Under `vmap`, lanes that share `shared` share what is prepared from it. The functions must
    close over no tracer, and nothing here can be differentiated.
    """
    (first, first_tree), (second, second_tree) = jax.tree.flatten(shared), jax.tree.flatten(own)
    # Each `vmap` traces the functions again, and `jit` makes that free.
    once, each = jax.jit(prepare), jax.jit(run)
    program = _Program(
        lambda target, leaves: once(target, jax.tree.unflatten(first_tree, leaves)),
        lambda _, ready, leaves: each(ready, jax.tree.unflatten(second_tree, leaves)),
        lanes,
        len(first),
    )
    return _bind(program, [*first, *second])


def target_for(platform: str) -> Target:
    """The target of a program that is lowered for a platform, to run in this process."""
    return Target(platform == "cpu", binding.serves(platform))


@usual_promotion()
def _bind(program: _Program, values: Sequence[Any]) -> Any:
    guess = target_for(jax.default_backend())
    jaxpr, shapes = jax.make_jaxpr(functools.partial(program, guess), return_shape=True)(values)
    if not is_concrete(jaxpr.consts):
        raise TypeError(
            "A method closes over an array that jit, vmap or grad is tracing. Make that array an "
            "attribute of the method, and read it from `self`."
        )
    results = _staged_p.bind(*values, program=program, guess=guess, jaxpr=jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@usual_promotion()
def _evaluate(
    target: Target, *values: Array, program: _Program, guess: Target, jaxpr: ClosedJaxpr
) -> list[Array]:
    def afresh(*values: Array) -> list[Array]:
        return jax.tree.leaves(program(target, values))

    # On an accelerator the lanes are a plain `vmap`, which XLA can split by itself.
    if (apart := placed(afresh, values, program.levels, spread=target.is_cpu)) is not None:
        return apart(*values)
    return jaxpr_as_fun(jaxpr)(*values) if target == guess else afresh(*values)


def _run_now(*values: Array, **params: Any) -> list[Array]:
    platforms = [d.platform for v in values if isinstance(v, jax.Array) for d in v.devices()]
    return _evaluate(target_for((*platforms, jax.default_backend())[0]), *values, **params)


def _lower(platform: str, context: Any, *values: Any, **params: Any) -> Any:
    # What `jax.export` writes has to run where the native engine is not loaded.
    exported = context.module_context.lowering_parameters.for_export
    target = Target(platform == "cpu") if exported else target_for(platform)
    lower = mlir.lower_fun(functools.partial(_evaluate, target, **params), multiple_results=True)
    return lower(context, *values)


def _batch(
    lanes: Any, values: Sequence[Array], axes: Sequence[int | None], **params: Any
) -> tuple[list[Array], list[int | None]]:
    batched = [axis is not None for axis in axes]
    if not any(batched):
        results = _staged_p.bind(*values, **params)
        return results, [None] * len(results)
    split = lanes.explicit_mesh_axis or ()
    level = Level(batched, lanes.size, split if isinstance(split, tuple) else (split,))
    pairs = zip(values, axes, strict=True)
    moved = [value if axis is None else jnp.moveaxis(value, axis, 0) for value, axis in pairs]
    results = jax.tree.leaves(_bind(params["program"].mapped(level), moved))
    return results, [0] * len(results)


_staged_p = Primitive("staged")
_staged_p.multiple_results = True
# From JAX 0.12 on, a jaxpr may hold operations that are expanded late. `lower_fun` does that here.
_staged_p.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_staged_p.def_impl(_run_now)
_staged_p.def_abstract_eval(lambda *_, jaxpr, **__: jaxpr.out_avals)
batching.fancy_primitive_batchers[_staged_p] = _batch
mlir.register_lowering(_staged_p, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_staged_p, functools.partial(_lower, "accelerator"))
