"""`positive` against HiGHS: optima, infeasible programs, blocks by name, and derivatives."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxdantzig as jd
from experiments import programs
from experiments.programs import of_data, verdict
from tests.cases import Q, sparse_problem


@jax.jit
def solve(X, y, delta, weights, positive):
    return jd.solve(X, y, delta, weights=weights, positive=positive)


@pytest.mark.parametrize(
    "first", [pytest.param(0, marks=pytest.mark.core), 2], ids=["12x30", "40x160"]
)
def test_awkward_problems_match_highs(first):
    cases = [programs.positive_program(index) for index in range(first, 240, 4)]
    solutions = [solve(*c.data, c.delta[0], c.weights, c.positive) for c in cases]
    # With zero weights and costs over many orders, the certificate's allowance for its own rounding
    # can reach the tolerance. An answer that it declines must still pass in extended precision.
    declined = [s.status == jd.Status.PRECISION_LIMIT for s in solutions]
    assert sum(declined) <= 1
    claims = [
        dataclasses.replace(s, converged=True) if is_declined else s
        for s, is_declined in zip(solutions, declined, strict=True)
    ]
    assert set(map(verdict, cases, claims)) == {"optimal", "infeasible"}


def peaks_on_a_slope(p):
    B = jd.Dictionary(peaks=jd.Identity(p), baseline=jd.DCT(p).columns(slice(4)))
    noise = 0.02 * np.random.default_rng(0).standard_normal(p)
    return B, np.linspace(-1, 1, p) + 3 * (np.arange(p) % 50 == 20) + noise


@pytest.mark.parametrize("p", [64, 600], ids=["small", "with an approach"])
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


def test_derivatives_match_central_differences():
    X, y, delta, _ = sparse_problem()
    rng = np.random.default_rng(0)
    values = [X, y, np.float64(delta), rng.uniform(0.8, 1.2, Q)]

    def both(*values):
        solution = solve(*values, np.arange(Q) > 2)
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
    ],
)
def test_errors_name_their_cause(change, error, message):
    with pytest.raises(error, match=message):
        jd.solve(**{"X": np.eye(4), "y": np.ones(4), "delta": 0.1, "positive": True, **change})
