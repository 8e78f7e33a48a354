"""An eager call stops at Ctrl-C, shows its progress, and says when it runs away."""

import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import jaxdantzig as jd
from jaxdantzig.support import watch
from tests.cases import assert_optimal, sparse_problem
from tests.pages import ROOT

# Left alone, the long call would take far longer than the test waits.
ENDLESS = """
import itertools, os, signal, sys, threading, time
import numpy as np, jaxdantzig as jd
from scipy.sparse.linalg import LinearOperator, aslinearoperator

def send(number):
    time.sleep(0.3)
    os.kill(os.getpid(), number)

def time_out(*_):
    raise TimeoutError("late")

signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGTERM, lambda *_: sys.exit(3))
signal.signal(signal.SIGALRM, time_out)
signal.set_wakeup_fd = None  # An embedded Python may refuse it, and an event loop may own it.
X = np.random.default_rng(0).standard_normal((64, 200), np.float32)
design = aslinearoperator(X) if sys.argv[1] == "foreign" else X
call = lambda steps: jd.solve(design, X[:, 0], 0.1, method=jd.POA(), tol=1e-30, max_steps=steps)
before = call(10).coef
for number in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM):
    try:
        threading.Thread(target=send, args=[number]).start()
        call(2**30)
    except BaseException as error:
        print(repr(error), np.array_equal(call(10).coef, before))
if sys.argv[1] == "foreign":
    calls = itertools.count()

    def product(v):
        if next(calls) == 1000:
            os.kill(os.getpid(), signal.SIGTERM)
        return X @ v

    design = LinearOperator(X.shape, product, X.T.__matmul__, dtype=X.dtype)
    jd.monte_carlo(lambda key: call(3000), 1, progress=False)
    sys.exit("The study went on.")
sys.exit(3)
"""


@pytest.mark.core
@pytest.mark.skipif(sys.platform == "win32", reason="it sends itself a signal")
@pytest.mark.parametrize("design", ["dense", "foreign"])
@pytest.mark.slow
def test_what_a_signals_handler_raises_stops_an_endless_call_and_comes_through(design):
    command = [sys.executable, "-c", ENDLESS, design]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    raised = ["KeyboardInterrupt()", "SystemExit(3)", "TimeoutError('late')"]
    assert done.stdout.splitlines() == [f"{error} True" for error in raised], done.stderr
    assert done.returncode == 3, done.stderr


def test_a_program_on_its_own_thread_keeps_the_callers_settings():
    A = np.array([[2.0, 0.0], [0.0, 1.0]])
    X = aslinearoperator(A)
    for x64, dtype in [(False, np.float32), (True, np.float64)]:
        with watch.CONTEXTS.enable_x64(x64):
            found = jd.delta_max(X, [3.0, 1.0])
        assert (found.dtype, found.item()) == (dtype, 3)


@pytest.mark.core
def test_only_an_eager_call_of_the_main_thread_obeys_a_stop(monkeypatch):
    X, y, delta, _ = sparse_problem()
    begin = watch._Call.begin

    def begin_and_stop(call, rank):
        begin(call, rank)
        watch.STATE.must_stop = True

    with monkeypatch.context() as patch:
        patch.setattr(watch._Call, "begin", begin_and_stop)
        with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=r"[iI]nterrupted"):
            jd.solve(X, y, delta)
        with ThreadPoolExecutor(1) as pool:
            found = watch.watched(lambda: pool.submit(jd.solve, X, y, delta).result())
        assert_optimal(found, X, y, delta)
    assert_optimal(jd.solve(X, y, delta), X, y, delta)
    text = jax.jit(jd.solve).lower(X, y, delta).as_text()
    assert not any(word in text for word in ("callback", "watched", "poll"))


def pretend_to_solve(atoms, rank, ticks=3):
    """Answer the watcher's requests for a report, as a program does."""

    def work():
        for _ in range(ticks):
            watch.STATE.atoms, watch.STATE.error, watch.STATE.wants_report = atoms, 0.25, False
            while not watch.STATE.wants_report:
                time.sleep(0.01)

    watch.watched(work, rank)


@pytest.mark.parametrize(
    ("setting", "is_terminal", "quiet", "is_shown"),
    [
        ("", True, 0, True),
        ("", False, 0, False),
        ("0", True, 0, False),
        ("1", False, 0, True),
        ("1", True, 1e9, False),
    ],
)
def test_progress_is_for_a_long_call_in_a_terminal(
    monkeypatch, capsys, setting, is_terminal, quiet, is_shown
):
    monkeypatch.setenv("JAXDANTZIG_PROGRESS", setting)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr(watch, "QUIET_SECONDS", quiet)
    pretend_to_solve(1200, 5000)
    shown = capsys.readouterr().err
    assert "1,200 atoms, certificate 2.5e-01" in shown if is_shown else not shown


def test_a_saturated_support_is_named_once_and_a_filter_can_make_it_an_error(monkeypatch):
    monkeypatch.setattr(watch, "SATURATED_SECONDS", 0)
    with pytest.warns(RuntimeWarning, match=r"saturating: 75 atoms.*Raise") as caught:
        pretend_to_solve(75, 100)
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pretend_to_solve(74, 100)
        with pytest.raises(RuntimeWarning, match="saturating"):
            pretend_to_solve(75, 100)
