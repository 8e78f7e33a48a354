"""Solvers of the whole problem. Each takes (M, y, delta) and returns a job that gives the coef.

They are handed M ready-made, and their imports happen before the job starts.
"""

import importlib
from functools import partial

import numpy as np

from experiments import oracles
from experiments.benchmark.timing import Job

TOLERANCE = 1e-6


def highs(M: np.ndarray, y: np.ndarray, delta: float) -> Job:
    return partial(oracles.highs, M, y, delta, tol=TOLERANCE / 10)


def clarabel(M: np.ndarray, y: np.ndarray, delta: float) -> Job:
    importlib.import_module("clarabel")
    return partial(oracles.clarabel, M, y, delta, tol=TOLERANCE)


def scs(M: np.ndarray, y: np.ndarray, delta: float) -> Job:
    from scs import SCS

    def job() -> np.ndarray:
        problem = oracles.scaled(M, y, delta)
        form = oracles.conic(problem)
        data = {"A": form.A, "b": form.b, "c": form.cost}
        cones = {"z": form.equalities, "q": [form.cone_size] * form.cones}
        solver = SCS(data, cones, eps_abs=TOLERANCE, eps_rel=TOLERANCE, verbose=False)
        return problem.coef(form.x(solver.solve()["x"]))

    return job
