import pickle
import tracemalloc
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import exceptions
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    check_estimator,
)

import jaxdantzig as jd
from experiments import oracles
from jaxdantzig.sklearn import DantzigSelector, DantzigSelectorCV, _solver
from jaxdantzig.sklearn._regression import Regression

# Every test stays within the smallest padded size and one length of path, to save compilations.
NUM = 8
pytestmark = pytest.mark.filterwarnings(
    "error::jaxdantzig.ConvergenceWarning", "ignore:Cross-validation chose"
)


def problem(seed=0, n=53, q=24):
    """Features of unlike means and scales, most of whose entries are 0."""
    rng = np.random.default_rng(seed)
    scales = rng.uniform(0.2, 5, q)
    X = (1 + rng.normal(size=(n, q))) * scales * (rng.random((n, q)) < 0.4)
    return X, X[:, :3] @ ([3, -2, 4] / scales[:3]) + 7 + 0.3 * rng.normal(size=n)


def assert_same_model(model, other):
    np.testing.assert_allclose(model.coef_, other.coef_, rtol=1e-7, atol=1e-9)
    assert model.intercept_ == pytest.approx(other.intercept_, rel=1e-7)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("model", [DantzigSelector(), DantzigSelectorCV(num=NUM)], ids=repr)
def test_check_estimator(model):
    check_estimator(model)
    check_dataframe_column_names_consistency(type(model).__name__, model)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_matrix])
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("n", [12, 53])
def test_equals_highs_in_double_precision(form, standardize, fit_intercept, n):
    X, y = problem(n=n)
    model = DantzigSelector(0.4, standardize=standardize, fit_intercept=fit_intercept)
    model.fit(form(X), y)
    M, centred = (X - X.mean(0), y - y.mean()) if fit_intercept else (X, y)
    weights = np.linalg.norm(M, axis=0) if standardize else None
    expected = oracles.highs(M, centred, 0.4, weights)
    np.testing.assert_allclose(model.coef_, expected, atol=1e-8)
    assert np.count_nonzero(model.coef_) == np.sum(np.abs(expected) > 1e-9) > 2
    assert model.intercept_ == pytest.approx(np.mean(y - X @ expected) * fit_intercept)
    assert model.converged_ and model.certificate_ <= 1e-6
    assert model.coef_.dtype == np.float64 and not jax.config.jax_enable_x64


def test_flare_lambda_maps_to_delta():
    X, y = problem()
    n, lam = len(y), 0.1
    model = DantzigSelector(n * lam / np.sqrt(n - 1)).fit(X, y)
    standardised = (X - X.mean(0)) / X.std(0, ddof=1)
    assert np.abs((y - model.predict(X)) @ standardised).max() / n == pytest.approx(lam)


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])
def test_refit_is_least_squares_on_the_selected_features(form):
    X, y = problem()
    weights = np.arange(len(y)) % 3 + 0.5
    support = DantzigSelector().fit(X, y, weights).coef_ != 0
    model = DantzigSelector(refit=True).fit(form(X), y, weights)
    expected = LinearRegression().fit(X[:, support], y, weights)
    np.testing.assert_allclose(model.coef_[support], expected.coef_, rtol=1e-9)
    assert not model.coef_[~support].any()
    assert model.intercept_ == pytest.approx(expected.intercept_)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("refit", [False, True])
def test_units_constants_and_copies_change_no_prediction(form, refit):
    X, y = problem()
    units = np.geomspace(1e-8, 1e8, X.shape[1])
    degenerate = np.column_stack([X * units, np.full(len(y), 0.1), np.zeros(len(y)), X[:, 0] + 1e5])
    model = DantzigSelector(0.2e6, refit=refit).fit(form(degenerate), 1e6 * y)
    expected = DantzigSelector(0.2, refit=refit).fit(X, y).predict(X)
    np.testing.assert_allclose(model.predict(form(degenerate)) / 1e6, expected, atol=1e-6)
    assert not model.coef_[-3:-1].any()


@pytest.mark.parametrize("model", [DantzigSelector(0), DantzigSelectorCV(num=NUM, refit=True)])
def test_constant_response_selects_nothing(model):
    X, y = problem()
    model.fit(X, np.full_like(y, 0.1))
    assert not model.coef_.any() and model.converged_
    assert model.intercept_ == pytest.approx(0.1)


def test_float32_stays_float32_and_integers_do_not_overflow():
    X, y = problem()
    X = (8 * X).clip(0, 255).astype(np.uint8)
    expected = DantzigSelector().fit(X.astype(float), y)
    assert_same_model(DantzigSelector().fit(X, y), expected)
    single = DantzigSelector().fit(X.astype(np.float32), y)
    assert single.predict(X.astype(np.float32)).dtype == np.float32
    np.testing.assert_allclose(single.coef_, expected.coef_, rtol=1e-6)


def test_repeated_sparse_entries_are_summed_in_a_copy():
    X, y = problem()
    half = sparse.csr_array(X / 2)
    twice = sparse.csr_array(
        (half.data.repeat(2), half.indices.repeat(2), 2 * half.indptr), X.shape
    )
    assert_same_model(DantzigSelector().fit(twice, y), DantzigSelector().fit(X, y))
    assert twice.nnz == 2 * half.nnz


