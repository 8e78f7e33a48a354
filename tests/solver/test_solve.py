"""`solve`: what it returns, and its defined results at the edges."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental import sparse

import jaxdantzig as jd
from experiments import oracles
from tests.cases import N, Q, assert_optimal, sparse_problem

both_kinds = pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])


@pytest.mark.core
@both_kinds
@pytest.mark.parametrize("seed", range(4))
def test_the_answer_is_optimal_and_its_certificate_true(seed, is_complex):
    X, y, delta, _ = sparse_problem(seed, is_complex=is_complex)
    solution = jd.solve(X, y, delta)
    assert_optimal(solution, X, y, delta)
    assert oracles.check(X, y, delta, solution.coef, solution.dual).error < 1e-9
    assert solution.status == jd.Status.CONVERGED
    np.testing.assert_allclose(solution.column_norms, np.linalg.norm(X, axis=0))
    sizes = np.abs(solution.coef)
    assert np.all((sizes == 0) | (sizes > 1e-6))
    assert 0 < np.count_nonzero(sizes) < N


@both_kinds
def test_too_few_steps_give_the_best_point_and_say_so(is_complex):
    X, y, delta, _ = sparse_problem(is_complex=is_complex)
    with pytest.warns(jd.ConvergenceWarning, match="max_steps"):
        solution = jd.solve(X, y, delta, max_steps=2)
    assert (solution.status, solution.converged) == (jd.Status.MAX_STEPS, False)
    assert solution.steps <= 2
    outside = oracles.check(X, y, delta, solution.coef, solution.dual).error
    np.testing.assert_allclose(solution.error, outside, rtol=1e-6)
    assert solution.error <= jd.delta_max(X, y) / delta - 1 + 1e-9


@both_kinds
def test_a_tolerance_beyond_the_dtype_stops_early_with_the_optimum(is_complex):
    X, y, delta, _ = sparse_problem(is_complex=is_complex)
    with pytest.warns(jd.ConvergenceWarning, match="float64"):
        solution = jd.solve(X, y, delta, tol=1e-20)
    assert (solution.status, solution.converged) == (jd.Status.PRECISION_LIMIT, False)
    assert solution.steps < 200
    np.testing.assert_allclose(solution.coef, jd.solve(X, y, delta).coef, atol=1e-9)


def _read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "dress",
    [
        lambda X, y: (X, y[:, None]),
        lambda X, y: (X, y[None]),
        lambda X, y: (X.tolist(), y.tolist()),
        lambda X, y: (pd.DataFrame(X), pd.Series(y)),
        lambda X, y: (np.matrix(X), np.matrix(y).T),
        lambda X, y: (np.asfortranarray(X), y[::-1].copy()[::-1]),
        lambda X, y: (X.astype(">f8"), y.astype(">f8")),
        lambda X, y: (_read_only(X), _read_only(y)),
        lambda X, y: (np.ma.masked_array(X), np.ma.masked_array(y)),
        lambda X, y: (X + 0j, y + 0j),
    ],
)
def test_other_forms_of_the_same_data(dress):
    X, y, delta, _ = sparse_problem()
    dressed = jd.solve(*dress(X, y), np.array([[delta]]))
    np.testing.assert_allclose(dressed.coef, jd.solve(X, y, delta).coef, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.int16, np.uint8, bool])
def test_integers_do_not_overflow(dtype):
    rng = np.random.default_rng(0)
    top = 1 if dtype is bool else np.iinfo(dtype).max
    X = rng.integers(0, top + 1, (N, Q)).astype(dtype)
    y = rng.integers(-32768, 32767, N).astype(np.int16)
    assert_optimal(jd.solve(X, y, 2000), X.astype(float), y.astype(float), 2000)


@pytest.mark.slow
def test_sparse_matrices():
    X, y, delta, _ = sparse_problem()
    X[np.abs(X) < 0.2] = 0
    for matrix in (scipy.sparse.csr_matrix(X), sparse.BCOO.fromdense(X)):
        assert_optimal(jd.solve(matrix, y, delta), X, y, delta)


@both_kinds
@pytest.mark.parametrize(("of_y", "of_X"), [(1e-6, 1), (1e6, 1), (1, 1e3)])
def test_the_answer_scales_with_the_data(of_y, of_X, is_complex):
    X, y, delta, _ = sparse_problem(1, is_complex=is_complex)
    plain, scaled = jd.solve(X, y, delta), jd.solve(of_X * X, of_y * y, of_y * delta)
    np.testing.assert_allclose(scaled.coef * of_X / of_y, plain.coef, atol=1e-8)
    assert abs(scaled.steps - plain.steps) <= 2


@both_kinds
def test_zero_and_repeated_columns(is_complex):
    X, y, delta, coef = sparse_problem(is_complex=is_complex)
    used, unused = np.flatnonzero(coef), np.flatnonzero(coef == 0)
    X[:, unused[0]], X[:, unused[1]] = 0, X[:, used[0]]
    solution = jd.solve(X, y, delta)
    assert_optimal(solution, X, y, delta)
    assert solution.coef[unused[0]] == 0


@both_kinds
def test_nothing_to_explain_gives_zeros(is_complex):
    X, y, _, _ = sparse_problem(is_complex=is_complex)
    top = float(jd.delta_max(X, y))
    np.testing.assert_allclose(top, np.max(np.abs(y.conj() @ X) / np.linalg.norm(X, axis=0)))
    for arguments in [(X, 0 * y, 0.1), (X, 0 * y, 0), (X, y, top), (X, y, 9 * top), (0 * X, y, 0)]:
        solution = jd.solve(*arguments)
        assert solution.converged
        assert not solution.coef.any()
        assert not solution.dual.any()


@both_kinds
def test_delta_zero_is_basis_pursuit(is_complex):
    X, y, _, coef = sparse_problem(sigma=0, is_complex=is_complex)
    solution = jd.solve(X, y, 0)
    assert solution.converged
    np.testing.assert_allclose(solution.coef, coef, atol=1e-9)
    np.testing.assert_array_equal(solution.coef != 0, coef != 0)
    X, y, _, _ = sparse_problem(is_complex=is_complex)
    assert_optimal(jd.solve(X, y, 0), X, y, 0)


@pytest.mark.parametrize("shape", [(12, 5), (1, 5), (7, 1)])
def test_tall_and_thin_shapes(shape):
    X, y, _, _ = sparse_problem(0, *shape, atoms=1)
    assert_optimal(jd.solve(X, y, 0.05), X, y, 0.05)
    if shape[0] > shape[1]:
        np.testing.assert_allclose(jd.solve(X, y, 0).coef, np.linalg.lstsq(X, y)[0], atol=1e-10)


@both_kinds
@pytest.mark.parametrize("free", [0, 3, Q])
def test_weights_and_free_atoms(free, is_complex):
    X, y, delta, _ = sparse_problem(2, is_complex=is_complex)
    weights = np.random.default_rng(0).uniform(0.5, 2, Q)
    weights[:free] = 0
    assert_optimal(jd.solve(X, y, delta, weights=weights), X, y, delta, weights)


def test_column_norms_replace_D():
    X, y, _, _ = sparse_problem()
    X *= np.geomspace(1e2, 1e4, Q)
    solution = jd.solve(X, y, 20, column_norms=np.ones(Q))
    rows = np.block([[X.T @ X, -X.T @ X], [-X.T @ X, X.T @ X]])
    best = scipy.optimize.linprog(np.ones(2 * Q), rows / 1e6, 20 + np.r_[y @ X, -y @ X])
    assert solution.converged
    np.testing.assert_allclose(np.abs(solution.coef).sum(), best.fun / 1e6, rtol=1e-6)
    np.testing.assert_array_equal(solution.column_norms, 1)


@pytest.mark.core
def test_init_saves_steps_and_cannot_mislead():
    X, y, delta, _ = sparse_problem(0, 60, 400, atoms=10)
    nothing = jd.Solution(*(np.zeros(400) if i < 2 else None for i in range(7)))
    cold = jd.solve(X, y, delta, init=nothing)
    assert_optimal(cold, X, y, delta)
    assert jd.solve(X, y, delta, init=cold).steps == 0
    assert jd.solve(X, y, 0.95 * delta, init=cold).steps < cold.steps / 3
    for coef in (np.full(400, np.nan), np.random.default_rng(0).normal(size=400)):
        misled = jd.solve(X, y, delta, init=dataclasses.replace(cold, coef=coef))
        np.testing.assert_allclose(misled.coef, cold.coef, atol=1e-9)


@pytest.mark.core
@both_kinds
def test_float32_stays_float32(is_complex):
    X, y, delta, _ = sparse_problem(is_complex=is_complex)
    single = np.complex64 if is_complex else np.float32
    solution = jd.solve(X.astype(single), y.astype(single), np.float64(delta))
    assert solution.converged
    assert (solution.coef.dtype, solution.error.dtype) == (single, np.float32)
    np.testing.assert_allclose(solution.coef, jd.solve(X, y, delta).coef, atol=2e-3)


def test_a_result_prints_briefly_and_pickles():
    X, y, delta, _ = sparse_problem()
    solution = jd.solve(X, y, delta)
    assert "CONVERGED" in repr(solution)
    assert f"{np.count_nonzero(solution.coef)} of {Q}" in repr(solution)
    assert "2 CONVERGED" in repr(jax.tree.map(lambda v: jnp.stack([v, v]), solution))
    assert f"({Q},)" in repr(jax.tree.map(np.shape, solution))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solution)).coef, solution.coef)
    assert all(status.advice for status in jd.Status)
