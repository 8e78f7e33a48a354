"""`TotalVariation` and `Analysis` in `solve`: against Clarabel and central differences."""

import functools

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import jaxdantzig as jd
from experiments import oracles
from jaxdantzig import Analysis, TotalVariation
from tests.cases import normal

SHAPE, P, N, ROWS, DELTA = (5, 6), 30, 20, 7, 0.08
TV = TotalVariation(SHAPE)
BOX = np.pad(np.ones((3, 3)), [(1, 1), (1, 2)]).ravel() + 2


def problem(seed, is_complex=False):
    rng = np.random.default_rng(seed)
    X = normal(rng, (N, P), is_complex) / np.sqrt(N)
    return X, X @ (BOX + 3 * (np.arange(P) == 4)) + 0.05 * normal(rng, N, is_complex)


def assert_optimal(coef, M, y, delta, groups, rtol=1e-5):
    best = oracles.clarabel_of_groups(M, y, delta, groups)
    ours, theirs = (np.linalg.norm(groups @ np.asarray(c), axis=1).sum() for c in (coef, best))
    assert ours == pytest.approx(theirs, rel=rtol) and theirs > 1
    assert oracles.check(M, y, delta, coef).infeasibility < rtol


@pytest.mark.parametrize("shape", [(1,), (7,), (1, 4), (3, 4), (2, 3, 2)])
def test_the_differences_and_their_adjoint(shape):
    W, expected = TotalVariation(shape).W, np.vstack(oracles.differences(shape).swapaxes(0, 1))
    np.testing.assert_array_equal(W.apply(np.eye(W.shape[1])).T, expected)
    np.testing.assert_array_equal(W.apply_adjoint(np.eye(W.shape[0])), expected)


@pytest.mark.core
def test_a_batch_matches_clarabel_also_with_unseen_pixels_and_fails_lane_by_lane():
    Xs, ys = map(np.array, zip(*map(problem, range(6)), strict=True))
    Xs[1] = np.eye(P)[np.arange(P) % 3 > 0]
    Xs[2] *= np.geomspace(0.01, 1, P)
    ys[1], ys[3], ys[4], ys[5, 0] = Xs[1] @ BOX, 1e6 * ys[3], Xs[4] @ np.full(P, 5.0), np.nan
    deltas = DELTA * np.array([1, 1, 1, 1e6, 1, 1])
    found = jax.jit(jax.vmap(lambda *data: jd.solve(*data, dictionary=TV)))(Xs, ys, deltas)
    assert found.status.tolist() == [jd.Status.CONVERGED] * 5 + [jd.Status.INVALID_INPUT]
    for k, unit in enumerate([1, 1, 1, 1e6]):
        coef, y = found.coef[k] / unit, ys[k] / unit
        assert_optimal(coef, Xs[k], y, DELTA, oracles.differences(SHAPE))
    assert np.ptp(found.coef[4]) < 1e-9 and found.coef[4, 0] == pytest.approx(5, abs=0.1)

    # The dual is tau and then nu, and proves the optimum.
    tau, nu = np.split(np.asarray(found.dual[0]), [P])
    unit, W = Xs[0] / np.linalg.norm(Xs[0], axis=0), np.asarray(TV.W.to_dense())
    assert np.abs(Xs[0].T @ unit @ tau + nu @ W).max() < 3e-6
    assert np.linalg.norm(nu.reshape(2, P), axis=0).max() < 1 + 1e-9
    value = np.linalg.norm((W @ np.asarray(found.coef[0])).reshape(2, P), axis=0).sum()
    assert -ys[0] @ unit @ tau - DELTA * np.abs(tau).sum() == pytest.approx(value, rel=2e-6)


def mixture(init, X, y, delta, weights, W):
    B = jd.Dictionary(spikes=jd.Identity(P), cartoon=TV, other=Analysis(W))
    weights = {"spikes": 1.5, "cartoon": weights[1:], "other": weights[0]}
    options = {"weights": weights, "init": init, "tol": 1e-10, "max_steps": 10**6}
    solution = jd.solve(X, y, delta, dictionary=B, **options)
    return solution.coef, solution