def test_sparse_design_is_never_dense():
    n = 20_000
    X = sparse.random_array((n, n), density=1e-4, format="csr", rng=0)
    tracemalloc.start()
    data = Regression.from_sparse(X, X @ np.ones((n, 1)), np.ones(n), np.ones(n, bool), True)
    design = _solver._design(data, _solver.Size.holding(data.matrix))
    data.refitted(1.0 * (data.features < 1000), 0, data.features < 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * 200
    assert sum(leaf.size for leaf in jax.tree.leaves(design)) < 20 * n


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("refit", [False, True])
def test_cross_validation_equals_a_grid_search(form, refit):
    X, y = problem()
    model = DantzigSelectorCV(num=NUM, cv=4, refit=refit).fit(form(X), y)
    grid = {"delta": model.deltas_}
    search = GridSearchCV(
        DantzigSelector(refit=refit), grid, cv=4, scoring="neg_mean_squared_error"
    )
    search.fit(X, y)
    np.testing.assert_allclose(model.mse_path_.mean(1), -search.cv_results_["mean_test_score"])
    assert model.delta_ == search.best_params_["delta"]
    assert_same_model(model, search.best_estimator_)


def test_default_grid_starts_where_the_first_feature_enters():
    X, y = problem()
    top, *_, bottom = DantzigSelectorCV(num=NUM, min_ratio=0.1).fit(X, y).deltas_
    assert bottom == pytest.approx(top / 10)
    assert not DantzigSelector(1.001 * top).fit(X, y).coef_.any()
    assert DantzigSelector(0.999 * top).fit(X, y).coef_.any()


def test_groups_masks_and_unsorted_deltas():
    X, y = problem()
    groups, deltas = np.arange(len(y)) % 3, np.geomspace(0.1, 10, NUM)
    grouped = DantzigSelectorCV(deltas, cv=GroupKFold(3)).fit(X, y, groups=groups)
    masks = [(groups != group, groups == group) for group in range(3)]
    masked = DantzigSelectorCV(list(np.roll(deltas, 3)), cv=masks).fit(X, y)
    np.testing.assert_array_equal(masked.deltas_, deltas[::-1])
    np.testing.assert_allclose(np.sort(masked.mse_path_), np.sort(grouped.mse_path_))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_folds_and_nearby_sizes_share_one_compilation(form, monkeypatch):
    X, y = problem()
    DantzigSelectorCV(num=NUM, cv=2).fit(form(X), y)
    monkeypatch.setattr(_solver, "path", lambda *_, **__: pytest.fail("It was traced again."))
    DantzigSelectorCV(num=NUM, cv=KFold(7), tol=1e-5, max_steps=999).fit(form(X[3:, 2:]), y[3:])
    with pytest.raises(pytest.fail.Exception):
        DantzigSelectorCV(num=NUM + 37, cv=2).fit(form(X), y)


def test_padding_wastes_little_of_a_large_design():
    for shape in np.random.default_rng(0).integers(400, 10**6, (50, 2)).tolist():
        size = _solver.Size.holding(np.broadcast_to(0.0, shape))
        assert all(old <= new <= 1.25 * old for old, new in zip(shape, size, strict=False))


@pytest.mark.parametrize("model", [DantzigSelector(2.0), DantzigSelectorCV(num=NUM)], ids=repr)
def test_pipeline_names_search_and_pickle(model):
    X, y = problem()
    frame = pd.DataFrame(X, columns=[f"gene {j}" for j in range(X.shape[1])])
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), model)
    grid = {f"{pipeline.steps[-1][0]}__refit": [False, True]}
    best = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(frame, y).best_estimator_
    assert list(best[-1].selected_features_[:3]) == ["gene 0", "gene 1", "gene 2"]
    assert best.score(frame, y) > 0.95
    assert not any(isinstance(value, jax.Array) for value in vars(best[-1]).values())
    restored = pickle.loads(pickle.dumps(best))
    np.testing.assert_array_equal(restored.predict(frame), best.predict(frame))


@pytest.mark.parametrize(
    "model", [DantzigSelector(0.01, max_steps=1), DantzigSelectorCV(num=NUM, max_steps=1)], ids=repr
)
def test_one_warning_of_both_libraries_at_the_callers_line(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(*problem())
    (warning,) = caught
    assert issubclass(warning.category, jd.ConvergenceWarning)
    assert issubclass(warning.category, exceptions.ConvergenceWarning)
    assert "max_steps" in str(warning.message) and warning.filename == __file__
    assert model.converged_ == (model.certificate_ <= 1e-6) and np.isfinite(model.coef_).all()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (DantzigSelector(-1), "delta must not be negative"),
        (DantzigSelector(None), "delta must be a number"),
        (DantzigSelector(np.nan), "delta must be finite"),
        (DantzigSelector(refit="prune"), "refit must be"),
        (DantzigSelector(max_steps=1.5), "max_steps must be"),
        (DantzigSelectorCV(20), "use num"),
        (DantzigSelectorCV([1, -1]), "deltas must not be negative"),
        (DantzigSelectorCV(min_ratio=0), "min_ratio must be above 0"),
        (DantzigSelectorCV(cv=[]), "no folds"),
        (DantzigSelectorCV(cv=[([0, 1], [])]), "no test sample"),
    ],
)
def test_bad_parameters(model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(*problem())


def test_bad_data():
    X, y = problem()
    with pytest.raises(ValueError, match="X is a masked array"):
        DantzigSelector().fit(np.ma.masked_equal(X, 0), y)
    with pytest.raises(ValueError, match="sample_weight must not be negative"):
        DantzigSelector().fit(X, y, -np.ones_like(y))
    with pytest.raises(ValueError, match="too large"):
        DantzigSelector().fit(X * 1e200, y)
