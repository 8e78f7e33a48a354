"""POA against a NumPy transcription of the paper."""

import jax
import numpy as np
import pytest

import jaxdantzig as jd
from experiments import oracles
from jaxdantzig.methods.spectral_norm import spectral_norm
from jaxdantzig.operators import as_operator
from tests.cases import Q, assert_optimal, normal, sparse_problem

both_kinds = pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
NEVER = {"eps": 0.0, "eta": 10**6}


def paper_matrices(X, y):
    scaled = (X / np.linalg.norm(X, axis=0)).conj().T
    return scaled @ X, scaled @ y


def paper_iterates(A, gamma, delta, alpha, lam):
    """Algorithm 1, with `min` in the projection. Yields c and tau."""

    def unit(v):
        return v / np.where(v == 0, 1, np.abs(v))

    c = tau = previous = np.zeros_like(gamma)
    while True:
        v = c - lam / alpha * A.conj().T @ (2 * tau - previous)
        c = np.maximum(np.abs(v) - 1 / alpha, 0) * unit(v)
        u = A @ c + tau
        projected = gamma + np.minimum(np.abs(u - gamma), delta) * unit(u - gamma)
        previous, tau = tau, u - projected
        yield c, tau


def iterates_of_solve(X, y, delta, alpha):
    A, gamma = paper_matrices(X, y)
    lam = 0.999 * alpha / (np.linalg.norm(A, 2) ** 2 / 0.95)
    return A, gamma, lam, paper_iterates(A, gamma, delta, alpha, lam)


@both_kinds
def test_the_step_is_the_papers(is_complex):
    X, y, delta, _ = sparse_problem(is_complex=is_complex)
    A, gamma, lam, expected = iterates_of_solve(X, y, delta, 3.0)
    step = jax.jit(lambda state: jd.poa_step(state, A, gamma, delta, alpha=3.0, lam=lam))
    state = jd.POAState(*np.zeros((3, Q), A.dtype))
    for _, (c, tau) in zip(range(100), expected, strict=False):
        state = step(state)
        np.testing.assert_allclose(state.c, c, atol=1e-11)
        np.testing.assert_allclose(state.tau, tau, atol=1e-11)
    assert c.any()


@pytest.mark.core
@both_kinds
def test_solve_runs_those_iterates_and_both_stop_rules(is_complex):
    X, y, delta, _ = sparse_problem(is_complex=is_complex)
    A, gamma, lam, iterates = iterates_of_solve(X, y, delta, 3.0)
    cs, taus = map(np.array, zip(*(next(iterates) for _ in range(400)), strict=True))

    def run(max_steps=400, **rules):
        return jd.solve(X, y, delta, method=jd.POA(3.0, **NEVER | rules), max_steps=max_steps)

    with pytest.warns(jd.ConvergenceWarning):
        capped = run(45)
    np.testing.assert_allclose(capped.coef, cs[44], atol=1e-9)
    np.testing.assert_allclose(capped.dual, lam * taus[44], atol=1e-9)
    np.testing.assert_allclose(
        capped.error, oracles.check(X, y, delta, cs[44], lam * taus[44]).error
    )

    measure = np.abs(cs @ A.T - gamma).max(1) / np.maximum(np.linalg.norm(cs, axis=1), 1)
    same = ((cs[1:] != 0) == (cs[:-1] != 0)).all(1) & cs[1:].any(1)
    stationary = np.flatnonzero(np.convolve(same, np.ones(6), "valid") == 6)[0] + 6
    for rule, index in [({"eps": 0.1}, np.argmax(measure <= 0.1)), ({"eta": 6}, stationary)]:
        stopped = run(**rule)
        assert (stopped.status, stopped.converged) == (jd.Status.STOP_RULE, False)
        assert stopped.steps == index + 1
        np.testing.assert_allclose(stopped.coef, cs[index], atol=1e-9)


def test_the_empty_support_does_not_count_as_stationary():
    X, y, delta, _ = sparse_problem()
    assert jd.solve(1e-2 * X, 1e-3 * y, 1e-3 * delta, method=jd.POA(3.0, 0.0, 2)).coef.any()


@both_kinds
@pytest.mark.slow
def test_the_default_alpha_converges_at_any_scale(is_complex):
    X, y, delta, _ = sparse_problem(is_complex=is_complex)
    plain = jd.solve(X, y, delta, method=jd.POA())
    assert_optimal(plain, X, y, delta)
    scaled = jd.solve(1e3 * X, 1e-6 * y, 1e-6 * delta, method=jd.POA())
    np.testing.assert_allclose(1e9 * scaled.coef, plain.coef, atol=1e-6)
    assert abs(scaled.steps - plain.steps) <= 32
    assert jd.solve(X, 0 * y, delta, method=jd.POA()).converged


def test_the_history_follows_the_iterates():
    X, y, delta, _ = sparse_problem()
    _, _, lam, iterates = iterates_of_solve(X, y, delta, 3.0)
    history = jd.poa_history(X, y, delta, steps=40, method=jd.POA(3.0))
    for error, objective, size, (c, tau) in zip(*map(np.asarray, history), iterates, strict=False):
        assert size == np.count_nonzero(c)
        np.testing.assert_allclose(objective, np.abs(c).sum(), atol=1e-9)
        if c.any():
            np.testing.assert_allclose(error, oracles.check(X, y, delta, c, lam * tau).error)
    assert history.error.shape == (40,)


@pytest.mark.parametrize("spectrum", ["crowded", "one", "zero"])
def test_the_norm_estimate_comes_from_above(spectrum):
    rng = np.random.default_rng(0)
    values = {"crowded": np.linspace(0, 1, 300), "one": np.eye(300)[0], "zero": np.zeros(300)}
    left, right = (np.linalg.qr(normal(rng, (300, 300)))[0] for _ in range(2))
    A = 7 * left * values[spectrum][None] @ right
    estimate = jax.jit(spectral_norm)(as_operator(A, "A"), np.zeros(300))
    assert np.linalg.norm(A, 2) <= estimate <= 1.027 * np.linalg.norm(A, 2)
