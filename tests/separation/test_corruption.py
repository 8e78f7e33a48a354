"""Outliers and clipped measurements."""

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxdantzig as jd
from tests.cases import least_squares_on, normal

N, Q, SIGMA = 128, 256, 0.01


def problem(seed):
    rng = np.random.default_rng(seed)
    X, coef = normal(rng, (N, Q)) / np.sqrt(N), np.zeros(Q)
    coef[rng.choice(Q, 10, replace=False)] = 1.5 * rng.choice([-1, 1], 10)
    is_wrong = rng.permutation(N) < 6
    return X, X @ coef + SIGMA * normal(rng, N), coef, is_wrong


def error(parts, coef):
    return np.linalg.norm(parts.signal - coef) / np.linalg.norm(coef)


@pytest.mark.core
@pytest.mark.parametrize("seed", range(3))
def test_outliers_are_left_out_of_least_squares(seed):
    X, y, coef, is_wrong = problem(seed)
    parts = jd.separate(X, y + 3 * is_wrong, sigma=SIGMA, outliers=True)
    oracle = least_squares_on(X[~is_wrong], y[~is_wrong], coef != 0)
    assert parts.ok and error(parts, coef) < 0.02
    np.testing.assert_allclose(parts.coef, oracle, atol=1e-9)
    np.testing.assert_array_equal(parts.outliers != 0, is_wrong)
    whole = X @ parts.signal + parts.outliers + parts.residual
    np.testing.assert_allclose(whole, y + 3 * is_wrong, atol=1e-12)

    clean = jd.separate(X, y, sigma=SIGMA, outliers=True)
    assert not clean.outliers.any()
    np.testing.assert_allclose(clean.coef, least_squares_on(X, y, coef != 0), atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_through_unannounced_outliers_is_not_ok(seed):
    X, y, _, is_wrong = problem(seed)
    with pytest.warns(jd.ConvergenceWarning, match="outliers=True"):
        parts = jd.separate(X, y + 3 * is_wrong, sigma=SIGMA)
    assert not parts.ok and parts.outliers is None


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_one_sided", [False, True])
def test_clipping_gives_censored_least_squares(seed, is_one_sided):
    X, y, coef, _ = problem(seed)
    high = np.median(y if is_one_sided else abs(y))
    low = -np.inf if is_one_sided else -high
    clipped = y.clip(low, high)
    parts = jd.separate(X, clipped, sigma=SIGMA, clip=(None if is_one_sided else low, high))

    def residual(c):
        r = clipped - X[:, coef != 0] @ c
        return np.where(y >= high, r.clip(0), np.where(y <= low, r.clip(None, 0), r))

    oracle = scipy.optimize.least_squares(residual, coef[coef != 0], xtol=1e-14, gtol=1e-14)
    assert parts.ok and parts.outliers is None and error(parts, coef) < 0.03
    np.testing.assert_allclose(parts.coef[coef != 0], oracle.x, atol=1e-5)
    np.testing.assert_allclose(parts.residual, oracle.fun, atol=1e-5)


@pytest.mark.slow
def test_both_work_without_sigma_under_jit_vmap_and_grad():
    X, y, coef, is_wrong = problem(0)
    limit = np.quantile(abs(y), 0.8)
    wrong = np.where(is_wrong, -np.sign(y) * 0.9 * limit, y).clip(-limit, limit)
    probe, direction, h = *normal(np.random.default_rng(1), (2, Q)), 1e-7
    direction = np.where(abs(wrong) < limit, direction[:N], 0)

    def value(y):
        parts = jd.separate(X, y, outliers=True, clip=(-limit, limit))
        return parts.signal @ probe, parts

    ys = wrong + h * np.array([[0], [1], [-1]]) * direction
    (values, parts), slopes = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True)))(ys)
    assert parts.ok.all() and np.linalg.norm(parts.signal[0] - coef) < 0.02 * np.linalg.norm(coef)
    np.testing.assert_array_equal(parts.outliers[0] != 0, is_wrong)
    np.testing.assert_allclose(slopes[0] @ direction, (values[1] - values[2]) / (2 * h), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("B", [jd.Fourier(512), jd.Gabor(512, 128)])
def test_a_clipped_sound_is_restored_from_complex_atoms(B):
    t = np.arange(512)
    clean = np.sin(np.pi * t / 16) + 0.5 * np.sin(3 * np.pi * t / 32 + 1)
    y = (clean + SIGMA * normal(np.random.default_rng(0), 512)).clip(-0.9, 0.9)
    parts = jd.separate(None, y, B, sigma=SIGMA, clip=(-0.9, 0.9))
    assert parts.ok and error(parts, clean) < 0.2 * np.linalg.norm(y - clean) / np.linalg.norm(
        clean
    )


@pytest.mark.parametrize(
    ("y", "clip", "message"),
    [
        (np.ones(8), (1, -1), "low < high"),
        (np.ones(8), (np.nan, 1), "low < high"),
        (np.ones(8), 1.0, r"must be \(low, high\)"),
        (np.ones(8), (0, 1, 2), r"must be \(low, high\)"),
        (np.ones(8, complex), (0, 1), "no order"),
    ],
)
def test_limits_that_mean_nothing_are_refused(y, clip, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.separate(None, y, clip=clip)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_clean_compressible_signal_has_no_outliers_and_loses_little(seed):
    X, _, _, _ = problem(seed)
    rng = np.random.default_rng(seed)
    coef = rng.choice([-1, 1], Q) / np.arange(1, Q + 1)
    y = X @ coef + 1e-3 * normal(rng, N)
    plain, robust = (jd.separate(X, y, sigma=1e-3, outliers=flag) for flag in (False, True))
    assert robust.ok and not robust.outliers.any()
    assert error(robust, coef) < 1.1 * error(plain, coef)
