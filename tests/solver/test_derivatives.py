"""Derivatives against central differences, and their behaviour at the edges."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdantzig as jd
from jaxdantzig.operators import Dense
from jaxdantzig.problem.design import Design
from jaxdantzig.solver.derivatives.least_squares import differentiable_fit
from tests.cases import N, Q, equations, normal, sparse_problem

both_kinds = pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])


def arguments(is_complex, seed=0):
    """X, y, delta, weights, and the array in a dictionary."""
    X, y, delta, _ = sparse_problem(seed, is_complex=is_complex)
    rng = np.random.default_rng(seed)
    extra = normal(rng, (Q, 4), is_complex) / np.sqrt(Q)
    y = y + X @ extra[:, 0] * 2
    return [X, y, np.float64(delta), rng.uniform(0.8, 1.2, Q + 4), extra]


def dictionary(extra):
    return jd.Dictionary(spikes=jd.Identity(Q), learned=extra)


def through_solve(X, y, delta, weights, extra):
    solution = jd.solve(X, y, delta, dictionary=dictionary(extra), weights=weights)
    return jnp.concatenate([solution.coef, solution.dual, solution.column_norms])


def through_separate(X, y, delta, weights, extra):
    parts = jd.separate(X, y, dictionary(extra), delta=delta, weights=weights)
    return jnp.concatenate([parts.coef, parts.components["learned"]])


def through_the_papers_refit(X, y, delta, weights, extra):
    return jd.separate(X, y, dictionary(extra), delta=delta, weights=weights, refit="paper").coef


def through_the_noise_estimate(X, y, delta, weights, extra):
    parts = jd.separate(X, y, dictionary(extra))
    return jnp.append(parts.coef, parts.sigma)


@functools.cache
def with_derivatives(function):
    """The value, a tangent, and the gradient of a real projection, from one compiled solve."""

    @jax.jit
    def run(values, tangents, scale):
        value, linear = jax.linearize(function, *values)
        probe = scale * jnp.cos(jnp.arange(len(value), dtype=scale.dtype))
        probe = probe * (1 - 2j) if jnp.iscomplexobj(value) else probe
        return value, linear(*tangents), jax.linear_transpose(linear, *values)(probe), probe

    return run


@pytest.mark.parametrize(
    ("function", "is_complex"),
    [
        pytest.param(through_solve, False, marks=pytest.mark.core),
        (through_solve, True),
        (through_separate, False),
        pytest.param(through_separate, True, marks=pytest.mark.core),
        (through_the_papers_refit, False),
        (through_the_noise_estimate, False),
    ],
)
def test_both_modes_match_central_differences_in_every_argument(function, is_complex):
    values, rng, run = arguments(is_complex), np.random.default_rng(1), with_derivatives(function)
    zeros, one = [np.zeros_like(v) for v in values], np.float64(1)
    for index, value in enumerate(values):
        direction = np.asarray(normal(rng, value.shape, np.iscomplexobj(value)))
        tangents = [direction if i == index else zero for i, zero in enumerate(zeros)]
        ahead, behind = (
            run([np.asarray(v + h * t) for v, t in zip(values, tangents, strict=True)], zeros, one)[
                0
            ]
            for h in (1e-6, -1e-6)
        )
        difference = np.asarray(ahead - behind) / 2e-6
        _, tangent, gradients, probe = run([np.asarray(v) for v in values], tangents, one)
        np.testing.assert_allclose(tangent, difference, atol=1e-5)
        projected = np.sum(np.asarray(gradients[index]) * direction).real
        np.testing.assert_allclose(projected, np.sum(probe * difference).real, atol=1e-5)
        if function is through_solve or index in (0, 1, 4):
            assert np.abs(difference).max() > 1e-2


@both_kinds
@pytest.mark.parametrize("edge", ["zero solution", "zero y", "zero column", "twins", "noiseless"])
@pytest.mark.parametrize("function", [through_solve, through_separate])
def test_degenerate_problems_have_finite_derivatives(function, edge, is_complex):
    X, y, delta, weights, extra = arguments(is_complex)
    if edge == "zero solution":
        delta = np.float64(100)
    elif edge == "zero y":
        y = 0 * y
    elif edge == "zero column":
        X[:, 0], extra[:, 1] = 0, 0
    elif edge == "twins":
        extra[:, 1], weights[:] = extra[:, 0], 1
    else:
        y, delta = X[:, 3] - X[:, 7], np.float64(0)
    values = [np.asarray(v) for v in (X, y, delta, weights, extra)]
    tangents = [np.asarray(np.cos(np.arange(v.size)).reshape(v.shape), v.dtype) for v in values]
    _, tangent, gradients, _ = with_derivatives(function)(values, tangents, np.float64(1))
    assert all(np.isfinite(leaf).all() for leaf in (tangent, *gradients))
    assert np.abs(tangent[: Q + 4]).max() < 1e4
    if edge == "zero solution":
        assert not tangent[: Q + 4].any()


@pytest.mark.parametrize("function", [through_solve, through_separate])
@pytest.mark.slow
def test_a_scaled_loss_scales_its_gradient_in_float32(function):
    values = [np.asarray(v, np.float32) for v in arguments(False)]
    run = with_derivatives(function)
    plain, tiny, zero = (run(values, values, np.float32(s))[2] for s in (1, 1e-13, 0))
    doubles = [np.asarray(v, float) for v in values]
    exact = run(doubles, doubles, np.float64(1))[2]
    for g, g_tiny, g_zero, g_exact in zip(plain, tiny, zero, exact, strict=True):
        assert g.dtype == np.float32
        np.testing.assert_allclose(g, g_exact, atol=2e-3 * np.abs(g_exact).max())
        np.testing.assert_allclose(g_tiny * 1e13, g, atol=1e-4 * np.abs(g).max())
        assert not g_zero.any()


def test_the_slope_in_delta_is_exactly_zero_off_the_support():
    X, y, _, coef = sparse_problem(0, 100, 1000, atoms=4, sigma=0.01)
    run = jax.jit(jax.jacfwd(lambda d: (jd.solve(X, y, d).coef,) * 2, has_aux=True))
    slope, solution = run(0.1)
    assert np.all((solution != 0)[coef != 0])
    assert not slope[solution == 0].any()
    np.testing.assert_allclose(slope, (run(0.1 + 1e-6)[1] - run(0.1 - 1e-6)[1]) / 2e-6, atol=1e-5)


@pytest.mark.slow
def test_nested_transformations_and_second_derivatives():
    X, y, delta, _ = sparse_problem()
    ys = np.stack([y, sparse_problem(1)[1]])

    def total(scale):
        design = X * (1 + scale * np.cos(np.arange(N)))[:, None]
        coef = jax.vmap(jax.jit(lambda y: jd.solve(design, y, delta).coef))(ys)
        return jnp.sum(coef**3)

    def slope(scale):
        value, gradient = jax.value_and_grad(total)(scale)
        return gradient, (value, gradient)

    curvatures, (values, slopes) = jax.vmap(jax.jacrev(slope, has_aux=True))(
        np.array([-1e-6, 0, 1e-6])
    )
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, rtol=1e-5)
    np.testing.assert_allclose(curvatures[1], (slopes[2] - slopes[0]) / 2e-6, rtol=1e-5)


def test_a_call_without_a_derivative_holds_none_of_its_work():
    X, y, delta, _ = sparse_problem()

    def loss(y):
        # The JAX engine's simplex method has factorisations of its own.
        return jd.solve(X, y, delta, method=jd.POA()).coef.sum()

    def names(function):
        return {e.primitive.name for e in equations(jax.make_jaxpr(function)(y))}

    assert {"lu", "custom_linear_solve"} <= names(jax.grad(loss)) - names(loss)


@pytest.mark.slow
def test_the_gradient_on_the_support_is_that_of_its_normal_equations():
    X, y, delta, _ = sparse_problem(is_complex=True)
    coef = np.asarray(jd.solve(X, y, delta).coef)
    S = coef != 0
    shares = (X[:, S] / np.linalg.norm(X[:, S], axis=0)).conj().T @ (y - X @ coef) / delta

    def held(X, y, delta):
        M = X[:, S]
        right = M.conj().T @ y - delta * shares * jnp.linalg.norm(M, axis=0)
        return jnp.zeros_like(coef).at[S].set(jnp.linalg.solve(M.conj().T @ M, right))

    def ours(X, y, delta):
        return jd.solve(X, y, delta, gradient="support").coef

    rng, values = np.random.default_rng(1), [X, y, np.float64(delta)]
    tangents = [normal(rng, X.shape, True), normal(rng, N, True), np.float64(1)]
    found, expected = (with_derivatives(f)(values, tangents, 1.0)[:3] for f in (ours, held))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-7)
    with pytest.raises(ValueError, match="gradient must be 'exact' or 'support'"):
        jd.solve(X, y, delta, gradient="lasso")


@pytest.mark.slow
def test_the_gradient_of_a_saturated_support_is_a_ridge_regression_on_more_atoms():
    X, y, delta, truth = sparse_problem(atoms=9, sigma=0.01)
    X = X / np.linalg.norm(X, axis=0)
    solution = jd.solve(X, y, delta)
    S = np.asarray(solution.coef) != 0
    assert S.sum() > N / 2 and truth[~S].any()

    def ours(y, delta):
        coef = jd.solve(X, y, delta, gradient="support").coef
        return coef, coef

    (by_y, by_delta), coef = jax.jit(jax.jacfwd(ours, (0, 1), has_aux=True))(y, delta)
    np.testing.assert_allclose(coef, solution.coef, atol=1e-10)
    shares = X[:, S].T @ (y - X @ coef) / delta
    np.testing.assert_allclose(by_delta[S], -np.linalg.solve(X[:, S].T @ X[:, S], shares), 1e-6)
    # The Jacobian in y obeys (W^T W + ridge) J = W^T.
    wide = np.asarray(by_y).any(axis=1)
    assert wide[S].all() and wide[~S].any() and not by_delta[~S].any()
    W, J = X[:, wide], by_y[wide]
    ridge = np.sum((W.T - W.T @ W @ J) * J) / np.sum(J**2)
    np.testing.assert_allclose(W.T @ W @ J + ridge * J, W.T, atol=1e-7)
    assert 0.05 < ridge < 0.3


def test_a_fit_that_keeps_twins_has_the_derivative_of_the_pseudo_inverse():
    rng = np.random.default_rng(0)
    M = rng.standard_normal((20, 3))[:, [0, 0, 1, 1, 2]]
    y, direction, ones = rng.standard_normal(20), rng.standard_normal(M.shape), np.ones(5)
    u = np.linalg.lstsq(M, y)[0]

    def fit(M):
        return differentiable_fit(
            Design(Dense(M), jd.Identity(5), None, ones, ones), y, u, 0 * ones
        )

    drift = direction.T @ (y - M @ u) - M.T @ direction @ u
    expected = np.linalg.pinv(M.T @ M, 1e-10) @ drift
    tangent = jax.jvp(fit, (M,), (direction,))[1]
    np.testing.assert_allclose(tangent, expected, atol=1e-6)
