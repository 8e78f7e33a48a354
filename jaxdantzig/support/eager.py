"""`jax.jit` for entry points, whose first eager call is nearly all compiling."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdantzig.support.arrays import is_concrete

Result = TypeVar("Result")

# XLA's CPU backend compiles each small kernel apart. These make fewer and cheaper ones, and apply
# to the one program only. Not every version of XLA has all of them.
_QUICK_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_backend_optimization_level": 1,
}
# Without the tree a sum adds one entry after another, so it is slower and rounds more. With longer
# vectors than this, that matters more than compiling does, and only this option is used.
_LONG_OPTIONS = ("xla_cpu_use_fusion_emitters",)
LONGEST_QUICK_VECTOR = 2**16


def eager_jit(
    longest: Callable[..., int], *static: str
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jax.jit`, with quick compiling for eager calls on a CPU.

    Args:
        longest: The length of the longest vector, as a function of the first argument.
        static: The names of the static arguments.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        ordinary = jax.jit(function, static_argnames=static)

        @functools.cache
        def quick(is_short: bool) -> Callable[..., Result]:
            options = {k: v for k, v in _known_options().items() if is_short or k in _LONG_OPTIONS}
            return jax.jit(function, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Result:
            if not is_eager((args, kwargs)):
                return ordinary(*args, **kwargs)
            return quick(longest(args[0]) <= LONGEST_QUICK_VECTOR)(*args, **kwargs)

        return call

    return decorate


def is_eager(arguments: Any) -> bool:
    """Under `jit` the arguments may be constants, but every operation on them gives a tracer."""
    if jax.default_backend() != "cpu" or not is_concrete(arguments):
        return False
    return not isinstance(jax.device_put(np.False_), jax.core.Tracer)


@functools.cache
def _known_options() -> dict[str, Any]:
    nothing = jax.jit(lambda: None).lower()
    options = dict(_QUICK_OPTIONS)
    for _ in _QUICK_OPTIONS:
        try:
            nothing.compile(options)
            return options
        except jax.errors.JaxRuntimeError as error:
            options = {name: value for name, value in options.items() if name not in str(error)}
    return {}
