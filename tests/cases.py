"""Seeded problems in a few shapes, so that the tests share their compilations."""

import numpy as np

from experiments import oracles

N, Q = 16, 32


def normal(rng, shape, is_complex=False):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def sparse_problem(seed=0, n=N, q=Q, atoms=3, sigma=0.05, is_complex=False):
    """X, y, the usual delta, and the true coefficients. Columns have norms near 1."""
    rng = np.random.default_rng(seed)
    X = normal(rng, (n, q), is_complex) / np.sqrt(n * (1 + is_complex))
    coef = np.zeros(q, X.dtype)
    signs = normal(rng, atoms, is_complex)
    coef[rng.choice(q, atoms, replace=False)] = signs / abs(signs) * (1 + rng.random(atoms))
    y = X @ coef + sigma * normal(rng, n, is_complex) / np.sqrt(1 + is_complex)
    return X, y, sigma * np.sqrt(2 * np.log(q)), coef


def least_squares_on(M, y, support):
    coef = np.zeros(M.shape[1], np.result_type(M, y))
    coef[support] = np.linalg.lstsq(M[:, support], y)[0]
    return coef


def assert_optimal(solution, M, y, delta, weights=None):
    """Converged, feasible, and as good as an outside solver."""
    assert solution.converged, solution
    oracle = oracles.clarabel if np.iscomplexobj(M) or np.iscomplexobj(y) else oracles.highs
    best = oracles.check(M, y, delta, oracle(M, y, delta, weights), weights=weights)
    ours = oracles.check(M, y, delta, solution.coef, weights=weights)
    assert ours.infeasibility < 1e-6
    np.testing.assert_allclose(ours.objective, best.objective, rtol=1e-6, atol=1e-9)


def equations(jaxpr):
    """Every equation of a jaxpr, at any depth."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation
        for value in equation.params.values():
            for item in value if isinstance(value, tuple | list) else (value,):
                if hasattr(item, "eqns") or hasattr(item, "jaxpr"):
                    yield from equations(item)
