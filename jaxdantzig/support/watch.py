"""Watch over an eager call: stop it at Ctrl-C, show its progress, and warn if it runs away.

XLA cannot stop a program, but ends one whose custom call fails. So a watched program polls `STATE`
(see `polling.py`), and a thread looks after that while the main thread waits for the result.

Signals are left to Python. Whatever a handler raises in the waiting thread stops the program, and
goes on to the caller.
"""

import contextlib
import contextvars
import ctypes
import math
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable
from concurrent import futures
from typing import Any, TypeVar

import jax
import jax.experimental
import numpy as np

from jaxdantzig.support.progress import progress_bar

Result = TypeVar("Result")

# In JAX 0.7 `enable_x64` is still experimental.
CONTEXTS: Any = jax if hasattr(jax, "enable_x64") else jax.experimental

_TICK_SECONDS = 0.1
QUIET_SECONDS = 3.0  # Before any progress is shown.
# A support is saturated at this share of the design's rank, and the warning comes once it has been
# for this long. Lower values warn sooner, and of more iterates that are dense only in passing.
_SATURATED_SHARE, SATURATED_SECONDS = 0.75, 2.0


class _State(ctypes.Structure):
    """`Watch` of `native/base/watch.h`."""

    _fields_ = (
        ("must_stop", ctypes.c_int),
        ("wants_report", ctypes.c_int),
        ("atoms", ctypes.c_double),
        ("error", ctypes.c_double),
    )


STATE = _State()
_lock = threading.Lock()
_current: "_Call | None" = None
_watcher: threading.Thread | None = None
_abandoned: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("abandoned")


def on_main_thread() -> bool:
    """Only that thread gets Ctrl-C, so only its calls are watched, and one `STATE` is enough."""
    return threading.current_thread() is threading.main_thread()


def is_watching() -> bool:
    """Whether the caller is inside `watched`."""
    return _current is not None and on_main_thread()


def watched(work: Callable[[], Result], rank: float = math.inf) -> Result:
    """Do `work` under watch, and wait for its arrays. Nested calls share one line of progress.

    Args:
        rank: The most atoms that the design can tell apart.
    """
    global _current, _watcher
    if not on_main_thread():
        return work()
    outer, result = _current, None
    call = outer or _Call()
    try:
        with _lock:
            _current = call
            call.begin(rank)
            if _watcher is None or not _watcher.is_alive():
                _watcher = threading.Thread(target=_watch, name="jaxdantzig", daemon=True)
                _watcher.start()
        result = jax.block_until_ready(result := work())
    except BaseException as error:
        STATE.must_stop = True
        with contextlib.suppress(Exception):
            jax.block_until_ready(result)
        STATE.must_stop = False
        # Where Ctrl-C arrives inside a user's own host callback, XLA passes on only its name.
        if isinstance(error, Exception) and (call.cause or "KeyboardInterrupt" in str(error)):
            raise call.cause or KeyboardInterrupt from None
        raise
    finally:
        if outer is None:
            with _lock:
                _current = None
                call.clear()
    if call.cause:
        raise call.cause
    return result


def aside(program: Callable[[], Result]) -> Result:
    """Run a compiled program on a thread of its own, and wait until it is dispatched.

    XLA runs a program with host callbacks on the thread that calls it. There a signal's handler
    would have to wait for a callback, and XLA would make an error of what it raises.
    """
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64  # It may be set for this thread alone.
    abandoned = threading.Event()

    def run() -> Result:
        _abandoned.set(abandoned)
        with CONTEXTS.enable_x64(x64):
            return program()

    with futures.ThreadPoolExecutor(1, "jaxdantzig") as pool:
        try:
            future = pool.submit(contextvars.copy_context().run, run)
            # A signal that another thread has caught does not end a wait.
            while futures.wait([future], _TICK_SECONDS).not_done:
                pass
        except BaseException:
            STATE.must_stop = True
            abandoned.set()
            raise
    return future.result()


def stop_if_abandoned() -> None:
    """In a host callback: end a program that runs `aside`, once its caller is interrupted."""
    if (abandoned := _abandoned.get(None)) is not None and abandoned.is_set():
        raise InterruptedError


def _watch() -> None:
    global _watcher
    while True:
        time.sleep(_TICK_SECONDS)
        with _lock:
            if _current is None:
                _watcher = None
                return
            _current.tick()


class _Call:
    """What is known of the call in progress. It is touched only under the lock."""

    def __init__(self) -> None:
        self.cause: BaseException | None = None  # Why the watcher stopped it.
        self._bar: Any = None
        self._start, self._has_warned = time.monotonic(), False

    def begin(self, rank: float) -> None:
        self._rank, self._last_unsaturated = rank, time.monotonic()
        STATE.must_stop, STATE.atoms = self.cause is not None, math.nan

    def tick(self) -> None:
        now, atoms, error = time.monotonic(), STATE.atoms, STATE.error
        STATE.wants_report = True
        if not atoms >= _SATURATED_SHARE * self._rank:
            self._last_unsaturated = now
        elif now - self._last_unsaturated > SATURATED_SECONDS and not self._has_warned:
            self._warn(atoms)
        if now - self._start > QUIET_SECONDS and _shows_progress():
            facts = "" if math.isnan(atoms) else f", {atoms:,.0f} atoms, certificate {error:.1e}"
            self._show(f"jaxdantzig: {now - self._start:.0f} s{facts}")

    def _warn(self, atoms: float) -> None:
        self._has_warned = True
        self.clear()
        try:
            warnings.warn(
                f"The support is saturating: {atoms:,.0f} atoms are in use, in a design of rank at "
                f"most {self._rank:,}, and such a solve can take long. Usually delta is far below "
                "the noise. Raise it to about sigma * sqrt(2 ln q), raise the least delta of a "
                "path, or let `separate` estimate sigma. Ctrl-C stops the call.",
                RuntimeWarning,
                stacklevel=1,
            )
        except RuntimeWarning as error:  # The user's filter makes it an error.
            self.cause, STATE.must_stop = error, True

    def _show(self, text: str) -> None:
        if self._bar is None:
            self._bar = progress_bar(desc=text, bar_format="{desc}", leave=False)
        elif text != self._bar.desc:
            self._bar.set_description_str(text)

    def clear(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def _shows_progress() -> bool:
    if setting := os.environ.get("JAXDANTZIG_PROGRESS"):
        return setting != "0"
    return "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
