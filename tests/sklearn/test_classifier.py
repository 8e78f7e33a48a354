"""The classifiers against HiGHS, `LogisticRegression` and `GridSearchCV`."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import sparse
from sklearn import datasets
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.preprocessing import StandardScaler, scale

from experiments import oracles
from jaxdantzig import plots
from jaxdantzig.sklearn import DantzigClassifier, DantzigClassifierCV

pytestmark = pytest.mark.filterwarnings("error")


def problem(classes=3, n=90, seed=0):
    """Feature k is high in class k, and the others are noise."""
    X, y = np.random.default_rng(seed).standard_normal((n, 24)), np.arange(n) % classes
    X[np.arange(n), y] += 3
    return X, y


@pytest.mark.parametrize("classes", [2, 3])
def test_it_is_logistic_regression_on_the_features_of_highs(classes):
    X, y = problem(classes)
    model = DantzigClassifier(0.09, C=0.5).fit(X, y)
    M, targets = scale(X) / np.sqrt(90), scale(np.eye(classes)[y]).T / np.sqrt(90)
    deltas = [*0.8 ** np.arange(11), 0.09]
    used = np.abs([oracles.highs(M, t, delta) for t in targets for delta in deltas]).max(0) > 1e-9
    np.testing.assert_array_equal(model.coef_.any(axis=0), used)
    assert classes < used.sum() < 20 and model.converged_
    # scikit-learn 1.10 replaces C by its inverse.
    ridge = {"alpha": 2} if "alpha" in LogisticRegression().get_params() else {"C": 0.5}
    peer = LogisticRegression(**ridge, tol=1e-10).fit(scale(X[:, used]), y)
    np.testing.assert_allclose(
        model.predict_proba(X), peer.predict_proba(scale(X[:, used])), 0, 3e-3
    )


def test_cross_validation_scores_as_a_grid_search_does():
    (X, y), groups, deltas = problem(), np.arange(90) // 10, [0.5, 0.13, 0.03]
    model = DantzigClassifierCV(deltas, C=1, cv=GroupKFold(3)).fit(X, y, groups=groups)
    search = GridSearchCV(DantzigClassifier(), {"delta": deltas}, scoring="neg_log_loss")
    search.set_params(cv=GroupKFold(3)).fit(X, y, groups=groups)
    losses = -search.cv_results_["mean_test_score"]
    np.testing.assert_allclose(model.loss_path_.mean(axis=1), losses, atol=2e-3)
    np.testing.assert_allclose(model.coef_, search.best_estimator_.coef_)


@pytest.mark.parametrize("labels", [["b", "c", "a"], [7, -1, 100], [True, False]], ids=str)
def test_any_labels_units_and_odd_columns(labels):
    X, y = problem(len(labels))
    named, (new, truth) = np.array(labels)[y], problem(len(labels), 300, 1)

    def odd(X):
        frame = pd.DataFrame((X + 50) * 10.0 ** np.linspace(-9, 9, 24)).add_prefix("f")
        return frame.assign(flat=0.1, twin=-3 * frame.f1)

    model = DantzigClassifierCV().fit(odd(X), named)
    assert model.score(odd(new), np.array(labels)[truth]) > 0.93
    assert {"f1", "flat", "twin"} & set(model.selected_features_) == {"f1"}
    plain = DantzigClassifierCV().fit(X, y).predict_proba(new)[:, np.argsort(labels)]
    np.testing.assert_allclose(model.predict_proba(odd(new)), plain, atol=3e-3)


def test_sparse_input_gives_the_same_model():
    X, y = problem()
    X = np.where(X > 0.5, X, 0)
    X[:, 1] += 1e6
    dense, thin = (DantzigClassifier().fit(form(X), y) for form in (np.asarray, sparse.csr_array))
    np.testing.assert_array_equal(thin.selected_features_, dense.selected_features_)
    np.testing.assert_allclose(thin.predict_proba(X), dense.predict_proba(X), atol=3e-3)


@pytest.mark.parametrize(("weight", "shares"), [(None, [0.8, 0.2]), ("balanced", [0.5, 0.5])])
def test_without_a_feature_it_gives_the_shares_of_the_classes(weight, shares):
    y = np.arange(90) < 18
    for X, delta in ((problem()[0], 1), (np.ones((90, 3)), 0.1)):
        model = DantzigClassifier(delta, class_weight=weight).fit(X, y)
        np.testing.assert_allclose(model.predict_proba(X[:1]), [shares])


def test_a_class_that_is_too_small_is_named():
    X, y = problem()
    y = np.where(np.arange(90) < 4, "rare", y.astype(str))
    assert DantzigClassifierCV(cv=4).fit(X, y).loss_path_.shape == (24, 4)
    with pytest.raises(ValueError, match="'rare' has too few samples for 5 folds: only 4"):
        DantzigClassifierCV().fit(X, y)
    with pytest.raises(ValueError, match=r"'rare' has too few.*fold 0 of cv trains on none"):
        DantzigClassifierCV(cv=KFold(3)).fit(X, y)
    with pytest.raises(ValueError, match="only one class, 'rare'"):
        DantzigClassifier().fit(X[:4], y[:4])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wine", "breast_cancer"])
def test_raw_public_data(name):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    assert cross_val_score(DantzigClassifierCV(), X, y, cv=3).mean() > 0.95


def test_class_weights_are_those_of_logistic_regression():
    (X, y), weight = problem(), {0: 5, 2: 0.3}
    model = DantzigClassifier(0, class_weight=weight).fit(X[:, 1:4], y)
    weights = np.array([5, 1, 0.3])[y]
    Z = StandardScaler().fit_transform(X[:, 1:4], sample_weight=weights)
    peer = LogisticRegression(class_weight=weight, tol=1e-10).fit(Z, y)
    np.testing.assert_allclose(model.predict_proba(X[:, 1:4]), peer.predict_proba(Z), atol=3e-3)
    with pytest.raises(ValueError, match="class_weight must be positive"):
        DantzigClassifier(class_weight={0: 0}).fit(X, y)


def test_the_plot_shows_the_log_loss():
    model = DantzigClassifierCV([0.5, 0.1]).fit(*problem())
    (ax,) = plots.cross_validation(model, ax=Figure().subplots()).axes
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), model.loss_path_.mean(axis=1))
    assert ax.get_ylabel() == "held-out log loss"


def test_a_small_contrast_under_a_common_factor_gets_sure_probabilities():
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((600, 24))
    X, y = rng.standard_normal((600, 1)) + 0.05 * Z, Z[:, 0] > Z[:, 1]
    model = DantzigClassifierCV().fit(X[:90], y[:90])
    assert model.C_ > 1 and log_loss(y[90:], model.predict_proba(X[90:])) < 0.2
    assert DantzigClassifierCV(C=2).fit(X[:90], y[:90]).C_ == 2
