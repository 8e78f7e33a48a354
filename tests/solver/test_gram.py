"""`solve_gram` and `path_gram` against HiGHS, their Farkas vectors and their derivatives."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from scipy.optimize import linprog

import jaxdantzig as jd
from experiments import programs
from experiments.programs import Program, verdict

Q = programs.SIZES[1]
SLICE = range(1, 360, len(programs.SIZES))  # The campaign's programs of that size.


@jax.jit
def solve(S, g, delta, weights, positive):
    return jd.solve_gram(S, g, delta, weights=weights, positive=positive)


def program(kind, delta=0.1, seed=0, q=Q):
    rng = np.random.default_rng(seed)
    S, g = programs.matrix(rng, kind, q), rng.standard_normal(q)
    return Program(S, g, delta * np.ones(q), np.ones(q), np.zeros(q, bool))


@pytest.mark.core
def test_degenerate_programs_match_highs():
    cases = [programs.gram_program(index) for index in SLICE]
    verdicts = [verdict(case, solve(*case[:5])) for case in cases]
    assert set(verdicts) == {"optimal", "infeasible"}
    assert all(any(kind in case.description for case in cases) for kind in programs.MATRICES)


@pytest.mark.parametrize(
    ("delta", "coef", "dual", "status", "expected"),
    [
        (1.5, [1.5, 0], [-1, 0], jd.Status.CONVERGED, "optimal"),
        (1.5, [1.5001, 0], [-1, 0], jd.Status.CONVERGED, "wrong"),
        (1.5, [1.5, 0], [-1.0001, 0], jd.Status.CONVERGED, "wrong"),
        (1.5, [np.nan] * 2, [-1, 1], jd.Status.INFEASIBLE, "wrong"),
        (0.5, [np.nan] * 2, [-1, 1], jd.Status.INFEASIBLE, "infeasible"),
        (0.5, [np.nan] * 2, [-1, 0.9], jd.Status.INFEASIBLE, "wrong"),
        (0.5, [1, 0], [0, 0], jd.Status.MAX_STEPS, "undecided"),
    ],
)
def test_the_campaigns_judge_can_fail_an_answer(delta, coef, dual, status, expected):
    case = Program(
        np.ones((2, 2)), np.array([3, 1]), np.full(2, delta), np.ones(2), np.zeros(2) > 0
    )
    answer = SimpleNamespace(coef=coef, dual=dual, status=status, converged=status == 0)
    assert verdict(case, answer) == expected


def test_it_is_solve_when_given_the_papers_matrix():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((16, Q)), rng.standard_normal(16)
    case = programs.of_data(X, y, 0.3, 1, False)
    A, gamma = (np.asarray(v, float) for v in case[:2])
    ours, usual = solve(A, gamma, *case[2:5]), jd.solve(X, y, 0.3)
    np.testing.assert_allclose([ours.coef, ours.dual], [usual.coef, usual.dual], atol=1e-9)


def test_an_eager_call_warns_of_infeasibility_and_takes_a_start():
    case = program("low rank", 1e-3)
    with pytest.warns(jd.ConvergenceWarning, match="INFEASIBLE.*Raise delta"):
        refuted = jd.solve_gram(case.A, case.gamma, 1e-3)
    assert verdict(case, refuted) == "infeasible"
    assert np.isnan(refuted.coef).all()
    assert not refuted.converged

    case = program("general")
    cold = jd.solve_gram(case.A, case.gamma, 0.1, init=refuted)
    assert verdict(case, cold) == "optimal"
    assert jd.solve_gram(case.A, case.gamma, 0.099, init=cold).steps < cold.steps / 3
    with pytest.warns(jd.ConvergenceWarning, match="max_steps"):
        assert jd.solve_gram(case.A, case.gamma, 0.1, max_steps=2).steps <= 2


@pytest.mark.parametrize("form", ["sparse", "operator"])
@pytest.mark.slow
def test_a_matrix_that_is_not_dense(form):
    q, verdicts = 150, set()
    wrap = {
        "sparse": lambda S: sparse.BCOO.fromdense(S),
        "operator": lambda S: jd.FunctionOperator(jnp.matmul, S.shape, params=S),
    }[form]
    rng = np.random.default_rng(0)
    S, g = rng.standard_normal((q, q)) * (rng.random((q, q)) < 0.05), rng.standard_normal(q)
    S[:, :20] = 0
    run, operator = jax.jit(jd.solve_gram), wrap(S)
    for delta in (0.01, 0.7, 1.5, 2.2):
        case = Program(S, g, np.full(q, delta), np.ones(q), np.zeros(q, bool))
        verdicts.add(verdict(case, run(operator, g, delta)))
    assert verdicts == {"optimal", "infeasible"}


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_S_do_not_matter(unit):
    case = program("general")
    plain, scaled = solve(*case[:5]), solve(unit * case.A, *case[1:5])
    assert scaled.converged
    np.testing.assert_allclose(unit * scaled.coef, plain.coef, atol=1e-9)


def test_single_precision():
    statuses = set()
    for seed, kind in enumerate(programs.MATRICES):
        case = program(kind, 0.3, seed)
        found = solve(*(np.float32(v) for v in case[:4]), case.positive)
        statuses.add(int(found.status))
        assert found.coef.dtype == np.float32
        value = np.inf if found.status == jd.Status.INFEASIBLE else np.abs(found.coef).sum()
        np.testing.assert_allclose(value, programs.highs(case), rtol=2e-3)
    assert statuses == {jd.Status.CONVERGED, jd.Status.INFEASIBLE}


def test_lanes_have_their_own_statuses():
    S = program("singular").A
    g = np.stack([S[0], np.eye(Q)[0], np.full(Q, np.nan), S[1]])
    deltas = np.array([0.01, 0.01, 0.01, -1])
    lanes = jax.vmap(lambda g, delta: jd.solve_gram(S, g, delta))(g, deltas)
    names = [jd.Status(int(code)).name for code in lanes.status]
    assert names == ["CONVERGED", "INFEASIBLE", "INVALID_INPUT", "INVALID_INPUT"]
    broken = np.where(np.eye(Q) > 0, np.inf, S)
    assert solve(broken, *program("singular")[1:5]).status == jd.Status.INVALID_INPUT


def test_a_path_goes_through_infeasible_deltas_and_keeps_its_derivatives():
    case, deltas = program("low rank"), np.array([0.01, 1.2, 5, 0.02, 1.5, 0])
    run = jax.jit(lambda d: jax.jvp(lambda d: jd.path_gram(*case[:2], d), (d,), (jnp.ones(6),)))
    path, slope = run(deltas)
    rows = [
        SimpleNamespace(coef=c, dual=tau, status=status, converged=status == 0)
        for c, tau, status in zip(path.coef, path.dual, path.status, strict=True)
    ]
    verdicts = [verdict(program("low rank", d), row) for d, row in zip(deltas, rows, strict=True)]
    assert verdicts == ["infeasible", "optimal", "optimal", "infeasible", "optimal", "infeasible"]
    difference = (run(deltas + 1e-6)[0].coef - path.coef) / 1e-6
    np.testing.assert_allclose(slope.coef, np.nan_to_num(difference), atol=1e-5)


@jax.jit
def with_derivatives(values, tangents, positive):
    def both(S, g, delta, weights):
        solution = solve(S, g, delta, weights, positive)
        return jnp.stack([solution.coef, solution.dual])

    value, linear = jax.linearize(both, *values)
    probe = jnp.cos(jnp.arange(2.0 * Q)).reshape(2, Q)
    return value, linear(*tangents), jax.linear_transpose(linear, *values)(probe), probe


@pytest.mark.parametrize("spread", [1, 1e4], ids=["plain", "badly scaled"])
@pytest.mark.parametrize("kind", ["general", "indefinite", "lagged", "low rank"])
def test_derivatives_match_central_differences(kind, spread):
    rng, positive = np.random.default_rng(1), np.arange(Q) < 8
    rows, columns = spread ** rng.uniform(-1, 1, (2, Q))
    S = program(kind).A * rows[:, None] * columns
    g = S @ (rng.random(Q) * (rng.random(Q) < 0.4) / columns)
    values = [S, g, rows * rng.uniform(0.05, 0.1, Q), columns * rng.uniform(1, 2, Q)]
    zeros = [0 * v for v in values]
    for index, value in enumerate(values):
        tangents = [rng.standard_normal(v.shape) * v * (v is value) for v in values]
        ahead, behind = (
            with_derivatives(
                [v + h * t for v, t in zip(values, tangents, strict=True)], zeros, positive
            )[0]
            for h in (1e-7, -1e-7)
        )
        difference, units = np.asarray(ahead - behind) / 2e-7, np.stack([columns, rows])
        _, tangent, gradients, probe = with_derivatives(values, tangents, positive)
        size = np.abs(difference * units).max()
        assert size > 1e-2
        np.testing.assert_allclose(tangent * units, difference * units, atol=1e-4 * size)
        projected = np.sum(gradients[index] * tangents[index])
        np.testing.assert_allclose(projected, np.sum(probe * tangent), rtol=1e-7)


def test_an_infeasible_program_has_a_gradient_of_zero():
    values = list(program("low rank", 1e-3)[:4])
    value, _, gradients, _ = with_derivatives(values, values, np.zeros(Q, bool))
    assert np.isnan(value[0]).all()
    assert not any(gradient.any() for gradient in gradients)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"S": np.ones((3, 2))}, "S must be square.*use solve"),
        ({"S": 1j * np.eye(3)}, "S is complex"),
        ({"g": 1j * np.ones(3)}, "g is complex"),
        ({"g": np.ones(4)}, "S's 3 rows"),
        ({"g": np.eye(3)}, "jax.vmap"),
        ({"S": np.diag([1, np.nan, 1])}, "S must be finite"),
        ({"g": [1, np.inf, 1]}, "g must be finite"),
        ({"delta": [0.1, 0.1]}, "one for each of the 3 rows"),
        ({"delta": [0.1, -0.1, 0.1]}, "delta must not be negative"),
        ({"delta": -1}, "delta"),
        ({"weights": [1, 1]}, "weights has shape"),
    ],
)
def test_errors_name_their_cause(change, message):
    with pytest.raises(ValueError, match=message):
        jd.solve_gram(**{"S": np.eye(3), "g": np.ones(3), "delta": 0.1, **change})


def least_feasible(S, g, positive=False):
    """min |S c - g|_inf, by HiGHS."""
    q, ones = len(g), np.ones((len(g), 1))
    bounds = [(0 if positive else None, None)] * q + [(0, None)]
    rows = np.block([[S, -ones], [-S, -ones]])
    return linprog(np.eye(q + 1)[q], rows, np.concatenate([g, -g]), bounds=bounds).fun


@pytest.mark.parametrize(("dtype", "num"), [(np.float64, 20), (np.float32, 2)])
def test_the_default_grid_ends_at_the_least_feasible_delta(dtype, num):
    cases = [program(kind, seed=seed) for kind in ("low rank", "singular") for seed in range(3)]
    cases.append(program("general"))
    S, g = (np.array([case[k] for case in cases], dtype) for k in (0, 1))
    paths = jax.jit(jax.vmap(lambda S, g: jd.path_gram(S, g, num=num)))(S, g)
    assert paths.converged.all()
    ends = []
    for case, deltas, coef in zip(cases, np.array(paths.deltas), paths.coef, strict=True):
        top = np.abs(case.gamma).max()
        ends.append(max(least_feasible(case.A, case.gamma), 0.01 * top) / top)
        np.testing.assert_allclose(deltas, top * np.geomspace(1, ends[-1], num), rtol=3e-3)
        last = case._replace(delta=np.full(Q, deltas[-1], float))
        np.testing.assert_allclose(np.abs(coef[-1]).sum(), programs.highs(last), rtol=2e-3)
    assert min(ends) == pytest.approx(0.01) and np.median(ends) > 0.1


@pytest.mark.slow
def test_a_shortened_grid_has_the_derivative_of_its_values():
    S, g = program("low rank")[:2]
    run = jax.jit(lambda s: jax.jvp(lambda s: jd.path_gram(S, s * g, num=5), (s,), (1.0,)))
    path, slope = run(1.0)
    assert path.deltas[-1] > 0.1 * path.deltas[0]
    np.testing.assert_allclose(slope.deltas, path.deltas)  # All is linear in the size of g.
    np.testing.assert_allclose(slope.coef, path.coef, atol=1e-7)


@pytest.mark.slow
def test_the_default_grid_of_positive_coefficients_is_feasible_too():
    X = np.random.default_rng(0).standard_normal((40, Q))
    y = X[:, 0] - 0.5 * X[:, 1]
    path, case = jd.path(X, y, num=5, positive=True), programs.of_data(X, y, 0, 1, True)
    least = least_feasible(*(np.asarray(v, float) for v in case[:2]), positive=True)
    assert path.converged.all()
    assert 0.1 * path.deltas[0] < least <= path.deltas[-1] <= 1.003 * least


@pytest.mark.slow
def test_the_discriminant_of_leukemia_has_a_feasible_grid(data_dir):
    with np.load(data_dir / "leukemia_golub.npz") as file:
        X, y = file["X_train"][:, :300].astype(float), file["y_train"].ravel()
    X = X / X.std(axis=0)
    means = np.array([X[y == k].mean(axis=0) for k in (0, 1)])
    S, g = np.cov((X - means[y.astype(int)]).T), means[1] - means[0]
    path = jd.path_gram(S, g, num=20)
    assert path.converged.all()
    assert path.deltas[-1] == pytest.approx(least_feasible(S, g), rel=3e-3)
