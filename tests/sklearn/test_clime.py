"""`CLIME` against HiGHS, its refit against SciPy, and `CLIMECV` against its peers."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from sklearn.covariance import LedoitWolf
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold

from experiments.statistics import graphs
from jaxdantzig.sklearn import CLIME, CLIMECV, _covariance_selection, _precision
from jaxdantzig.sklearn._racing import Race

P = 24  # Within the least padded size, so that the tests share one compilation.
PUBLISHED = {"ridge": 0, "standardize": False, "refit": False}
pytestmark = pytest.mark.filterwarnings("error")


def chain(n=150, seed=0):
    return graphs.draw("chain", P, n, seed)


def by_highs(S, delta):
    ones = np.ones(len(S))
    rows = np.block([[S, -S], [-S, S]])
    parts = [
        optimize.linprog(np.r_[ones, ones], rows, np.r_[delta + e, delta - e]).x
        for e in np.eye(len(S))
    ]
    C = np.array([part[: len(S)] - part[len(S) :] for part in parts])
    return np.where(np.abs(C) <= np.abs(C.T), C, C.T)


def test_the_published_estimator_is_that_of_highs():
    X = chain()[0] * np.linspace(0.7, 1.4, P) + 5
    model = CLIME(0.15, **PUBLISHED).fit(X)
    expected = by_highs(np.cov(X.T, ddof=0), 0.15)
    np.testing.assert_allclose(model.precision_, expected, atol=1e-8)
    assert model.converged_ and 2 * P < np.count_nonzero(model.precision_) < P**2 / 2


def test_the_ridge_and_the_refit_keep_the_graph_of_highs():
    X = chain(n=20)[0]
    expected = by_highs(np.corrcoef(X.T) + 0.3 * np.eye(P), 0.2)
    plain = CLIME(0.2, ridge=0.3, refit=False).fit(X)
    np.testing.assert_allclose(plain.precision_ * np.outer(X.std(0), X.std(0)), expected, atol=1e-8)
    refitted = CLIME(0.2, ridge=0.3).fit(X).precision_
    np.testing.assert_array_equal(refitted != 0, np.abs(expected) > 1e-10)


@pytest.mark.parametrize("share", [0, 1], ids=["dense products", "sparse products"])
@pytest.mark.parametrize("strength", [0, 0.3])
def test_the_refit_is_stationary_on_its_graph(share, strength, monkeypatch):
    monkeypatch.setattr(_covariance_selection, "_DENSE_SHARE", share)
    rng = np.random.default_rng(0)
    S = np.cov(graphs.draw("factor", P, 20, 0)[0].T)
    start = np.triu(rng.standard_normal((P, P)) * (rng.random((P, P)) < 0.2), 1)
    start = start + start.T + np.eye(P)  # Far from definite.
    K = strength * np.abs(start) * (1 - np.eye(P))
    found = _covariance_selection.maximum_likelihood(S, start, K, 1e-12)
    gradient = S - np.linalg.inv(found.precision) + K * found.precision
    assert found.converged and not found.precision[start == 0].any()
    np.testing.assert_allclose(gradient[start != 0], 0, atol=1e-6)
    assert found.log_det == pytest.approx(np.log(np.linalg.eigvalsh(found.precision)).sum())


@pytest.mark.parametrize(("n", "delta"), [(3, 0.05), (12, 0.01), (12, None), (150, 0.9), (500, 0)])
def test_the_result_is_a_gaussian_model(n, delta):
    X, held_out, _ = chain(n)
    model = CLIME(delta).fit(X)
    np.testing.assert_array_equal(model.precision_, model.precision_.T)
    assert np.linalg.eigvalsh(model.precision_)[0] > 0 and model.converged_
    np.testing.assert_allclose(model.covariance_ @ model.get_precision(), np.eye(P), atol=1e-8)
    density = stats.multivariate_normal(X.mean(axis=0), model.covariance_)
    assert model.score(held_out) == pytest.approx(density.logpdf(held_out).mean())


def test_cross_validation_finds_the_chain_in_any_units():
    X, held_out, truth = chain(300)
    model = CLIMECV().fit(X)
    assert graphs.f1(model.precision_, truth) > 0.85
    assert model.score(held_out) > LedoitWolf().fit(X).score(held_out) + 0.2
    units = 10.0 ** np.linspace(-9, 9, P)
    other = CLIMECV().fit((X + 1e4) * units)
    np.testing.assert_allclose(other.precision_ * np.outer(units, units), model.precision_, 1e-6)
    same = CLIME(model.delta_, ridge=model.ridge_).fit(X)
    np.testing.assert_array_equal(same.precision_, model.precision_)


@pytest.mark.parametrize("centred", [False, True])
def test_a_given_grid_scores_as_a_grid_search_does(centred):
    X, groups, grid = chain()[0] + 0.2, np.arange(150) % 3, {"delta": [0.3, 0.1], "ridge": [1, 0]}
    options = {"refit": False, "assume_centered": centred}
    model = CLIMECV(grid["delta"], ridges=grid["ridge"], cv=GroupKFold(3), **options)
    results = model.fit(X, groups=groups).cv_results_
    search = GridSearchCV(CLIME(**options), grid, cv=GroupKFold(3)).fit(X, groups=groups)
    for key in ("mean_test_score", "std_test_score", "split2_test_score"):
        np.testing.assert_allclose(results[key], search.cv_results_[key])
    assert {"delta": model.delta_, "ridge": model.ridge_} == search.best_params_
    assert model.location_.any() != centred


def test_one_given_axis_leaves_the_other_to_the_search():
    X = chain()[0]
    results = CLIMECV([0.2, 0.1]).fit(X).cv_results_
    assert set(results["delta"]) == {0.2, 0.1} and len(set(results["ridge"])) > 2
    results = CLIMECV(ridges=[0], refit=False).fit(X[:20]).cv_results_
    assert set(results["ridge"]) == {0} and np.isfinite(results["mean_test_score"]).any()


def test_a_race_ends_at_the_maximum_and_spares_the_hopeless():
    noise = np.random.default_rng(0).standard_normal((9, 5, 40))
    race = Race(lambda k, fold: 0.1 * noise[k, fold] - abs(k - 5), 5)
    assert race.climb(2, lambda k: [k - 1, k + 1], 0.01) == 5
    tried, scores = race.table()
    folds = dict(zip(tried, np.isfinite(scores).sum(axis=1), strict=True))
    assert folds == {1: 1, 2: 5, 3: 5, 4: 5, 5: 5, 6: 1}


def test_columns_in_several_calls_are_the_same(monkeypatch):
    X = chain()[0]
    whole = CLIME().fit(X).precision_
    monkeypatch.setattr(_precision, "_MOST_LANES", 11)
    np.testing.assert_allclose(CLIME().fit(X).precision_, whole, atol=1e-12)


def test_odd_columns_are_named():
    frame = pd.DataFrame(chain()[0]).add_prefix("gene ")
    with pytest.raises(ValueError, match=r"constant.*'flat'"):
        CLIMECV().fit(frame.assign(flat=0.1))
    with pytest.raises(ValueError, match="Rescale 'gene 2'"):
        CLIME().fit(frame.assign(**{"gene 2": 1e-170 * frame["gene 2"]}))
    with pytest.warns(UserWarning, match="'gene 3', 'twin' are duplicates"):
        model = CLIMECV().fit(frame.assign(twin=1 - 2 * frame["gene 3"]))
    assert np.linalg.eigvalsh(model.precision_)[0] > 0 and model.precision_[3, -1] > 0
    # This column is constant in one fold only.
    rare = CLIMECV().fit(frame.assign(rare=np.arange(150) < 2))
    assert np.isfinite(rare.cv_results_["split0_test_score"]).all()


def test_the_failures_of_the_published_estimator_are_told():
    X = chain(n=12)[0]
    with pytest.raises(ValueError, match=r"infeasible at delta = 0.01 for 'x0'.*Raise delta"):
        CLIME(0.01, **PUBLISHED).fit(X)
    with pytest.raises(ValueError, match="No delta and ridge"):
        CLIMECV([0.01], ridges=[0]).fit(X)
    with pytest.warns(UserWarning, match="not positive definite"):
        assert CLIME(0.1, ridge=0.01, refit=False).fit(X).score(X) == -np.inf
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        assert not CLIME(0.1, max_steps=1).fit(X).converged_


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (CLIME(1), "delta must be under 1"),
        (CLIME(ridge=-1), "ridge must not be negative"),
        (CLIMECV([0.1, 2]), "each of deltas must be under 1"),
        (CLIMECV(ridges=0.1), "ridges must be a vector"),
    ],
)
def test_bad_parameters(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(chain()[0])


@pytest.mark.slow
def test_eyedata_is_modelled_better_than_by_ledoit_and_wolf(data_dir):
    with np.load(data_dir / "eyedata.npz") as file:
        X = file["X"][np.random.default_rng(0).permutation(120), :100]
    X = (X - X[:80].mean(axis=0)) / X[:80].std(axis=0)
    assert CLIMECV().fit(X[:80]).score(X[80:]) > LedoitWolf().fit(X[:80]).score(X[80:]) + 5


def test_the_default_ridge_fades_with_many_samples():
    S = 0.99 ** np.abs(np.arange(P)[:, None] - np.arange(P))
    X, truth = (
        np.random.default_rng(0).multivariate_normal(np.zeros(P), S, 20_000),
        np.linalg.inv(S),
    )
    assert np.linalg.norm(CLIME().fit(X).precision_ - truth) < 0.03 * np.linalg.norm(truth)
