"""`DebiasedDantzig` against statsmodels and HiGHS, and the cover of its intervals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.stats.multitest import multipletests

import jaxdantzig as jd
from experiments import oracles
from experiments.statistics import intervals
from jaxdantzig.sklearn import DebiasedDantzig, _debiased, _nodewise

N, Q = 50, 60
pytestmark = pytest.mark.filterwarnings("error")


def problem(n=N, q=Q, seed=0):
    rng = np.random.default_rng(seed)
    X = intervals.autoregressive(n, q, 0.5, rng)
    return X, 3 + 2 * X[:, 0] - 1.5 * X[:, 5] + 0.5 * rng.standard_normal(n)


@pytest.mark.parametrize("centre", [True, False])
@pytest.mark.parametrize("n", [21, 2000])
def test_tall_data_gets_least_squares(n, centre):
    X, y = problem(n, 10)
    X = X * 10.0 ** np.arange(-3, 7) + 10.0 ** np.arange(-2, 8)
    model, scales = DebiasedDantzig(fit_intercept=centre).fit(X, y), X.std(axis=0)
    peer = sm.OLS(y, sm.add_constant(X / scales) if centre else X / scales).fit()
    np.testing.assert_allclose(model.stderr_ * scales, peer.bse[-10:])
    np.testing.assert_allclose(model.pvalues_, peer.pvalues[-10:], rtol=1e-6)
    np.testing.assert_allclose(model.conf_int(0.1) * scales[:, None], peer.conf_int(0.1)[-10:])
    np.testing.assert_allclose(model.predict(X), peer.fittedvalues)
    np.testing.assert_allclose(model.conf_int(0.1, simultaneous=True), model.conf_int(0.01))


@pytest.mark.parametrize("correction", ["holm", "bonferroni", "bh", "by"])
def test_corrections_are_those_of_statsmodels(correction):
    X, y = problem(60, 20)
    model = DebiasedDantzig(correction=correction).fit(X, y + X @ np.linspace(0, 0.4, 20))
    name = f"fdr_{correction}" if len(correction) == 2 else correction
    np.testing.assert_allclose(
        model.adjusted_pvalues_, multipletests(model.pvalues_, 0.05, name)[1]
    )


def test_the_summary_has_the_frames_names():
    X, y = problem(100, 6)
    frame = pd.DataFrame(X, columns=["age", "a|b", "=1+1", "<b>", "é", "dose"])
    model = DebiasedDantzig().fit(frame, y)
    table = model.summary(0.1)
    assert list(table.index) == list(frame)
    np.testing.assert_array_equal(table[["lower", "upper"]], model.conf_int(0.1))
    assert list(table.index[table.adjusted_pvalue < 0.01]) == ["age", "dose"]


def test_scores_are_residuals_of_highs_within_their_bias():
    X = problem()[0]
    X /= np.linalg.norm(X, axis=0)
    found, _ = _nodewise.scores(X, 0.8, 1e-8, 1000)
    products, lengths = found.rows @ X, np.linalg.norm(found.rows, axis=1)
    np.testing.assert_allclose(np.diag(products), 1)
    bias = np.abs(products - np.eye(Q)).max(axis=1) * np.sqrt(N) / lengths
    assert found.usable.all() and 0.6 < bias.min() < bias.max() <= 0.8
    others, sine = X[:, 1:], np.sqrt(1 - np.max((X[:, 0] @ X[:, 1:]) ** 2))
    deltas = sine * np.sqrt(2 * np.log(Q) / N) * _nodewise._STAGES.ravel()
    Z = np.array([X[:, 0] - others @ oracles.highs(others, X[:, 0], delta) for delta in deltas])
    assert np.abs(Z / (Z @ X[:, :1]) - found.rows[0]).max(axis=1).min() < 1e-7
    # A bound that no column can meet leaves each near its least.
    strict, _ = _nodewise.scores(X, 0, 1e-8, 1000)
    assert strict.usable.all() and (np.linalg.norm(strict.rows, axis=1) > lengths).all()


@pytest.mark.parametrize("n", [pytest.param(N, marks=pytest.mark.slow), 200])
def test_what_the_data_cannot_tell_is_named_and_has_no_interval(n):
    X, y = problem(n)
    X[:, 10], X[:, 20], X[:, 30:33] = 0.1, -3 * X[:, 21], np.eye(3)[np.arange(n) % 3]
    with pytest.warns(UserWarning, match="'x10', 'x20', 'x21', 'x30', 'x31', 'x32':"):
        model = DebiasedDantzig().fit(X, y)
    assert not model.summary().isna().any(axis=None)
    assert (model.pvalues_[np.isinf(model.stderr_)] == 1).all()
    assert np.flatnonzero(model.adjusted_pvalues_ < 0.01).tolist() == [0, 5]


@pytest.mark.slow
def test_wide_data_in_other_units_without_noise_and_without_signal():
    X, y = problem()
    model, units = DebiasedDantzig().fit(X, y), 10.0 ** np.linspace(-8, 8, Q)
    other = DebiasedDantzig().fit((X + 100) * units, 1e-6 * (y + 1e3))
    np.testing.assert_allclose(other.conf_int() * units[:, None] * 1e6, model.conf_int(), atol=1e-6)
    assert model.score(*problem(seed=1)) > 0.9 and model.sigma_ == pytest.approx(0.5, rel=0.25)
    exact = DebiasedDantzig().fit(X, 2 * X[:, 0])
    np.testing.assert_allclose(exact.conf_int().T, [2 * np.eye(Q)[0]] * 2, atol=1e-4)
    assert np.flatnonzero(exact.adjusted_pvalues_ < 0.05).tolist() == [0]
    flat = DebiasedDantzig().fit(X, np.full(N, 0.3))
    assert not flat.coef_.any() and (flat.pvalues_ == 1).all() and flat.intercept_ == 0.3


@pytest.mark.slow
def test_both_sides_of_the_switch_to_least_squares_agree():
    X, y = problem(N + 1, N // 2)
    tall, wide = DebiasedDantzig().fit(X, y), DebiasedDantzig().fit(X[:N], y[:N])
    assert tall.dof_ == N // 2 < wide.dof_
    assert 0.5 < np.median(wide.stderr_ / tall.stderr_) < 1.1
    assert (np.abs(wide.coef_ - tall.coef_) < 2.5 * tall.stderr_).all()


@pytest.mark.slow
@pytest.mark.parametrize("design", ["AR(0.9)", "eyedata"])
def test_the_intervals_cover(design, request):
    folder = request.getfixturevalue("data_dir") if design == "eyedata" else None
    cover = intervals.cover(intervals.design(design, folder), intervals.TRUTHS["5 mixed"], 60)
    # These are the targets, less the chance errors of 60 draws.
    assert cover.nonzeros > 0.88 and cover.zeros > 0.93 and cover.family_wise < 0.12
    assert cover.unknown == 0 and cover.power > 0.3


@pytest.mark.parametrize(
    ("options", "alpha", "message"),
    [
        ({"correction": "fdr"}, 0.05, "correction must be in"),
        ({"max_bias": -1}, 0.05, "max_bias"),
        ({}, 95, "alpha must be under 1"),
    ],
)
def test_bad_parameters(options, alpha, message):
    with pytest.raises(ValueError, match=message):
        DebiasedDantzig(**options).fit(*problem(100, 6)).conf_int(alpha)


@pytest.mark.parametrize("design", ["a near dependency", "a large mean"])
def test_intervals_cover_where_coefficients_can_cancel(design):
    rng, truth = np.random.default_rng(3), np.r_[4, -4, -4, np.zeros(Q - 3)]
    X = rng.standard_normal((N, Q))
    if design == "a large mean":
        X += 100
    else:
        X[:, 0] = X[:, 1] + X[:, 2] + 0.03 * X[:, 0]
    model, inside = DebiasedDantzig(fit_intercept=design != "a large mean"), []
    for _ in range(4):
        low, high = model.fit(X, X @ truth + rng.standard_normal(N)).conf_int().T
        inside.append((low < truth) & (truth < high))
        assert np.median(high - low) < 1.5
    assert np.mean(inside, axis=0)[:3].mean() >= 0.75 and np.mean(inside) > 0.9


def test_a_pilot_that_is_not_ok_is_reported_in_the_estimators_terms(monkeypatch):
    def failing(X, y):
        return jd.separate(X, y, sigma=1e-6)  # It then passes through the noise.

    monkeypatch.setattr(_debiased, "separate", failing)
    rng = np.random.default_rng(0)
    with pytest.warns(jd.ConvergenceWarning, match="cannot be trusted") as caught:
        DebiasedDantzig().fit(rng.standard_normal((N, 4 * Q)), rng.standard_normal(N))
    assert len(caught) == 1
