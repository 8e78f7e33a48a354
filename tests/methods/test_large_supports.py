"""The default method where supports are large, and where no working set holds them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdantzig as jd
from experiments import oracles
from jaxdantzig.methods.default import polish
from jaxdantzig.problem import design
from jaxdantzig.solver.derivatives import active_system
from tests.cases import assert_optimal, sparse_problem


def assert_certified(solution, M, y, delta):
    assert solution.converged, solution
    assert oracles.check(M, y, delta, solution.coef, solution.dual).error < 1e-6


def test_a_support_that_outgrows_the_first_working_set():
    X, y, delta, _ = sparse_problem(0, 120, 500, atoms=50)
    for level in (delta, 1e-3, 0):
        solution = jd.solve(X, y, level)
        assert_certified(solution, X, y, level)
    assert np.count_nonzero(solution.coef) == 120


@pytest.mark.parametrize("kind", ["plain", "centred", "twins", "coherent", "unequal norms"])
def test_a_saturated_support_takes_few_steps(kind):
    X, y, _, _ = sparse_problem(1, 120, 500, atoms=12)
    X = {
        "plain": X,
        "centred": X - X.mean(0),
        "twins": np.hstack([X[:, :400], -X[:, :90], np.zeros((120, 10))]),
        "coherent": X + 3 * X[:, :1],
        "unequal norms": X * np.geomspace(0.1, 10, 500),
    }[kind]
    for delta in (1e-3, 1e-6):
        solution = jd.solve(X, y, delta)
        assert_certified(solution, X, y, delta)
        assert np.count_nonzero(solution.coef) > 110
        assert (solution.steps < 800) or jd.engine() == "jax"


def test_a_complex_support_that_outgrows_the_first_working_set():
    X, y, delta, _ = sparse_problem(0, 64, 400, atoms=30, is_complex=True)
    for level in (3 * delta, 1e-2, 0):
        solution = jd.solve(X, y, level)
        assert_certified(solution, X, y, level)
    assert np.count_nonzero(solution.coef) > 64


def test_a_mask_over_spikes():
    rng = np.random.default_rng(0)
    seen = np.sort(rng.choice(61, 40, replace=False))
    X, B = jd.Mask(seen, 61), jd.Dictionary(spikes=jd.Identity(61), tones=jd.DCT(61))
    M = np.asarray((X @ B).to_dense())
    y = M[:, [seen[3], 70, 90]] @ [2, 3, -2] + 0.02 * rng.standard_normal(40)
    solution = jd.solve(X, y, 0.06, dictionary=B)
    assert_optimal(solution, M, y, 0.06)
    assert not solution.coef[np.setdiff1d(np.arange(61), seen)].any()


def monomials(seed):
    """All those up to degree 6 of a year and an age, standardised, and a smooth target."""
    rng = np.random.default_rng(seed)
    year, age = rng.uniform(1990, 2024, 100), rng.uniform(20, 80, 100)
    X = np.stack([year**i * age**j for i in range(7) for j in range(7 - i) if i + j], axis=1)
    y = 0.1 * (year - 2000) + np.sin(age / 10) + 0.1 * rng.standard_normal(100)
    return (X - X.mean(0)) / X.std(0), y - y.mean()


def test_nearly_dependent_monomials_converge_or_blame_rounding():
    solve, converged = jax.jit(jd.solve), 0
    for seed in range(50):
        X, y = monomials(seed)
        delta = 1e-6 * float(jd.delta_max(X, y))
        solution = solve(X, y, delta)
        if solution.converged:
            converged += 1
            assert oracles.check(X, y, delta, solution.coef, solution.dual).error < 2e-6
        else:
            assert solution.status == jd.Status.PRECISION_LIMIT
        # No double can hold this certificate, and the status must not ask for more steps.
        hopeless = solve(X, y, delta, tol=1e-15)
        assert hopeless.status == jd.Status.PRECISION_LIMIT and hopeless.steps < 5000
    assert converged >= 48


@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
@pytest.mark.slow
def test_without_room_for_a_working_set_it_solves_and_differentiates(is_complex, monkeypatch):
    for module in (polish, active_system):
        monkeypatch.setattr(module, "_MOST_ATOMS", {False: 2, True: 2})
    monkeypatch.setattr(polish, "_MOST_NATIVE_BYTES", 64)
    monkeypatch.setattr(design, "FORMED_ENTRIES", 0)
    # No other test has this shape, so no compiled solver is found for it, or left behind.
    X, y, delta, _ = sparse_problem(0, 31, 67, is_complex=is_complex)
    M = jd.FunctionOperator(jnp.matmul, X.shape, params=X)
    solve = jax.jit(lambda d: jax.jvp(lambda d: jd.solve(M, y, d, tol=1e-12), (d,), (1.0,)))
    solution, slope = solve(delta)
    assert_optimal(solution, X, y, delta)
    assert 50 < solution.steps < 3000
    difference = (solve(delta + 1e-5)[0].coef - solve(delta - 1e-5)[0].coef) / 2e-5
    np.testing.assert_allclose(slope.coef, difference, atol=1e-5)
