"""Solvers of the whole problem. Each takes (M, y, delta) and returns a job that gives the coef.

They are handed M ready-made, and their imports and compilation happen before the job starts.
"""

import importlib
from functools import partial

import numpy as np
from scipy import sparse

from experiments import oracles
from experiments.benchmark.timing import Job, compiled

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


def pyprimal(M: np.ndarray, y: np.ndarray, delta: float) -> Job:
    """It has no column weights, so it is exact only where all columns have the same norm."""
    from pyprimal import dantzig_solver

    def job() -> np.ndarray:
        norms = np.linalg.norm(M, axis=0)
        path = dantzig_solver(M / norms, y, max_it=20 * min(M.shape), lambda_threshold=delta)
        # The last pivot overshoots delta, and the path is linear between pivots.
        above, below = path.lambda_[-2:]
        share = min((above - delta) / (above - below), 1)
        return path.beta[:, -2:] @ [1 - share, share] / norms

    return job


def mpax(M: np.ndarray, y: np.ndarray, delta: float, tol: float = TOLERANCE) -> Job:
    import jax
    import jax.numpy as jnp
    from jax.experimental.sparse import BCOO
    from mpax import create_lp, r2HPDHG

    jax.config.update("jax_enable_x64", True)
    problem = oracles.scaled(M, y, delta)
    G, (n, q) = problem.G, problem.G.shape
    # A sparse entry costs MPAX about 35 dense ones, so the Gram form wins unless q is far above n.
    dense = q < 35 * n
    A: jax.Array | BCOO
    if dense:
        gram, free = G.T @ G, 0
        A, b = jnp.asarray(np.hstack([gram, -gram, -np.eye(q)])), problem.z @ G
    else:
        rows = [[G, -G, sparse.eye_array(n), None], [None, None, G.T, -sparse.eye_array(q)]]
        A, free = BCOO.from_scipy_sparse(sparse.block_array(rows)), n
        b = np.concatenate([problem.z, np.zeros(q)])
    cost = np.concatenate([problem.cost, problem.cost, np.zeros(free + q)])
    upper = np.concatenate([np.full(2 * q + free, np.inf), np.full(q, problem.delta)])
    lower = np.concatenate([np.zeros(2 * q), -upper[2 * q :]])

    def optimize(A: jax.Array, b: jax.Array, cost: jax.Array, bounds: jax.Array) -> jax.Array:
        none = (
            np.zeros((0, cost.size)) if dense else BCOO.fromdense(jnp.zeros((0, cost.size)), nse=0)
        )
        lp = create_lp(cost, A, b, none, np.zeros(0), *bounds, use_sparse_matrix=not dense)
        parts = r2HPDHG(eps_abs=tol, eps_rel=tol).optimize(lp).primal_solution
        return parts[:q] - parts[q : 2 * q]

    arguments = jax.device_put((A, b, cost, np.stack([lower, upper])))
    run, _ = compiled(optimize, *arguments)
    return lambda: problem.coef(np.asarray(run(*arguments)))
