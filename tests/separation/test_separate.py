"""`separate`: refits, components and the estimate of the noise."""

import jax
import numpy as np
import pytest
import scipy.stats

import jaxdantzig as jd
from experiments import oracles, setups
from tests.cases import least_squares_on, sparse_problem

P, SIGMA = 127, 0.05
TONES = jd.Dictionary(tones=jd.Fourier(P), spikes=jd.Identity(P))


def tones_and_spikes(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((64, P)) / 8
    tones = np.cos(2 * np.pi * 9 * np.arange(P) / P + rng.random())
    spikes = np.zeros(P)
    spikes[rng.choice(P, 4, replace=False)] = [2, -3, 2, 4]
    return X, X @ (tones + spikes) + SIGMA * rng.standard_normal(64), tones, spikes


def problem(seed=0, **options):
    return sparse_problem(seed, 48, 90, **{"atoms": 5} | options)


@pytest.mark.core
@pytest.mark.parametrize("seed", range(3))
def test_real_components_in_order_equal_to_the_oracles(seed):
    X, y, tones, spikes = tones_and_spikes(seed)
    parts = jd.separate(X, y, TONES, sigma=SIGMA)
    B = np.asarray(TONES.to_dense())
    oracle = least_squares_on(X @ B, y, np.r_[9, P - 9, P + np.flatnonzero(spikes)])
    np.testing.assert_allclose(parts.coef, oracle, atol=1e-9)
    assert list(parts.components) == ["tones", "spikes"]
    assert all(part.dtype == np.float64 for part in [*parts.components.values(), parts.signal])
    np.testing.assert_allclose(parts.components["tones"], tones, atol=0.05)
    np.testing.assert_allclose(parts.signal, B @ oracle, atol=1e-9)
    np.testing.assert_allclose(parts.delta, SIGMA * np.sqrt(2 * np.log(2 * P)))

    solution = parts.solution
    outside = oracles.check(X @ B, y, float(parts.delta), solution.coef, solution.dual).error
    np.testing.assert_allclose(solution.error, outside, rtol=1e-6)
    assert 1e-6 < solution.error <= 0.3
    assert (parts.ok, solution.converged, solution.status) == (True, False, jd.Status.ROUGH)
    assert "tones" in repr(parts)


def test_an_image_of_complex_samples_all_observed():
    B = jd.Dictionary(edges=jd.Haar((8, 16), levels=2), smooth=jd.DCT((8, 16)))
    coef = np.zeros(256, complex)
    coef[[100, 128 + 53]] = 2j, 1 - 3j
    parts = jd.separate(None, (B @ coef).reshape(8, 16), B, sigma=0.01)
    np.testing.assert_allclose(parts.coef, coef, atol=1e-9)
    expected = (B.blocks[0] @ coef[:128]).reshape(8, 16)
    np.testing.assert_allclose(parts.components["edges"], expected, atol=1e-9)


def test_without_a_refit_it_is_solve_and_the_papers_refit_is_as_printed():
    X, y, delta, _ = sparse_problem()
    solution = jd.solve(X, y, delta)
    plain = jd.separate(X, y, delta=delta, refit="none")
    assert plain.solution.converged
    np.testing.assert_allclose(plain.components["signal"], solution.coef, atol=1e-12)
    np.testing.assert_allclose(plain.sigma, SIGMA)
    paper = jd.separate(X, y, delta=delta, refit="paper")
    expected = least_squares_on(X.T @ X, X.T @ y, np.asarray(solution.coef != 0))
    np.testing.assert_allclose(paper.coef, expected, atol=1e-9)


def test_the_papers_refit_with_more_atoms_than_measurements_has_least_norm():
    X, y, _, _ = sparse_problem(is_complex=True)
    with pytest.warns(jd.ConvergenceWarning, match="hardly determine"):
        parts = jd.separate(X, y, delta=1e-3, refit="paper")
    support = np.asarray(parts.solution.coef != 0)
    assert support.sum() > len(y)
    norms = np.linalg.norm(X, axis=0)
    np.testing.assert_allclose(
        parts.coef, least_squares_on(X / norms, y, support) / norms, atol=1e-7
    )


@pytest.mark.parametrize("seed", range(5))
def test_every_atom_kept_is_significant_and_none_left_out_is(seed):
    X, y, delta, _ = problem(seed, atoms=8, sigma=0.3)
    X[:, 1::2] += X[:, ::2]
    coef = np.asarray(jd.separate(X, y, sigma=0.3, refit="prune").coef)
    kept = X[:, coef != 0]
    np.testing.assert_allclose(coef, least_squares_on(X, y, coef != 0), atol=1e-9)
    # The adaptive ridge shrinks correlated atoms together, which blurs their threshold.
    errors = np.sqrt(np.diag(np.linalg.inv(kept.T @ kept)))
    assert np.all(np.abs(coef[coef != 0]) >= 0.9 * delta * errors)
    assert np.max(np.abs((y - X @ coef) @ X) / np.linalg.norm(X, axis=0)) <= 1.1 * delta


def test_the_refit_at_the_edges():
    X, y, _, coef = problem()
    used, unused = np.flatnonzero(coef), np.flatnonzero(coef == 0)
    oracle = least_squares_on(X, y, used)
    X[:, unused[0]], X[:, unused[1]] = 0, X[:, used[0]]
    found = np.array(jd.separate(X, y, sigma=SIGMA).coef)
    found[used[0]], found[unused[1]] = found[used[0]] + found[unused[1]], 0
    np.testing.assert_allclose(found, oracle, atol=1e-9)

    X, y, _, coef = problem(sigma=0)
    np.testing.assert_array_equal(jd.separate(X, y, sigma=0).coef != 0, coef != 0)
    for nothing in (jd.separate(X, 0 * y, sigma=SIGMA), jd.separate(X, y, sigma=100)):
        assert nothing.solution.converged
        assert not nothing.signal.any()
    for scale in (1e-6, 1e6):
        scaled = jd.separate(1e3 * X, scale * y, sigma=scale * 1e-3)
        np.testing.assert_allclose(scaled.coef * 1e3 / scale, coef, atol=1e-9)


def test_a_free_atom_is_never_pruned():
    X, y, _, coef = problem()
    weights, free = np.ones(90), np.flatnonzero(coef == 0)[0]
    weights[free] = 0
    parts = jd.separate(X, y, sigma=SIGMA, weights=weights)
    support = np.r_[free, np.flatnonzero(coef)]
    np.testing.assert_allclose(parts.coef, least_squares_on(X, y, support), atol=1e-9)


@pytest.mark.core
def test_the_noise_level_is_estimated_under_vmap():
    X, y, _, coef = problem()
    rng = np.random.default_rng(1)
    noise = rng.standard_normal(48)
    roughly = rng.permutation(3 / np.arange(1, 91) ** 2)
    ys = [y, 1e-6 * y, X @ coef, noise, X @ roughly + SIGMA * noise, 0 * y, np.nan * y]
    parts = jax.jit(jax.vmap(lambda y: jd.separate(X, y)))(np.stack(ys))
    np.testing.assert_array_equal(parts.ok, [True] * 6 + [False])

    oracle = least_squares_on(X, y, coef != 0)
    level = np.linalg.norm(y - X @ oracle) / np.sqrt(48 - 5)
    np.testing.assert_allclose(parts.coef[:2], [oracle, 1e-6 * oracle], atol=1e-9)
    np.testing.assert_allclose(parts.sigma[:2], [level, 1e-6 * level])
    np.testing.assert_allclose(parts.coef[2], coef, atol=1e-9)
    assert parts.sigma[2] < 1e-9
    assert not parts.coef[3].any()
    np.testing.assert_allclose(parts.sigma[3], np.sqrt(np.mean(noise**2)))
    assert 0.7 * SIGMA < parts.sigma[4] < 2 * SIGMA
    assert np.linalg.norm(parts.coef[4] - roughly) < 0.15 * np.linalg.norm(roughly)
    assert parts.sigma[5] == 0
    assert not parts.coef[5].any()
    assert np.isnan(parts.sigma[6])


@pytest.mark.parametrize("seed", [46, 54, 75, 82, 92, 117])
def test_signals_near_the_limit_of_recovery_need_no_sigma(seed):
    """In some draws the selector misses atoms, and in others peaks of the noise look like atoms."""
    draw = setups.experiment2(jax.random.key(seed), 1, 0.01)
    parts = jd.separate(draw.X, draw.y, draw.dictionary)
    M = np.asarray(draw.X @ draw.dictionary.to_dense())
    oracle = least_squares_on(M, np.asarray(draw.y), np.flatnonzero(draw.coef))
    np.testing.assert_allclose(parts.coef, oracle, atol=1e-9)
    dof = len(M) - np.count_nonzero(oracle)
    np.testing.assert_allclose(parts.sigma, np.linalg.norm(draw.y - M @ oracle) / dof**0.5)
    # The 99.9% interval of such an estimate, around the true sigma.
    low, high = 0.01 * np.sqrt(scipy.stats.chi2.interval(0.999, dof)) / dof**0.5
    assert low < parts.sigma < high


@pytest.mark.parametrize(("p", "accuracy"), [(2**12, 1e-9), (2**14, 1e-2 * SIGMA)])
@pytest.mark.slow
def test_a_long_sparse_signal_gets_least_squares_and_a_feasible_solution(p, accuracy):
    rng, X = np.random.default_rng(0), jd.RandomDCT(jax.random.key(0), p // 8, p)
    support = np.sort(rng.choice(p, 30, replace=False))
    M = np.asarray(X @ (np.arange(p)[:, None] == support).astype(float))
    y = M @ (1 + rng.random(30)) + SIGMA * rng.standard_normal(p // 8)
    parts = jd.separate(X, y, sigma=SIGMA)
    np.testing.assert_array_equal(np.flatnonzero(parts.coef), support)
    np.testing.assert_allclose(parts.coef[support], np.linalg.lstsq(M, y)[0], atol=accuracy, rtol=0)
    solution = parts.solution
    correlations = X.H @ (y - X @ solution.coef) / solution.column_norms
    assert np.abs(correlations).max() <= (1 + solution.error) * parts.delta
    assert parts.ok and solution.error < 0.5
