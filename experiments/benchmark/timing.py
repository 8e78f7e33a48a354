"""Clocks: medians in this process, and capped runs in a fresh one."""

import multiprocessing
import statistics
import time
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

Row = dict[str, Any]
Job = Callable[[], Any]

# Idle BLAS and XLA threads spin for a while, which would slow whichever solver came next.
SETTLE_SECONDS = 0.1
# A job that takes longer gains nothing from being warm, and is run once.
LONG_SECONDS = 1.5
SETUP_CAP_SECONDS = 120
ROUNDS = 5


class Timing(NamedTuple):
    """`outcome` is "done", "cap" (then `seconds` is the cap) or the reason for a failure."""

    seconds: float | None
    answer: Any = None
    outcome: str = "done"


def once(job: Job) -> Timing:
    start = time.perf_counter()
    answer = job()
    return Timing(time.perf_counter() - start, answer)


def median(job: Job, *, budget: float = 0.25, most: int = 25) -> Timing:
    """The median of as many runs as start within the budget, and of three if they are not long."""
    time.sleep(SETTLE_SECONDS)
    deadline = time.perf_counter() + budget
    runs = [once(job)]
    fewest = 3 if (runs[0].seconds or 0.0) < LONG_SECONDS / 3 else 1
    while len(runs) < most and (len(runs) < fewest or time.perf_counter() < deadline):
        runs.append(once(job))
    return Timing(statistics.median(run.seconds or 0.0 for run in runs), runs[-1].answer)


def in_turn(*clocks: Callable[[], Timing]) -> list[Timing]:
    """The median of each clock over rounds, so that a slow spell of the host hits them alike."""
    rounds = [[clock() for clock in clocks] for _ in range(ROUNDS)]
    columns = zip(*rounds, strict=True)
    return [sorted(runs, key=lambda run: run.seconds or 0.0)[ROUNDS // 2] for runs in columns]


def failure(error: Exception) -> Timing:
    return Timing(None, None, f"{type(error).__name__}: {error}")


def peer_median(job: Job) -> Timing:
    """A warm median with one BLAS thread or with all, whichever suits the peer better."""
    try:
        from threadpoolctl import threadpool_limits

        with warnings.catch_warnings(action="ignore"):
            with threadpool_limits(1):
                first = once(job)
                serial = first if (first.seconds or 0.0) > LONG_SECONDS else median(job)
            return min(serial, median(job), key=lambda timing: timing.seconds or 0.0)
    except Exception as error:
        return failure(error)


def compiled(function: Callable[..., Any], *example: Any) -> tuple[Callable[..., Any], float]:
    """A jitted function that waits for its result, and the seconds to trace and compile it."""
    import jax

    start = time.perf_counter()
    executable = jax.jit(function).lower(*example).compile()
    return lambda *args: jax.block_until_ready(executable(*args)), time.perf_counter() - start


def eager(function: Callable[..., Any], *example: Any) -> tuple[Callable[..., Any], float]:
    """A plain call that waits for its result, and the seconds of the first, which compiles."""
    import jax

    def run(*args: Any) -> Any:
        return jax.block_until_ready(function(*args))

    return run, once(lambda: run(*example)).seconds or 0.0


def peak_bytes() -> int:
    """This process's peak resident set (Linux). `ru_maxrss` would inherit the parent's."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


def _serve(pipe: Connection, prepare: Callable[..., Job], args: tuple[Any, ...]) -> None:
    try:
        warnings.simplefilter("ignore")
        job = prepare(*args)
        pipe.send(None)
        first = once(job)
        pipe.send(first)
        pipe.send(first if (first.seconds or 0.0) > 0.3 else median(job))
    except Exception as error:
        pipe.send(failure(error))


def capped(prepare: Callable[..., Job], *args: Any, cap: float) -> Timing:
    """Time `prepare(*args)()` in a fresh process, which is killed once it has run `cap` seconds.

    Imports and compilation belong in `prepare`, which is off the clock.
    """
    context = multiprocessing.get_context("spawn")
    pipe, far_end = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(far_end, prepare, args))
    process.start()
    far_end.close()
    try:
        if not pipe.poll(SETUP_CAP_SECONDS):
            return Timing(None, None, f"not set up after {SETUP_CAP_SECONDS} s")
        if refusal := pipe.recv():
            return refusal
        if not pipe.poll(cap):
            return Timing(cap, None, "cap")
        first = pipe.recv()
        return pipe.recv() if first.outcome == "done" else first
    except EOFError:
        return Timing(None, None, "its process died")
    finally:
        process.kill()
        process.join()


def row(case: str, solver: str, timing: Timing, **figures: Any) -> Row:
    """One measurement as it is stored. It is also printed, as the run's progress."""
    result = {"case": case, "solver": solver, "seconds": timing.seconds, **figures}
    if timing.outcome != "done":
        result["outcome"] = timing.outcome
    shown = (f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}" for k, v in result.items())
    print(*shown, sep="  ", flush=True)
    return result
