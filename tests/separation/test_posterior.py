"""The ways to a Gaussian posterior, each against its formula, and the choice among them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import jaxdantzig as jd
from jaxdantzig.operators import Dense
from jaxdantzig.problem.design import Design
from jaxdantzig.separation.refit import posterior, schedule
from jaxdantzig.solver.staging import target_for
from jaxdantzig.support.signs import signs
from tests.cases import normal

NOISE = 0.3


def design_of(X, B, dtype=float, norms=None):
    return Design.build(X, B, norms, dtype, target_for("cpu"))


def expected(A, y, centre, variance):
    """By Householder's QR in SciPy, which keeps its digits however the variances differ."""
    n, deviations = len(y), np.sqrt(variance)
    K = np.vstack([NOISE**0.5 * np.eye(n), deviations[:, None] * A.conj().T])
    Q, R = scipy.linalg.qr(K, mode="economic")
    both, leverage = Q @ np.linalg.solve(R.conj().T, y - A @ centre), np.sum(abs(Q) ** 2, 1)
    mean = centre + deviations * both[n:]
    rss = NOISE * np.sum(abs(both[:n]) ** 2)
    return mean, both[n:] / deviations, leverage[n:] / variance, rss, leverage[:n].sum()


@pytest.mark.core
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shape", [(1, 3), (29, 131), (40, 9)])
def test_factorised_moments_hold_from_faint_signals_to_loud_ones(shape, is_complex):
    rng = np.random.default_rng(0)
    A = normal(rng, shape, is_complex)
    A /= np.linalg.norm(A, axis=0)
    design = design_of(Dense(jnp.asarray(A)), jd.Identity(shape[1]), A.dtype)
    moments = jax.jit(lambda y, p: posterior.Factorised.build(design, y).moments(p, y, 0, False))
    for loudest in (1e-3, 1e3, 1e10, 1e18):
        variance, centre = rng.uniform(0.1, 1, shape[1]), normal(rng, shape[1], is_complex)
        variance[:2] *= loudest
        y = A @ (np.sqrt(variance) * rng.standard_normal(shape[1])) + rng.standard_normal(shape[0])
        found = moments(y, posterior.Gaussians(centre, variance, NOISE))
        for ours, theirs in zip(found, expected(A, y, centre, variance), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("B", [jd.Wavelet(32, "db2", 3), jd.Fourier(32)], ids=repr)
def test_a_basis_has_its_moments_in_closed_form(B):
    rng, M = np.random.default_rng(0), np.asarray(B.to_dense())
    norms, variance = rng.uniform(0.5, 2, (2, 32))
    y, centre = normal(rng, (2, 32), B.is_complex)
    solver = posterior.of_design(design_of(jd.Identity(32), B, M.dtype, jnp.asarray(norms)), y)
    assert isinstance(solver, posterior.Diagonal)
    found = solver.moments(posterior.Gaussians(centre, variance, NOISE), y, 0, False)
    for ours, theirs in zip(found, expected(M / norms, y, centre, variance), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("is_complex", [False, True])
def test_draws_have_the_posterior_variances_beside_a_flat_prior(is_complex):
    rng = np.random.default_rng(0)
    A = normal(rng, (12, 20), is_complex)
    A /= np.linalg.norm(A, axis=0)
    variance = np.r_[1e23, 1e23, rng.uniform(0.1, 1, 18)]
    solver = posterior.of_design(
        design_of(Dense(jnp.asarray(A)), jd.Identity(20), A.dtype), A[:, 0]
    )
    draws = jax.vmap(solver.sampler(posterior.Gaussians(0 * A[0], variance, NOISE)))(
        np.arange(8000)
    )
    covariance = np.linalg.inv(A.conj().T @ A / NOISE + np.diag(1 / variance))
    np.testing.assert_allclose(np.mean(abs(draws) ** 2, 0), np.diag(covariance).real, rtol=0.08)


def test_signs_are_uncorrelated_along_a_draw_and_between_draws():
    draws = np.asarray(jax.vmap(lambda k: signs(k, jnp.zeros(256, complex)))(np.arange(256)))
    draws = np.vstack([draws.real, draws.imag]) * 2**0.5
    # The edge of Marchenko and Pastur's law, which any pattern would cross.
    assert np.linalg.norm(draws, 2) < 1.05 * (512**0.5 + 256**0.5)
    np.testing.assert_allclose(np.abs(draws), 1)


@pytest.mark.parametrize(
    ("n", "correlation", "is_exact"), [(100, 0, 1), (120, 0, 0), (120, 0.9, 1)]
)
def test_only_small_or_coherent_matrices_are_factorised_in_every_round(n, correlation, is_exact):
    X = scipy.signal.lfilter([1], [1, -correlation], normal(np.random.default_rng(0), (n, 4 * n)))
    design = design_of(Dense(jnp.asarray(X)), jd.Identity(4 * n))
    assert schedule.schedule(design, X[:, 0], jnp.ones(4 * n), True).is_exact == is_exact


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The result is not ok")
def test_conjugate_gradients_recover_signals_near_the_limit_too():
    """l1 recovers half of all draws at 65 atoms."""
    recovered = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X, truth = normal(rng, (240, 960)) / 240**0.5, np.r_[normal(rng, 96), np.zeros(864)]
        coef = jd.separate(X, X @ truth + 0.01 * normal(rng, 240), sigma=0.01).coef
        recovered += np.linalg.norm(coef - truth) < 0.05 * np.linalg.norm(truth)
    assert recovered >= 5


@pytest.mark.parametrize("B", [jd.Wavelet(32, "db2", 3), jd.Fourier(32)], ids=repr)
def test_the_soft_threshold_of_a_basis_is_what_the_solver_finds_for_its_matrix(B):
    rng = np.random.default_rng(0)
    y, (weights, norms) = normal(rng, 32), rng.uniform(0.5, 2, (2, 32))
    options = {
        "weights": weights * (np.arange(32) > 0),
        "column_norms": norms * (np.arange(32) < 31),
    }
    ours, theirs = (jd.solve(None, y, 0.4, dictionary=A, **options) for A in (B, B.to_dense()))
    assert ours.converged and ours.steps == 1
    assert (
        jd.certificate(None, y, 0.4, ours.coef, ours.dual, dictionary=B.to_dense(), **options).error
        < 1e-9
    )
    # The program leaves a coefficient of weight 0 open.
    np.testing.assert_allclose(ours.coef[1:], theirs.coef[1:], atol=1e-5)
