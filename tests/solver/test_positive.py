"""`positive` against HiGHS: optima, infeasible programs, blocks by name, and derivatives."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import jaxdantzig as jd
from experiments import programs
from experiments.programs import of_data, verdict
from tests.cases import Q, sparse_problem


@functools.partial(jax.jit, static_argnames="one_sided")
def solve(X, y, delta, weights, positive, one_sided=False):
    return jd.solve(X, y, delta, weights=weights, positive=positive, one_sided=one_sided)


@pytest.mark.parametrize(
    ("first", "one_sided"),
    [pytest.param(0, False, marks=pytest.mark.core), (2, False), (2, True)],
    ids=["12x30", "40x160", "one-sided"],
)
@pytest.mark.slow
def test_degenerate_problems_match_highs(first, one_sided):
    cases = [programs.positive_program(index) for index in range(first, 240, 4)]
    cases = [case._replace(one_sided=one_sided) for case in cases]
    solutions = [solve(*c.data, c.delta[0], c.weights, c.positive, one_sided) for c in cases]
    # With zero weights and costs over many orders, the certificate's allowance for its own rounding
    # can reach the tolerance. An answer that it declines must still pass in extended precision.
    declined = [s.status == jd.Status.PRECISION_LIMIT for s in solutions]
    assert sum(declined) <= 1
    claims = [
        dataclasses.replace(s, converged=True) if is_declined else s
        for s, is_declined in zip(solutions, declined, strict=True)
    ]
    expected = {"optimal"} if one_sided else {"optimal", "infeasible"}
    assert set(map(verdict, cases, claims)) == expected


def peaks_on_a_slope(p):
    B = jd.Dictionary(peaks=jd.Identity(p), baseline=jd.DCT(p).columns(slice(4)))
    noise = 0.02 * np.random.default_rng(0).standard_normal(p)
    return B, np.linspace(-1, 1, p) + 3 * (np.arange(p) % 50 == 20) + noise


@pytest.mark.parametrize("p", [64, 600], ids=["small", "with a warm start"])
@pytest.mark.slow
def test_a_block_by_name_and_a_dip_that_nothing_may_fit(p):
    B, y = peaks_on_a_slope(p)
    M, bound = np.asarray(B.to_dense()), np.arange(p + 4) < p
    for positive in ("peaks", ["peaks"], {"peaks": True, "baseline": False}, bound):
        solution = jd.solve(None, y, 0.1, dictionary=B, positive=positive)
        assert (solution.coef[:p] >= 0).all()
    assert verdict(of_data(M, y, 0.1, 1, bound), solution) == "optimal"
    assert (solution.coef[p:] < 0).any()

    y[7] -= 5
    with pytest.warns(jd.ConvergenceWarning, match="INFEASIBLE"):
        refuted = jd.solve(None, y, 0.1, dictionary=B, positive=["peaks", "baseline"])
    assert verdict(of_data(M, y, 0.1, 1, True), refuted) == "infeasible"


@pytest.mark.slow
def test_a_path_a_start_with_negative_entries_and_poa():
    X, y, delta, _ = sparse_problem()
    free, case = jd.solve(X, y, delta), of_data(X, y, delta, 1, True)
    assert (free.coef < 0).any()
    warm = jd.solve(X, y, delta, positive=True, init=free)
    assert verdict(case, warm) == "optimal"
    slow = jd.solve(X, y, delta, positive=True, method=jd.POA(), max_steps=10**6)
    assert verdict(case, slow) == "optimal"
    path = jd.path(X, y, [10, delta, 2 * delta], positive=True)
    assert path.converged.all()
    assert (path.coef >= 0).all()
    np.testing.assert_allclose(path.coef[1], warm.coef, atol=1e-9)


@pytest.mark.slow
def test_one_sided_bounds_forgive_a_slightly_wrong_kernel():
    """The solution has enough atoms for each engine to take its first-order warm start."""
    t = np.arange(600)
    wrong, true = (np.tril(g ** (t[:, None] - t).clip(0)) for g in (0.7, 0.6))
    y = true @ (t % 3 == 0) + 0.05 * np.random.default_rng(0).standard_normal(600) - 9 * (t == 7)
    case = of_data(wrong, y, 0.1, 1, True)
    assert programs.highs(case) == np.inf
    solution = jd.solve(wrong, y, 0.1, positive=True, one_sided=True)
    assert verdict(case._replace(one_sided=True), solution) == "optimal"
    assert np.count_nonzero(solution.coef) > 150


@pytest.mark.slow
def test_one_sided_paths_starts_and_poa():
    X, y, delta, _ = sparse_problem()
    y = y - 20 * X[:, 5]
    options = {"positive": True, "one_sided": True}
    case = of_data(X, y, delta, 1, True)._replace(one_sided=True)
    free = jd.solve(X, y, delta)
    assert (free.dual > 0).any()
    assert verdict(case, jd.solve(X, y, delta, init=free, **options)) == "optimal"
    slow = jd.solve(X, y, delta, method=jd.POA(), max_steps=10**6, **options)
    assert verdict(case, slow) == "optimal"
    path = jd.path(X, y, num=3, **options)
    assert path.converged.all()
    assert path.deltas[0] == pytest.approx(float(case.gamma.max()))
    assert path.deltas[0] < 0.9 * jd.delta_max(X, y)
    last = case._replace(delta=np.full(Q, path.deltas[-1]))
    assert path.coef[-1].sum() == pytest.approx(programs.highs(last), rel=1e-6)


@pytest.mark.parametrize("one_sided", [False, True])
def test_derivatives_match_central_differences(one_sided):
    X, y, delta, _ = sparse_problem()
    rng = np.random.default_rng(0)
    values = [X, y, np.float64(delta), rng.uniform(0.8, 1.2, Q)]

    def both(*values):
        solution = solve(*values, np.arange(Q) > 2, one_sided)
        return jax.numpy.stack([solution.coef, solution.dual])

    run = jax.jit(lambda values, tangents: jax.jvp(both, values, tangents))
    for value in values:
        tangents = [rng.standard_normal(np.shape(v)) * (v is value) for v in values]
        ahead, behind = (
            run([v + h * t for v, t in zip(values, tangents, strict=True)], tangents)[0]
            for h in (1e-7, -1e-7)
        )
        difference = (ahead - behind) / 2e-7
        assert np.abs(difference).max() > 1e-2
        np.testing.assert_allclose(run(values, tangents)[1], difference, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"y": 1j * np.ones(4)}, ValueError, "real coefficients"),
        ({"dictionary": jd.Fourier(4)}, ValueError, "real coefficients.*jd.DCT"),
        ({"method": jd.ADM()}, ValueError, "ADM cannot keep coefficients positive"),
        ({"positive": "peaks"}, ValueError, "names the block 'peaks'"),
        ({"positive": [True, False]}, ValueError, "there are 4 atoms"),
        ({"positive": [0, 1, 2, 3]}, TypeError, "a boolean for each atom"),
        ({"positive": 1.0}, TypeError, "True, False"),
        ({"one_sided": "peaks"}, TypeError, "one_sided must be True or False"),
    ],
)
def test_errors_name_their_cause(change, error, message):
    with pytest.raises(error, match=message):
        jd.solve(**{"X": np.eye(4), "y": np.ones(4), "delta": 0.1, "positive": True, **change})
