"""The time to a first answer: whole scripts in fresh processes, ours beside one that uses celer."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from experiments.benchmark import cases, scale
from experiments.benchmark.cases import SIGMA, Settings
from experiments.benchmark.lasso import universal_threshold
from experiments.benchmark.names import LASSO_SCRIPT, OURS
from experiments.benchmark.timing import Row, Timing, failure, row

ROUNDS = 5

_LOAD = """
import sys
import numpy as np
data = np.load(sys.argv[1])
y, delta, sigma = data["y"], float(data["delta"]), float(data["sigma"])
"""
_OURS = """
import jax
import jaxdantzig as jd
jax.config.update("jax_enable_x64", True)
p = int(data["p"])
X, B = {X}, jd.Dictionary({blocks})
assert {call}
"""
_CALLS = {
    "separate": "jd.separate(X, y, B, sigma=sigma).ok",
    "solve": "jd.solve(X, y, delta, dictionary=B).converged",
}
_CELER = """
from celer import Lasso
M = data["M"]
coef = Lasso(delta / len(y), fit_intercept=False).fit(M, y).coef_
atoms = np.flatnonzero(abs(coef) > delta)
assert np.linalg.lstsq(M[:, atoms], y)[0].size
"""
_PEAK = """
print(1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
"""
_REAL = "steps=jd.Haar(p, levels=5), tones=jd.DCT(p)"
_COMPLEX = "spikes=jd.Identity(p), tones=jd.Fourier(p)"


class _Script(NamedTuple):
    name: str
    code: str
    data: Path
    is_dense: bool = True

    def run(self) -> tuple[float, int]:
        """The seconds from the start of Python to its exit, and the peak memory."""
        command = [sys.executable, "-c", _LOAD + self.code + _PEAK, str(self.data)]
        start = time.perf_counter()
        peak = int(subprocess.check_output(command, timeout=300))
        return time.perf_counter() - start, peak


def _scripts(folder: Path, quick: bool) -> Iterator[_Script]:
    """The peer's script, and then ours."""

    def stored(name: str, y: np.ndarray, p: int, **arrays: np.ndarray) -> Path:
        delta = universal_threshold(SIGMA, 2 * p)
        np.savez(folder / name, y=y, p=p, sigma=SIGMA, delta=delta, **arrays)
        return folder / f"{name}.npz"

    def both(name: str, X: str, blocks: str, data: Path, is_dense: bool) -> Iterator[_Script]:
        for function, call in list(_CALLS.items())[: 1 if quick else None]:
            code = _OURS.format(X=X, blocks=blocks, call=call)
            yield _Script(f"`{function}`, {name}", code, data, is_dense)

    real, complex_ = cases.experiment1(2, 0), cases.experiment2(2, 0)
    yield _Script(LASSO_SCRIPT, _CELER, stored("M", real.y, real.X.shape[1], M=real.M()))
    for field, case, blocks in [("real", real, _REAL), ("complex", complex_, _COMPLEX)]:
        data = stored(field, case.y, case.X.shape[1], X=case.X)
        yield from both(f"{field}, {case.y.size} × {case.q}", 'data["X"]', blocks, data, True)
    p = 2**10 if quick else 2**13
    data = stored("long", scale.long_signal(p).y, p)
    X = "jd.RandomDCT(jax.random.key(0), len(y), p)"
    yield from both(f"matrix-free, {p // 4} × {2 * p}", X, _REAL, data, False)


def run(settings: Settings) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        peer, *ours = _scripts(Path(folder), settings.quick)
        runs: dict[_Script, list[tuple[float, int]]] = {script: [] for script in [peer, *ours]}
        failures = {}
        # In turns, so that a slow spell of the machine falls on all.
        for script in [*runs] * (1 if settings.quick else ROUNDS):
            try:
                runs[script].append(script.run())
            except subprocess.SubprocessError as error:
                failures[script] = failure(RuntimeError(type(error).__name__))

    def timing(script: _Script) -> Timing:
        return failures.get(script) or Timing(median(seconds for seconds, _ in runs[script]))

    for script in ours:
        our, peak = timing(script), max((peak for _, peak in runs[script]), default=None)
        yield row(script.name, OURS, our, peak=peak, dense=script.is_dense)
        yield row(script.name, peer.name, timing(peer), ours=our.seconds, dense=script.is_dense)
