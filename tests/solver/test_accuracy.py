"""`solve` against HiGHS and Clarabel, and `separate` against the oracle that knows the support."""

import functools

import jax
import numpy as np
import pytest

import jaxdantzig as jd
from experiments import oracles, problems, setups

SIGMA = 0.05
SETUPS = {
    "experiment1": lambda key, sigma: setups.experiment1(key, 1, sigma),
    "experiment2": lambda key, sigma: setups.experiment2(key, 1, sigma),
    "experiment3": setups.experiment3,
}
PRECISIONS = pytest.mark.parametrize(("bits", "tol"), [(64, 1e-6), (32, 1e-3)])

solve = jax.jit(jd.solve)
separate = jax.jit(jd.separate)


def cast(array, bits):
    return np.asarray(array, f"complex{2 * bits}" if np.iscomplexobj(array) else f"float{bits}")


@functools.cache
def sampler(name):
    return jax.jit(SETUPS[name])


def assert_optimal(M, y, delta, solution, bits, tol):
    assert solution.converged, jd.Status(int(solution.status)).name
    assert solution.coef.real.dtype == f"float{bits}"
    check = oracles.check(M, y, delta, solution.coef, solution.dual)
    assert check.error <= tol

    if M.size > 40_000:
        # An oracle needs minutes for thousands of dense columns. The certificate above covers the
        # full problem, and the atoms that carry its primal and dual optima have the same value.
        M = M[:, np.flatnonzero((solution.coef != 0) | (solution.dual != 0))]
    oracle = oracles.highs if np.isrealobj(M) else oracles.clarabel
    best = oracles.check(M, y, delta, oracle(M, y, delta))
    assert best.infeasibility <= 1e-6
    assert check.objective == pytest.approx(best.objective, rel=tol)


@PRECISIONS
@pytest.mark.parametrize("correlation", [0, 0.9, 0.99])
@pytest.mark.parametrize("seed", range(2))
def test_synthetic_designs(seed, correlation, bits, tol):
    X, y, delta, _ = problems.gaussian(seed, 120, 200, 12, correlation=correlation)
    X, y = cast(X, bits), cast(y, bits)
    assert_optimal(X, y, delta, solve(X, y, delta), bits, tol)


@PRECISIONS
@pytest.mark.parametrize("share", [0.5, 0.1, 0.01])
@pytest.mark.parametrize("name", problems.REGRESSION_SETS)
def test_regression_sets(data_dir, name, share, bits, tol):
    X, y = (cast(array, bits) for array in problems.regression_set(name, data_dir))
    delta = share * problems.delta_max(X, y)
    assert_optimal(X, y, delta, solve(X, y, delta), bits, tol)


@PRECISIONS
@pytest.mark.parametrize("name", SETUPS)
@pytest.mark.slow
def test_the_papers_setups(name, bits, tol):
    draw = sampler(name)(jax.random.key(0), SIGMA)
    X, y = cast(draw.X, bits), cast(draw.y, bits)
    M = cast(X, 64) @ np.asarray(jax.jit(lambda B: B.to_dense())(draw.dictionary))
    delta = float(SIGMA * np.sqrt(2 * np.log(M.shape[1])))
    assert_optimal(M, y, delta, solve(X, y, delta, dictionary=draw.dictionary), bits, tol)


@jax.jit
def errors_and_the_oracles(draw, components):
    return setups.relative_errors(draw, components), setups.relative_errors(
        draw, setups.oracle(draw)
    )


@pytest.mark.parametrize(("known", "limit"), [(True, 1.05), (False, 1.15)])
@pytest.mark.parametrize("sigma", [0.01, 0.05])
@pytest.mark.parametrize("name", SETUPS)
@pytest.mark.slow
def test_separate_is_near_the_oracle(name, sigma, known, limit):
    errors = []
    for seed in range(6 if name == "experiment3" else 20):
        draw = sampler(name)(jax.random.key(seed), sigma)
        parts = separate(draw.X, draw.y, draw.dictionary, sigma=sigma if known else None)
        assert parts.ok
        errors.append(errors_and_the_oracles(draw, parts.components))
    ours, best = jax.tree.map(lambda *values: np.mean(values), *errors)
    ratios = {part: ours[part] / best[part] for part in best}
    assert max(ratios.values()) <= limit, ratios


@pytest.mark.parametrize("seed", [827, 829, 1035, 1146])
def test_the_refit_finds_the_atoms_that_the_selector_missed(seed):
    """On these draws one pass of prune-and-refit ends with many false atoms."""
    draw = sampler("experiment2")(jax.random.key(seed), SIGMA)
    parts = separate(draw.X, draw.y, draw.dictionary, sigma=SIGMA)
    ours, best = errors_and_the_oracles(draw, parts.components)
    assert ours["signal"] <= 1.5 * best["signal"]
