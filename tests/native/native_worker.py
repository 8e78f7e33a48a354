"""Scripts for test_native.py. A process chooses its engine once, so each case needs its own."""

import hashlib
import json
import resource
import sys
from pathlib import Path

import jax
import numpy as np

import jaxdantzig as jd
from experiments import oracles, problems


def solve_some():
    """Problems large enough for threads, with sizes that fill no vector."""
    X, y, delta, _ = problems.gaussian(0, 301, 1203, 40)
    Z, turn = X[:, :601] + 1j * X[:, 601:-1], np.exp(1j * np.arange(len(y)))
    errors, digest = [], hashlib.sha256()
    for M, data, level in [(X, y, delta), (Z, y * turn, 3 * delta)]:
        solution = jd.solve(M, data, level)
        errors.append(oracles.check(M, data, level, solution.coef, solution.dual).error)
        digest.update(np.asarray(solution.coef).tobytes())
    return {"engine": jd.engine(), "error": max(errors), "digest": digest.hexdigest()}


def run_out_of_memory():
    """The engine copies S, and the cap leaves room for half of that."""
    size = 5000
    S, g = jax.device_put((np.eye(size), np.ones(size)))
    solve = jax.jit(lambda S, g: jd.solve_gram(S, g, 2.0).converged)

    def used_after_a_call():
        solve(S, g).block_until_ready()
        return 1024 * int(Path("/proc/self/status").read_text().split("VmData:")[1].split()[0])

    # JAX may free NumPy's copy of S as late as a later call, which would make room under the cap.
    used = min(used_after_a_call() for _ in range(3))
    limits = resource.getrlimit(resource.RLIMIT_DATA)
    resource.setrlimit(resource.RLIMIT_DATA, (used + S.nbytes // 2, limits[1]))
    try:
        message = f"no error, and {solve(S, g)}"
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        message = str(error)
    resource.setrlimit(resource.RLIMIT_DATA, limits)
    return {"message": message, "works again": bool(solve(S, g))}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(globals()[sys.argv[1]]()))
