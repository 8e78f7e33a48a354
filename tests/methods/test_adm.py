import jax
import numpy as np
import pytest

import jaxdantzig as jd
from experiments import oracles

N, Q = 24, 60


def problem(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, Q)) * rng.uniform(0.5, 2, Q)
    return X, X[:, :4] @ rng.normal(scale=3, size=4) + 0.1 * rng.normal(size=N)


def adm(X, y, delta, **options):
    return jd.solve(X, y, delta, **{"method": jd.ADM(), "weights": np.ones(Q), **options})


@pytest.mark.parametrize("seed", range(6))
def test_it_finds_the_optimum_of_the_linear_program(seed):
    X, y = problem(seed)
    weights = np.random.default_rng(seed).uniform(0.5, 2, Q)
    weights[: seed % 3] = 0
    X[:, -1] = 0
    solution = adm(X, y, 1.0, weights=weights)
    optimum = oracles.highs(X, y, 1.0, weights)
    assert solution.converged
    assert oracles.check(X, y, 1.0, solution.coef, solution.dual, weights).error < 2e-6
    np.testing.assert_allclose(solution.coef, optimum, atol=1e-3)
    np.testing.assert_array_equal(solution.coef != 0, np.abs(optimum) > 1e-9)


def test_basis_pursuit_recovers_a_sparse_vector():
    X, _ = problem(0)
    solution = adm(X, X[:, 3] - 2 * X[:, 7], 0.0)
    assert solution.converged
    np.testing.assert_allclose(solution.coef, np.eye(Q)[3] - 2 * np.eye(Q)[7], atol=1e-8)


@pytest.mark.parametrize(("of_X", "of_y"), [(1, 1e-6), (1, 1e6), (1e3, 1)])
def test_the_answer_scales_with_the_data_in_as_many_steps(of_X, of_y):
    X, y = problem(1)
    plain, scaled = adm(X, y, 1.0), adm(of_X * X, of_y * y, of_y)
    np.testing.assert_allclose(scaled.coef * of_X / of_y, plain.coef, atol=1e-4)
    assert 0.5 < scaled.steps / plain.steps < 2


def test_a_zero_solution_takes_no_step():
    X, y = problem(0)
    for solution in adm(X, 0 * y, 0.0), adm(X, y, 1e3):
        assert solution.converged and solution.steps == 0 and not solution.coef.any()


@pytest.mark.parametrize("limit", [0, 1, 25])
def test_the_step_limit_is_kept_and_reported(limit):
    with pytest.warns(jd.ConvergenceWarning):
        solution = adm(*problem(0), 1.0, max_steps=limit)
    assert solution.status == jd.Status.MAX_STEPS
    assert solution.steps == limit


def test_its_own_stop_rule_is_never_convergence_and_a_bad_lane_stays_alone():
    X, y = (array.astype(np.float32) for array in problem(0))
    ys = np.stack([y, np.nan * y])
    solutions = jax.vmap(lambda y: jd.solve(X, y, 1.0, method=jd.ADM(eps=1e-2), tol=1e-5))(ys)
    assert solutions.coef.dtype == np.float32
    assert solutions.status.tolist() == [jd.Status.STOP_RULE, jd.Status.INVALID_INPUT]
    optimum = np.abs(oracles.highs(X, y, 1.0)).sum()
    assert np.abs(solutions.coef[0]).sum() == pytest.approx(optimum, rel=0.05)


def test_bad_input_is_refused():
    X, y = problem(0)
    with pytest.raises(ValueError, match="ADM is for real data"):
        adm(X, y + 1j, 1.0)
    with pytest.raises(ValueError, match="mu must be above 0"):
        jd.ADM(mu=0)
