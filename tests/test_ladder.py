"""The default method's rungs: large supports, structured sensing and the matrix-free rung."""

import jax
import numpy as np
import pytest

import jaxdantzig as jd
from experiments import oracles
from jaxdantzig.methods.default import rounds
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


@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
def test_without_room_for_a_block_it_solves_and_differentiates(is_complex, monkeypatch):
    for module in (rounds, active_system):
        monkeypatch.setattr(module, "_MOST_ATOMS", {False: 2, True: 2})
    # No other test has this shape, so no compiled solver is found for it, or left behind.
    X, y, delta, _ = sparse_problem(0, 31, 67, is_complex=is_complex)
    solve = jax.jit(lambda d: jax.jvp(lambda d: jd.solve(X, y, d, tol=1e-12), (d,), (1.0,)))
    solution, slope = solve(delta)
    assert_optimal(solution, X, y, delta)
    assert 50 < solution.steps < 3000
    difference = (solve(delta + 1e-5)[0].coef - solve(delta - 1e-5)[0].coef) / 2e-5
    np.testing.assert_allclose(slope.coef, difference, atol=1e-5)
