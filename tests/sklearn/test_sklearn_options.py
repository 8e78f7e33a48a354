"""The estimators on degenerate columns, in pipelines, and with weights, signs and many targets."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from matplotlib import pyplot
from scipy import optimize, sparse
from sklearn import model_selection as selection
from sklearn.feature_selection import SelectFromModel
from sklearn.pipeline import make_pipeline

from jaxdantzig import plots
from jaxdantzig.sklearn import DantzigSelector, DantzigSelectorCV, _data
from jaxdantzig.sklearn._summary import Summary

NUM = 8  # As in test_sklearn.py, whose compilations these tests share.
FORMS = [np.asarray, sparse.csr_array]
pytestmark = pytest.mark.filterwarnings(
    "error::jaxdantzig.ConvergenceWarning", "ignore:Cross-validation chose"
)


def problem(coef=(3, -2, 1, 0, 0, 0), n=50, noise=0.3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, len(coef)))
    return X, X @ coef + noise * rng.normal(size=n)


def highs(X, y, delta, weights=1.0, positive=False, one_sided=False):
    """The standardised program, or `None` if it is infeasible."""
    X, y = X - X.mean(0), y - y.mean()
    norms, q = np.linalg.norm(X, axis=0), X.shape[1]
    A, gamma = X.T @ X / norms[:, None], y @ X / norms
    bounds = [(0, None)] * q + [(0, 0 if b else None) for b in np.broadcast_to(positive, q)]
    rows, limits = np.block([[A, -A], [-A, A]]), np.r_[delta + gamma, delta - gamma]
    kept = np.r_[~np.broadcast_to(positive & one_sided, q), np.ones(q, bool)]
    rows, limits = rows[kept], limits[kept]
    x = optimize.linprog(np.tile(weights * norms, 2), rows, limits, bounds=bounds).x
    return None if x is None else x[:q] - x[q:]


def test_a_large_offset_hides_no_feature_in_many_samples():
    t = np.arange(100_000) * 1e-6
    model = DantzigSelector(0.1).fit((1.7e9 + t)[:, None], 30 * t)
    assert model.coef_[0] == pytest.approx(29.98905, abs=1e-5) and model.converged_


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("n", [12, 50])
@pytest.mark.parametrize("model", [DantzigSelector(0.3), DantzigSelectorCV(num=NUM)], ids=repr)
def test_offsets_and_tiny_units_change_nothing(form, n, model):
    X, y = (np.round(64 * values) / 64 for values in problem(n=n))  # The offsets keep every bit.
    X[::3, 1] = X[1::3, 1] = 0
    expected = sklearn.clone(model).fit(X, y).coef_
    units = np.array([1, 1e-200, 1e-170, 1, 1, 1])
    rounding = np.where(y > 0, 0.3, 0.1 + 0.2)
    moved = np.column_stack([X * units + np.eye(6)[0] * 2.0**42, rounding])
    found = model.fit(form(moved), y + 2.0**42).coef_
    np.testing.assert_allclose(found, np.r_[expected / units, 0], rtol=1e-7)
    assert np.count_nonzero(expected[:3]) == 3


@pytest.mark.parametrize("centre", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_joined_summaries_have_the_gram_matrix_of_their_samples(centre, seed):
    rng = np.random.default_rng(seed)
    Z, weights = rng.normal(size=(9000, 9)) + 3, rng.random(9000)
    parts = np.split(rng.permutation(9000), [1, rng.integers(2, 20), 500])
    joined = Summary.joined(
        [Summary.of(Z[:, :7], Z[:, 7:], weights, s, centre=centre, compress=True) for s in parts]
    )
    means = centre * np.average(Z, axis=0, weights=weights)
    gram = (Z - means).T * weights @ (Z - means)
    np.testing.assert_allclose(joined.means, means, rtol=1e-12)
    np.testing.assert_allclose(joined.rows.T @ joined.rows, gram, atol=1e-12 * gram.max())


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize(
    "cv", [4, selection.ShuffleSplit(3, random_state=0), selection.TimeSeriesSplit(3)], ids=str
)
def test_folds_from_summaries_equal_folds_from_samples(monkeypatch, cv, fit_intercept):
    X, y = problem(n=80)
    X[3, 3], X[20:, 4] = 1e9, 5.0  # In one fold's test set: an outlier, and all of a variation.
    weights, model = (
        np.arange(80) % 4,
        DantzigSelectorCV(num=NUM, cv=cv, fit_intercept=fit_intercept),
    )
    tall = sklearn.clone(model).fit(X, y, weights)
    monkeypatch.setattr(_data, "_MOST_COLUMNS_IN_FOLDS", 0)
    np.testing.assert_allclose(tall.mse_path_, model.fit(X, y, weights).mse_path_, rtol=1e-6)
    np.testing.assert_allclose(tall.coef_, model.coef_, rtol=1e-7)


@pytest.mark.parametrize(
    "model", [DantzigSelector(0.1), DantzigSelectorCV(num=NUM, min_ratio=1e-4)]
)
def test_selection_in_a_pipeline_keeps_the_support(model):
    X, y = problem([100, 1, 1, 1, 0, 0], noise=0)
    assert SelectFromModel(model).fit(X, y).get_support(indices=True).tolist() == [0, 1, 2, 3]


class Blocks(selection.BaseCrossValidator):
    """A splitter with metadata of its own."""

    def split(self, X, y=None, groups=None, blocks=None):
        return selection.LeaveOneGroupOut().split(X, y, blocks)

    def get_n_splits(self, X=None, y=None, groups=None):
        return 10


def test_metadata_is_routed_to_the_splitter():
    (X, y), groups = problem(), np.arange(50) % 10
    model = DantzigSelectorCV(num=NUM, cv=selection.GroupKFold(3))
    expected, outer = sklearn.clone(model).fit(X, y, groups=groups), selection.GroupKFold(2)
    with pytest.raises(TypeError, match=r"'blocks'.*routing is off"):
        model.fit(X, y, blocks=groups)
    with sklearn.config_context(enable_metadata_routing=True):
        for asking in (model, sklearn.clone(model).set_fit_request(groups=True)):
            found = make_pipeline(asking).fit(X, y, groups=groups)[0]
            np.testing.assert_array_equal(found.mse_path_, expected.mse_path_)
        for inner in (model, DantzigSelectorCV(num=NUM)):
            inner.set_fit_request(sample_weight=True).set_score_request(sample_weight=False)
            params = {"groups": groups, "sample_weight": groups + 1}
            assert selection.cross_val_score(inner, X, y, cv=outer, params=params).min() > 0.9
        own = DantzigSelectorCV(num=NUM, cv=Blocks().set_split_request(blocks="site"))
        assert make_pipeline(own).fit(X, y, site=groups)[0].mse_path_.shape == (NUM, 10)
        with pytest.raises(TypeError, match=r"'blocks'.*not requested"):
            model.fit(X, y, blocks=groups)


@pytest.mark.parametrize("form", FORMS)
def test_feature_weights_equal_highs(form):
    X, y = problem(np.r_[3, -2, 1, np.zeros(17)], n=12)
    weights = np.random.default_rng(0).uniform(0.2, 3, 20) * (np.arange(20) != 7)
    expected = highs(X[:, 1:], y, 0.2, weights[1:])
    model = DantzigSelector(0.2, weights=np.r_[np.inf, weights[1:]]).fit(form(X), y)
    np.testing.assert_allclose(model.coef_, np.r_[0, expected], atol=1e-8)


def test_weights_go_by_name():
    X, y = problem(n=5)
    frame = pd.DataFrame(X, columns=list("abcdef"))
    expected = DantzigSelector(0.1, weights=[9, 1, 1, 1, 0.1, 1]).fit(X, y).coef_
    assert not np.allclose(expected, DantzigSelector(0.1).fit(X, y).coef_)
    for named in ({"e": 0.1, "a": 9}, pd.Series({"e": 0.1, "a": 9})):
        np.testing.assert_allclose(
            DantzigSelector(0.1, weights=named).fit(frame, y).coef_, expected
        )


@pytest.mark.parametrize("form", FORMS)
def test_several_targets_are_each_fitted_on_their_own(form):
    X, y = problem()
    Y = np.column_stack([y, 1e3 * problem([0, 0, 0, 1, 0, 0])[1] + 5, np.ones(50)])
    fixed = DantzigSelector([0.5, 900, 1]).fit(form(X), Y)
    tuned = DantzigSelectorCV(num=NUM).fit(form(X), Y)
    for k, column in enumerate(Y.T):
        np.testing.assert_allclose(fixed.coef_[k], highs(X, column, fixed.delta[k]), atol=1e-7)
        alone = DantzigSelectorCV(num=NUM).fit(X, column)
        np.testing.assert_allclose(tuned.predict(X)[:, k], alone.predict(X), rtol=1e-8)
        np.testing.assert_allclose(tuned.mse_path_[k], alone.mse_path_, rtol=1e-8)
    assert fixed.selected_features_.tolist() == [
        f"x{j}" for j in np.flatnonzero(fixed.coef_.any(0))
    ]
    assert (
        plots.cross_validation(tuned, target=1).axes[0].lines[1].get_xdata()[0] == tuned.delta_[1]
    )
    pyplot.close()
    with pytest.raises(ValueError, match="target must be a number from 0 to 2"):
        plots.cross_validation(tuned)


@pytest.mark.parametrize(
    ("noise", "options", "message"),
    [
        (0, {}, "smallest delta.*Lower min_ratio"),
        (0, {"deltas": np.arange(1.0, 9)}, "smallest delta.*Add smaller"),
        (9, {"deltas": np.arange(1.0, 9) / 100}, "largest delta.*Add larger"),
        (0, {"deltas": np.arange(8.0)}, None),
        (3, {}, None),
    ],
)
def test_the_end_of_the_grid_is_pointed_out(noise, options, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        DantzigSelectorCV(num=NUM, **options).fit(*problem(noise=noise))
    assert [warning.filename for warning in caught] == [__file__] * bool(message)
    assert not message or re.search(message, str(caught[0].message))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(6))
def test_positive_equals_highs_and_its_refit_is_bounded_least_squares(form, seed):
    X, y = problem(np.r_[3, -2, 1, np.zeros(17)], n=12, seed=seed)
    positive = np.arange(20) != 1 if seed % 2 else np.ones(20, bool)
    expected, model = highs(X, y, 0.3, 1, positive), DantzigSelector(0.3, positive=positive)
    if expected is None:
        with pytest.raises(ValueError, match=r"No model keeps to `positive` at delta = 0\.3"):
            model.fit(form(X), y)
        return
    np.testing.assert_allclose(model.fit(form(X), y).coef_, expected, atol=1e-7)
    used = model.coef_ != 0
    bounds = np.where(positive[used], 0, -np.inf), np.inf
    best = optimize.lsq_linear((X - X.mean(0))[:, used], y - y.mean(), bounds, "bvls").x
    np.testing.assert_allclose(
        model.set_params(refit=True).fit(form(X), y).coef_[used], best, atol=1e-7
    )


def test_cross_validation_passes_over_infeasible_deltas():
    X, y = problem([3, -0.5, 1, 0, 0, 0])
    model = DantzigSelectorCV(num=NUM, positive=True).fit(X, y)
    assert np.isinf(model.mse_path_[-1]).all() and model.converged_ and model.coef_[0] > 1
    np.testing.assert_allclose(model.coef_, highs(X, y, model.delta_, 1, True), atol=1e-8)
    with pytest.raises(ValueError, match="No model keeps"):
        DantzigSelector(model.deltas_[-1], positive="x1").fit(X, y)


def test_one_sided_bounds_leave_a_model_at_every_delta():
    X, y = problem([3, -9, 1, 0, 0, 0])
    model = DantzigSelectorCV(num=NUM, positive=True, one_sided=True).fit(X, y)
    assert np.isfinite(model.mse_path_).all() and model.converged_
    np.testing.assert_allclose(model.coef_, highs(X, y, model.delta_, 1, True, True), atol=1e-8)
    top = model.deltas_[0]
    for delta, is_empty in ((1.001 * top, True), (0.999 * top, False)):
        coef = DantzigSelector(delta, positive=True, one_sided=True).fit(X, y).coef_
        assert coef.any() != is_empty


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, 2]}, r"weights has shape \(2,\), but X has 6 features"),
        ({"weights": -1}, "weights must not be negative"),
        ({"weights": {"x1": np.nan}}, "or NaN"),
        ({"weights": {"age": 2}}, "names 'age', which is not a feature"),
        ({"weights": "high"}, "weights must be real numbers"),
        ({"positive": [0, 1, 0, 0, 0, 0]}, "positive must be True, False"),
        ({"delta": [1, 2]}, "one for each of the 1 targets"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        DantzigSelector(**options).fit(*problem())
