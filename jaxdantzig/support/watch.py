"""Watch over an eager call: stop it at Ctrl-C, show its progress, and warn if it runs away.

XLA cannot stop a program, but ends one whose custom call fails. So a watched program polls `STATE`
(see `polling.py`), and a thread looks after that while the main thread waits for the result.
"""

import atexit
import contextlib
import ctypes
import functools
import math
import os
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxdantzig.support.progress import progress_bar

Result = TypeVar("Result")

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
        # Where Ctrl-C arrives inside a host callback, XLA passes on only its name.
        if isinstance(error, Exception) and (call.cause or "KeyboardInterrupt" in str(error)):
            raise call.cause or KeyboardInterrupt from None
        raise
    finally:
        if outer is None:
            with _lock:
                _current = None
                call.close()
    if call.cause:
        raise call.cause
    return result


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
        # A program with a host callback runs on the main thread, which then handles no signal.
        # Python still writes each one's number to this socket, unless an event loop has its own.
        self._earlier_socket = signal.set_wakeup_fd(_sockets()[1].fileno())
        if self._earlier_socket != -1:
            signal.set_wakeup_fd(self._earlier_socket)

    def begin(self, rank: float) -> None:
        self._rank, self._last_unsaturated = rank, time.monotonic()
        STATE.must_stop, STATE.atoms = self.cause is not None, math.nan

    def tick(self) -> None:
        now, atoms, error = time.monotonic(), STATE.atoms, STATE.error
        STATE.wants_report = True
        is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if signal.SIGINT in _signals() and is_default:
            self.cause, STATE.must_stop = KeyboardInterrupt(), True
        if not atoms >= _SATURATED_SHARE * self._rank:
            self._last_unsaturated = now
        elif now - self._last_unsaturated > SATURATED_SECONDS and not self._has_warned:
            self._warn(atoms)
        if now - self._start > QUIET_SECONDS and _shows_progress():
            facts = "" if math.isnan(atoms) else f", {atoms:,.0f} atoms, certificate {error:.1e}"
            self._show(f"jaxdantzig: {now - self._start:.0f} s{facts}")

    def close(self) -> None:
        signal.set_wakeup_fd(self._earlier_socket)
        _signals()
        self._clear()

    def _warn(self, atoms: float) -> None:
        self._has_warned = True
        self._clear()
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

    def _clear(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def _shows_progress() -> bool:
    if setting := os.environ.get("JAXDANTZIG_PROGRESS"):
        return setting != "0"
    return "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


@functools.cache
def _sockets() -> tuple[socket.socket, socket.socket]:
    ends = socket.socketpair()
    for end in ends:
        end.setblocking(False)
        atexit.register(end.close)
    return ends


def _signals() -> bytes:
    """The numbers of the signals that have arrived since the last look."""
    try:
        return _sockets()[0].recv(4096)
    except BlockingIOError:
        return b""
