"""What every estimator owes to scikit-learn's users."""

import pickle

import numpy as np
import pytest
from astropy.utils.masked import Masked
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from jaxdantzig import sklearn as ours

MODELS = [
    ours.CLIME(),
    ours.CLIMECV(),
    ours.DebiasedDantzig(),
    ours.DantzigClassifier(),
    ours.DantzigClassifierCV(),
]


def problem():
    X = np.random.default_rng(0).standard_normal((60, 5))
    return X, (X[:, 0] > 0).astype(float)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_check_estimator(model):
    estimator_checks.check_estimator(model)
    estimator_checks.check_dataframe_column_names_consistency(type(model).__name__, model)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_a_searched_pipeline_survives_a_pickle(model):
    (X, y), pipeline = problem(), make_pipeline(StandardScaler(), model)
    grid = {"standardscaler__with_mean": [True, False]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X, y)
    assert np.ptp(search.cv_results_["mean_test_score"]) < 1e-6
    assert pickle.loads(pickle.dumps(search)).score(X, y) == search.score(X, y)


@pytest.mark.parametrize("masked", [np.ma.masked_array, Masked], ids=["numpy", "astropy"])
@pytest.mark.parametrize(
    "model", [*MODELS, ours.DantzigSelector(), ours.DantzigSelectorCV([9, 1, 0])], ids=repr
)
def test_hidden_values_are_never_fitted(model, masked):
    (X, y), model = problem(), clone(model)
    holed = masked(X, mask=X > 2)
    for rows in (holed, list(holed)):
        with pytest.raises(ValueError, match="X is a masked array with masked entries"):
            model.fit(rows, y)
    if hasattr(model, "predict"):
        with pytest.raises(ValueError, match="y is a masked array"):
            model.fit(X, masked(y, mask=y > 0))
    whole = masked(X, mask=False)
    assert model.fit(whole, masked(y, mask=False)).score(whole, y) == clone(model).fit(X, y).score(
        X, y
    )
    with pytest.raises(ValueError, match="X is a masked array"):
        model.score(holed, y)
