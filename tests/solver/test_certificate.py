"""`jd.certificate` judges points that other solvers have found."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxdantzig as jd
from experiments import oracles
from tests.cases import Q, normal, sparse_problem

X, y, delta, _ = sparse_problem()


def by_highs(X, y, delta, weights, method="highs-ds"):
    """The paper's linear program in the two signs of c, and its multipliers."""
    norms = np.linalg.norm(X, axis=0)
    A, gamma = X.T @ X / norms[:, None], X.T @ y / norms
    rows, bounds = np.block([[A, -A], [-A, A]]), np.append(delta + gamma, delta - gamma)
    found = linprog(np.tile(weights, 2), rows, bounds, method=method)
    upper, lower = -found.ineqlin.marginals.reshape(2, -1)
    return found.x[:Q] - found.x[Q:], upper - lower


@pytest.mark.core
@pytest.mark.parametrize("seed", range(6))
def test_an_optimum_of_highs_passes_and_a_point_near_it_does_not(seed):
    X, y, delta, _ = sparse_problem(seed)
    rng = np.random.default_rng(seed)
    X, weights = X * rng.uniform(0.1, 10, Q), rng.uniform(0.5, 2, Q)
    coef, dual = by_highs(X, y, delta, weights)
    found = jd.certificate(X, y, delta, coef, dual, weights=weights)
    assert found.error < 1e-8
    assert_allclose(found.objective, weights @ np.abs(coef))
    noisy = coef + 0.01 * np.linalg.norm(coef) * normal(rng, Q) / np.sqrt(Q)
    for pair in [(1.01 * coef, dual), (0.99 * coef, dual), (noisy, dual), (coef, 1.01 * dual)]:
        found = jd.certificate(X, y, delta, *pair, weights=weights)
        expected = oracles.check(X, y, delta, *pair, weights=weights)
        assert found.error > 5e-3 and found.error == max(found.primal, found.dual, found.gap)
        assert_allclose(
            [found.primal, found.gap], [expected.infeasibility, expected.gap], atol=1e-9
        )


@pytest.mark.parametrize("is_complex", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_optimum_of_clarabel_passes_without_its_dual(is_complex):
    X, y, delta, _ = sparse_problem(is_complex=is_complex)
    coef = oracles.clarabel(X, y, delta)
    assert jd.certificate(X, y, delta, coef).error < 2e-6
    assert jd.certificate(X, y, delta, 1.01 * coef).error > 5e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"dictionary": jd.Fourier(Q)},
        {"dictionary": jd.TotalVariation(Q)},
        {"positive": True, "one_sided": True, "column_norms": 2.0},
    ],
    ids=["complex", "edges", "positive"],
)
def test_it_is_the_error_of_a_solution(options):
    solution = jd.solve(X, y, delta, tol=1e-3, method=jd.POA(), **options)
    found = jd.certificate(X, y, delta, solution.coef, solution.dual, **options)
    assert_allclose(found.error, solution.error, rtol=1e-6)


def test_a_wrong_sign_counts_by_its_size():
    ys = X[:, 3] * 2
    best = jd.solve(X, ys, delta)
    for size in (1e-10, 1e-2):
        coef = best.coef.at[0].set(-size)
        found = jd.certificate(X, ys, delta, coef, best.dual, positive=True)
        assert_allclose(found.primal, size / best.coef[3], rtol=1e-3)


def test_a_coefficient_on_a_zero_column_is_not_free():
    blank = X * (np.arange(Q) > 0)
    best = jd.solve(blank, y, delta)
    found = jd.certificate(blank, y, delta, best.coef.at[0].set(1), best.dual)
    assert_allclose(found.gap, 1 / (1 + np.abs(best.coef).sum()))


def test_bad_points_and_bad_data():
    zero = np.zeros(Q)
    assert jd.certificate(X, y, delta, np.nan * zero, zero).error == np.inf
    assert jd.certificate(X, y, 100.0, zero[:, None], list(zero)).error == 0
    errors = jax.vmap(lambda d: jd.certificate(X, y, d, zero, zero).error)(np.array([100.0, -1]))
    assert errors[0] == 0 and np.isnan(errors[1])
    with pytest.raises(ValueError, match=r"dual has shape \(64,\).*32 entries"):
        jd.certificate(X, y, delta, zero, np.tile(zero, 2))
