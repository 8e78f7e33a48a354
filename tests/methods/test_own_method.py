"""A user's `jd.Method`, `jd.history` and `jd.certificate`."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdantzig as jd
from experiments.own_method import Again, soft
from tests.cases import N, Q, assert_optimal, sparse_problem

X, y, delta, TRUTH = sparse_problem()
ALPHA = 3.0


@pytest.mark.core
@pytest.mark.filterwarnings("ignore::jaxdantzig.ConvergenceWarning")
@pytest.mark.parametrize("is_complex", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_poa_written_again_takes_the_same_steps(is_complex):
    X, y, delta, _ = sparse_problem(is_complex=is_complex)
    for limit in (0, 1, 45, None):
        ours, theirs = (
            jd.solve(X, y, delta, method=m, max_steps=limit) for m in (jd.POA(ALPHA), Again(ALPHA))
        )
        assert (ours.steps, ours.status) == (theirs.steps, theirs.status)
        assert_allclose(theirs.coef, ours.coef, atol=1e-12)
        assert_allclose(theirs.dual, ours.dual, atol=1e-12)
    assert_optimal(theirs, X, y, delta)
    assert jd.solve(X, y, delta, method=Again(ALPHA), init=theirs).steps == 0


class Inexact(Again):
    """None of its entries is exactly 0, as in an interior-point method or an average."""

    def point(self, problem, state):
        coef, dual = super().point(problem, state)
        return coef + 1e-11, dual + 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("method", [Inexact(ALPHA), jd.ADM()], ids=["own", "ADM"])
def test_the_derivative_does_not_need_exact_zeros(method):
    def loss(y, delta, method):
        solution = jd.solve(X, y, delta, method=method)
        return jnp.sum((solution.coef - TRUTH) ** 2) + jnp.sum(solution.dual**2)

    found = jax.jit(jax.grad(lambda *data: loss(*data, method), (0, 1)))(y, delta)
    direction, h = np.random.default_rng(0).standard_normal(N), 1e-6
    change = loss(y + h * direction, delta + h, None) - loss(y - h * direction, delta - h, None)
    assert_allclose(found[0] @ direction + found[1], change / (2 * h), rtol=1e-4)


@pytest.mark.slow
def test_a_batch_may_vary_the_methods_own_arrays_and_hold_a_bad_lane():
    alphas, ys = np.array([ALPHA, 10, 1]), np.stack([y, y, np.nan * y])
    batch = jax.jit(jax.vmap(lambda a, y: jd.solve(X, y, delta, method=Again(a))))(alphas, ys)
    assert batch.status.tolist() == [0, 0, jd.Status.INVALID_INPUT]
    assert batch.steps[0] == jd.solve(X, y, delta, method=jd.POA(ALPHA)).steps != batch.steps[1]


@pytest.mark.slow
@pytest.mark.parametrize(("refit", "sigma"), [("auto", None), ("paper", 0.05)])
def test_separate_refits_what_it_finds(refit, sigma):
    found, expected = (
        jd.separate(X, y, sigma=sigma, method=m, refit=refit) for m in (Inexact(ALPHA), jd.POA())
    )
    assert found.ok and found.solution.converged
    assert_allclose(found.coef, expected.coef, atol=1e-6)


class Claims(jd.Method):
    """It goes to one point, and stays there."""

    check_every = 1

    def __init__(self, coef, dual):
        self.pair = np.asarray(coef), np.asarray(dual)

    def init(self, problem, coef, dual):
        return None

    def step(self, problem, state):
        return state

    def point(self, problem, state):
        return self.pair


def test_only_the_certificate_declares_convergence():
    best = jd.solve(X, y, delta)
    right = jd.solve(X, y, delta, method=Claims(best.coef, best.dual))
    assert right.converged and right.steps == 1
    zero, least_squares = np.zeros(Q), np.linalg.pinv(X) @ y
    for pair, advice in [
        ((1.01 * best.coef, best.dual), "max_steps"),
        ((best.coef, -best.dual), "max_steps"),
        ((best.coef, zero), "max_steps"),
        ((zero, zero), "max_steps"),
        ((least_squares, best.dual), "max_steps"),
        ((np.nan * zero, zero), "not finite"),
        ((best.coef, np.inf + zero), "not finite"),
    ]:
        with pytest.warns(jd.ConvergenceWarning, match=advice):
            assert not jd.solve(X, y, delta, method=Claims(*pair), max_steps=5).converged


def changed(**functions):
    return type("Mine", (Again,), functions)(ALPHA)


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({"point": lambda _, p, s: s[0]}, r"Mine.point must return the pair.*shape \(32,\)"),
        ({"point": lambda _, p, s: (s[0][1:], s[1])}, r"coef of shape \(32,\).*\(31,\)"),
        ({"point": lambda _, p, s: (s[0], s[1][:, None])}, r"dual of shape \(32,\).*\(32, 1\)"),
        ({"point": lambda _, p, s: (s[0], 0.0)}, "dual of shape.*a float"),
        ({"point": lambda _, p, s: (1j * s[0], s[1])}, "complex coef for real data"),
        ({"step": lambda _, p, s: s[:2]}, "Mine.step must return a state with the structure"),
        ({"step": lambda _, p, s: (s[0][1:], *s[1:])}, r"Mine.step.*\(31,\)"),
        ({"step": lambda _, p, s: None}, "Mine.step.*returns None"),
        ({"init": lambda _, p, c, d: object()}, "Mine.init must return a state of arrays"),
        ({"check_every": 0}, "check_every must be at least 1"),
    ],
)
def test_a_fault_of_the_method_is_named(functions, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.solve(X, y, delta, method=changed(**functions))


def test_what_a_method_cannot_be_given():
    with pytest.raises(TypeError, match=r"Pass an instance: Again\(\)"):
        jd.solve(X, y, delta, method=Again)
    with pytest.raises(ValueError, match="Again cannot keep coefficients positive"):
        jd.solve(X, y, delta, method=Again(ALPHA), positive=True)
    with pytest.raises(ValueError, match="Again cannot take a TotalVariation"):
        jd.solve(X, y, delta, method=Again(ALPHA), dictionary=jd.TotalVariation(Q))

    def closing(alpha):
        method = changed(point=lambda _, problem, state: (alpha * state[0], state[1]))
        return jd.solve(X, y, delta, method=method)

    with pytest.raises(TypeError, match="Make that array an attribute"):
        jax.eval_shape(closing, 1.0)


@dataclasses.dataclass(frozen=True, slots=True)
class Settings:
    size: float


class Counts(jd.Method):
    """Its objective after k steps shows its attributes."""

    traces, scale = [], 1

    def __init__(self, factor):
        self.factor, self.options = factor, types.SimpleNamespace(inner=[Settings(1.0)], name="a")

    def init(self, problem, coef, dual):
        Counts.traces.append(1)
        return 0  # An integer, which the first step makes a float.

    def step(self, problem, state):
        return state + self.scale * self.factor * self.options.inner[0].size

    def point(self, problem, state):
        return jnp.zeros(Q).at[0].set(state * problem.column_norms[0] ** 0), jnp.zeros(Q)


@pytest.mark.slow
def test_a_new_value_is_always_seen_and_only_a_static_one_compiles(monkeypatch):
    def run(method):
        before = len(Counts.traces)
        return jd.history(X, y, delta, method=method, steps=2).objective[1], (
            len(Counts.traces) > before
        )

    method = Counts(np.array(0.5))
    assert run(method) == (pytest.approx(1), True)
    assert run(Counts(np.array(1.5))) == (pytest.approx(3), False)
    method.options.inner[0] = Settings(2.0)
    assert run(method) == (pytest.approx(2), True)
    monkeypatch.setattr(Counts, "scale", 3)
    assert run(method) == (pytest.approx(6), True)


class Damped(jd.POA):
    def step(self, problem, state):
        after = super().step(problem, state)
        return after._replace(c=soft(after.c, 1e9))


@pytest.mark.slow
def test_the_step_of_a_subclass_of_poa_is_the_one_that_runs():
    with pytest.warns(jd.ConvergenceWarning):
        assert not jd.solve(X, y, delta, method=Damped(), max_steps=40).coef.any()


def test_the_history_of_a_method_is_that_of_its_twin():
    ours, theirs = (jd.history(X, y, delta, method=m, steps=40) for m in (jd.POA(3.0), Again(3.0)))
    assert_array_equal(ours.support_size, theirs.support_size)
    assert_allclose(ours[:2], theirs[:2], rtol=1e-10)


@pytest.mark.slow
def test_the_history_of_adm_passes_through_what_solve_returns_at_its_step():
    solution = jd.solve(X, y, delta, method=jd.ADM())
    history, last = jd.history(X, y, delta, method=jd.ADM(), steps=3000), solution.steps - 1
    assert solution.converged and 20 < last < 3000
    assert_allclose(history.error[last], solution.error, rtol=1e-3)
    assert_allclose(history.objective[last], np.abs(solution.coef).sum(), rtol=1e-10)


def test_a_change_inside_a_plain_object_is_seen():
    class Plain:
        def __init__(self):
            self.inner, self.itself = (Settings(1.0),), self

    method = Counts(1)
    method.options = Plain()
    for size in (1.0, 3.0):
        method.options.inner = (Settings(size),)
        assert jd.history(X, y, delta, method=method, steps=2).objective[1] == pytest.approx(
            2 * size
        )
