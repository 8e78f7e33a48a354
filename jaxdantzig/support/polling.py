"""The polls that let `watch.py` stop an eager call, and hear how it is getting on.

They are added as the program is lowered, so no loop needs code for them, traces are shared with
jitted calls, and those hold none. A poll passes on a scalar that is in memory anyway, and so adds
no kernel to compile. It is a call of the native engine, or else a host callback.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import batching, mlir

from jaxdantzig.support.watch import STATE, is_watching

# The native engine's handlers. Only the second one's kernels poll.
TARGET, WATCHED_TARGET = "jaxdantzig", "jaxdantzig_watched"
# A callback costs as much as a step on small arrays. So an innermost loop on fewer entries than
# this leaves polling to the loop around it. A larger number makes the longest wait longer.
_LEAST_POLLED_ENTRIES = 2**17
_LEAST_REPORTED_ATOMS = 2**10

# The engine sets this as it is loaded.
native_poll: Callable[..., Array] | None = None


def with_polls(results: Any) -> Any:
    """The results of a program, every open-ended loop of which is to poll."""
    leaves, structure = jax.tree.flatten(results)
    return jax.tree.unflatten(structure, _polls_p.bind(*leaves))


def reported(error: Array, u: Array) -> Array:
    """A certificate, which an eager call also shows, with the size of the support of u."""
    return _report_p.bind(error, u) if u.size >= _LEAST_REPORTED_ATOMS else error


def _poll(value: Array, *u: Array) -> Array:
    if native_poll is not None:
        return native_poll(value, *u)
    from jax.experimental.buffer_callback import buffer_callback

    return buffer_callback(_host_poll, jax.ShapeDtypeStruct((), value.dtype))(value, *u)


def _host_poll(_: Any, result: Any, value: Any, u: Any = None) -> None:
    """`poll_kernel` of `native/binding.cc`."""
    if STATE.must_stop:
        raise InterruptedError
    np.asarray(result)[()] = np.asarray(value)
    if u is not None and STATE.wants_report:
        STATE.atoms, STATE.error = np.count_nonzero(np.asarray(u)), np.asarray(value).item()
        STATE.wants_report = False


def _lower_report(context: Any, error: Any, u: Any) -> Any:
    if not is_watching():
        return [error]
    return mlir.lower_fun(_poll, multiple_results=False)(context, error, u)


def _lower_polls(context: Any, *results: Any) -> Any:
    """It is the program's last operation, so all the others are in the module by now."""
    module, flag = context.module_context.module, [jax.core.ShapedArray((), np.bool_)]
    lower = mlir.lower_fun(_poll, multiple_results=False)
    for loop in list(filter(_needs_poll, _operations(module, "stablehlo.while"))):
        test = loop.regions[0].blocks[0]
        *_, end = test.operations
        goes_on = end.operands[0]
        end.erase()
        with ir.InsertionPoint(test):
            stablehlo.return_(lower(context.replace(avals_in=flag, avals_out=flag), goes_on))
    for call in _operations(module, "stablehlo.custom_call"):
        if call.attributes["call_target_name"].value == TARGET:
            call.attributes["call_target_name"] = ir.StringAttr.get(WATCHED_TARGET)
    return results


def _needs_poll(loop: Any) -> bool:
    test = {op.name for op in loop.regions[0].blocks[0].operations}
    # The loop of a `scan` only counts, and XLA makes use of knowing its length.
    if test <= {"stablehlo.constant", "stablehlo.compare", "stablehlo.return"} and (
        "stablehlo.constant" in test
    ):
        return False
    entries = sum(math.prod(getattr(value.type, "shape", ())) for value in loop.operands)
    is_innermost = len(_operations(loop, "stablehlo.while")) == 1
    return native_poll is not None or entries >= _LEAST_POLLED_ENTRIES or not is_innermost


def _operations(root: Any, name: str) -> list[Any]:
    found = []

    def visit(operation: Any) -> Any:
        if operation.name == name:
            found.append(operation)
        return ir.WalkResult.ADVANCE

    root.operation.walk(visit)
    return found


_polls_p = Primitive("polls")
_polls_p.multiple_results = True
_polls_p.def_impl(lambda *results: results)
_polls_p.def_abstract_eval(lambda *results: results)
mlir.register_lowering(_polls_p, _lower_polls, cacheable=False)

_report_p = Primitive("report")
_report_p.def_impl(lambda error, _: error)
_report_p.def_abstract_eval(lambda error, _: error)
# Lanes that run side by side have no one certificate to show.
batching.primitive_batchers[_report_p] = lambda values, axes: (values[0], axes[0])
mlir.register_lowering(_report_p, _lower_report, cacheable=False)
