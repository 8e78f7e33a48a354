"""`jax.jit` for entry points, whose first eager call is nearly all compiling."""

import functools
import gc
import inspect
import itertools
import math
import operator
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdantzig.support import polling
from jaxdantzig.support.arrays import is_concrete
from jaxdantzig.support.watch import aside, on_main_thread, watched

Result = TypeVar("Result")

# XLA's CPU backend compiles each small kernel apart. These make fewer and cheaper ones, and apply
# to the one program only. Not every version of XLA has all of them.
_QUICK_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_backend_optimization_level": 1,
}
if jax.__version_info__ >= (0, 11):
    # The first option is gone, and this one wins back a part of what that saved.
    _QUICK_OPTIONS["xla_llvm_disable_expensive_passes"] = True
# Without the tree a sum adds one entry after another, so it is slower and rounds more. With longer
# vectors than this, that matters more than compiling does, and only this option is used.
_LONG_OPTIONS = ("xla_cpu_use_fusion_emitters",)
LONGEST_QUICK_VECTOR = 2**16

# Each kernel takes memory maps, and Linux allows a process only so many. Beyond the first share of
# those, the older half of the programs here is dropped. If the second share is still in use, so is
# the rest. Higher shares save compiling again, and leave others less room.
_CROWDED, _FULL = 0.5, 0.75

# The compiled programs by their function and shapes, with the latest used last.
_programs: dict[Hashable, Callable[..., Any]] = {}


def eager_jit(
    longest: Callable[..., int], *static: str, unoptimised: int = 0
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jax.jit`, whose eager calls on a CPU compile quickly and are watched (see `watch.py`).

    Args:
        longest: The length of the longest vector, as a function of the first argument.
        static: The names of the static arguments.
        unoptimised: Up to this length the kernels are not optimised at all. They compile three
            times as fast, which suits a program whose time goes into matrix products.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        ordinary = jax.jit(function, static_argnames=static)
        names = list(inspect.signature(function).parameters)

        def program(is_short: bool, is_tiny: bool, is_watched: bool) -> Callable[..., Result]:
            # JAX keeps what it compiles for as long as the function lives, so this is a new one.
            @functools.wraps(function)
            def own(*args: Any, **kwargs: Any) -> Result:
                results = ordinary(*args, **kwargs)
                return polling.with_polls(results) if is_watched else results

            options = {k: v for k, v in _known_options().items() if is_short or k in _LONG_OPTIONS}
            options |= {k: 0 for k in options if is_tiny and k.endswith("optimization_level")}
            return jax.jit(own, static_argnames=static, compiler_options=options)

        def on_own_thread(jitted: Any, /, *args: Any, **kwargs: Any) -> Result:
            # It is compiled here, as JAX's settings may be this thread's own.
            executable = jitted.lower(*args, **kwargs).compile()
            named = itertools.zip_longest(args, names[: len(args)])
            traced = [value for value, name in named if name not in static]
            options = {name: value for name, value in kwargs.items() if name not in static}
            return aside(functools.partial(executable, *traced, **options))

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Result:
            leaves = jax.tree.leaves((args, kwargs))
            devices = _eager_cpus(leaves)
            if not devices:
                return ordinary(*args, **kwargs)
            # If one of several devices stopped, the others would wait for it.
            is_watched = len(devices) == 1 and on_main_thread()
            length = longest(args[0])
            kind = length <= LONGEST_QUICK_VECTOR, 0 < length <= unoptimised, is_watched
            key = function, kind, *(getattr(leaf, "shape", None) for leaf in leaves)
            if (compiled := _programs.pop(key, None)) is None:
                _make_room()
                compiled = program(*kind)
            _programs[key] = compiled
            if not is_watched:
                return compiled(*args, **kwargs)
            run = on_own_thread if _would_block((args, kwargs)) else operator.call
            return watched(functools.partial(run, compiled, *args, **kwargs), _rank(args[0]))

        return call

    return decorate


def is_eager(arguments: Any) -> bool:
    """Whether a call on these arguments runs at once, and on a CPU."""
    return bool(_eager_cpus(jax.tree.leaves(arguments)))


@jax.jit
def _probe() -> np.bool_:
    return np.False_


def _eager_cpus(leaves: list[Any]) -> set[Any]:
    """The devices of such a call, or none."""
    if not is_concrete(leaves):
        return set()
    # Under `jit` the arguments may be constants, but every operation on them gives a tracer.
    probe = _probe()
    if not is_concrete(probe):
        return set()
    devices = {d for v in (probe, *leaves) if isinstance(v, jax.Array) for d in v.devices()}
    devices = set(jax.devices()) if jax.sharding.get_abstract_mesh().size > 1 else devices
    return devices if all(device.platform == "cpu" for device in devices) else set()


def _would_block(arguments: Any) -> bool:
    """Whether XLA may run the program on the calling thread, as it does one with host callbacks."""
    if jax.config.values["jax_disable_jit"]:
        return False
    if not (polling.native_poll and jax.config.read("jax_cpu_enable_async_dispatch")):
        return True
    return any(map(_is_on_host, jax.tree.leaves(arguments, _is_on_host)))


def _is_on_host(node: Any) -> bool:
    return getattr(node, "on_host", False) is True


def _rank(first: Any) -> float:
    """A bound on the design's rank, from a first argument that is `Inputs` or the design."""
    if hasattr(first, "X"):
        return min(*first.X.shape, *first.B.shape)
    return min(first.shape) if len(getattr(first, "shape", ())) == 2 else math.inf


def _make_room() -> None:
    for limit, share in ((_CROWDED, 0.5), (_FULL, 1)):
        if not _programs or _share_of_maps() <= limit:
            return
        for key in list(_programs)[: math.ceil(share * len(_programs))]:
            _programs.pop(key, None)
        gc.collect()


def _share_of_maps() -> float:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:
        return 0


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