@jax.jit
def mixture_and_tangent(init, values, tangents):
    return jax.jvp(functools.partial(mixture, init), values, tangents, has_aux=True)


@pytest.mark.slow
def test_a_complex_mixture_matches_clarabel_and_its_derivative_central_differences():
    rng = np.random.default_rng(0)
    W = normal(rng, (P + ROWS, P), True) / 2
    X, y = problem(0, True)
    y = y + 4 * X @ np.linalg.svd(W)[2][-1].conj()
    values = [X, y, np.float64(DELTA), rng.uniform(0.8, 1.2, P + 1), W]
    shapes = jax.eval_shape(mixture, None, *values)[1]
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    # Only this solve starts from zero, as it takes many steps.
    start = mixture_and_tangent(zeros, values, values)[2]
    for value in values:
        tangents = [normal(rng, v.shape, np.iscomplexobj(v)) * (v is value) for v in values]
        (ahead, *_), (coef, tangent, solution), (behind, *_) = (
            mixture_and_tangent(
                start, [v + h * t for v, t in zip(values, tangents, strict=True)], tangents
            )
            for h in (1e-5, 0, -1e-5)
        )
        difference = (ahead - behind) / 2e-5
        assert solution.converged and np.abs(difference).max() > 1e-2
        np.testing.assert_allclose(tangent, difference, atol=1e-3 * np.abs(difference).max())

    weights, differences = values[3], oracles.differences(SHAPE) * values[3][1:, None, None]
    first = block_diag(1.5 * np.eye(P), differences[:, 0], weights[0] * W)
    second = block_diag(0 * np.eye(P), differences[:, 1], 0 * W)
    assert_optimal(coef, np.tile(X, 3), y, DELTA, np.stack([first, second], 1))
    assert (np.abs(coef).reshape(3, P).max(1) > 0.1).all()


@pytest.mark.slow
def test_poa_a_start_a_path_and_single_precision():
    (X, y), groups = problem(1), oracles.differences(SHAPE)
    slow = jd.solve(X, y, DELTA, dictionary=TV, method=jd.POA(), tol=1e-4, max_steps=10**6)
    assert_optimal(slow.coef, X, y, DELTA, groups, 1e-3)
    assert jd.solve(X, y, DELTA, dictionary=TV, init=slow, tol=1.1e-4).steps == 0
    path = jd.path(np.float32(X), np.float32(y), [DELTA, 100], dictionary=TV)
    assert path.converged.all() and path.coef.dtype == np.float32 and not path.coef[1].any()
    assert_optimal(path.coef[0], X, y, DELTA, groups, 3e-3)


def test_positive_samples_keep_both_bounds():
    y = np.repeat([-0.1, 2.0, 1.0], 4)
    options = {"dictionary": TotalVariation(12), "positive": True, "one_sided": True}
    solution = jd.solve(None, y, 0.25, **options)
    assert solution.converged
    np.testing.assert_allclose(solution.coef, np.repeat([0.15, 1.75, 1.25], 4), atol=1e-5)
    with pytest.warns(jd.ConvergenceWarning, match="MAX_STEPS"):
        assert jd.solve(None, y, 0.05, **options).coef.min() == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": jd.ADM()}, "ADM cannot take a TotalVariation"),
        ({"gradient": "support"}, "needs a support"),
        ({"dictionary": 2 * TV}, "To scale its cost, use weights"),
        ({"dictionary": jd.Dictionary(part=TV.columns([0]))}, "must be the dictionary or one of"),
        ({"X": TV, "dictionary": None}, "It cannot be X"),
        ({"dictionary": Analysis(np.eye(P)), "weights": np.arange(P)}, "must be one number"),
        ({"dictionary": Analysis(np.ones((P, 4)))}, "atoms have 4 samples, but y has 30"),
        ({"dictionary": Analysis(np.full((2, P), np.nan))}, "dictionary .*NaN"),
        ({"init": jd.Solution(*[BOX] * 7)}, "this dictionary needs 90 entries"),
    ],
)
def test_errors_name_their_cause(change, message):
    with pytest.raises(ValueError, match=message):
        jd.solve(**{"X": None, "y": BOX, "delta": 0.1, "dictionary": TV, **change})
