"""scikit-learn estimators. They need the `sklearn` extra."""

from jaxdantzig.support.extras import require

require("sklearn", "sklearn")

from jaxdantzig.sklearn._classifier import DantzigClassifier, DantzigClassifierCV  # noqa: E402
from jaxdantzig.sklearn._clime import CLIME, CLIMECV  # noqa: E402
from jaxdantzig.sklearn._cv import DantzigSelectorCV  # noqa: E402
from jaxdantzig.sklearn._debiased import DebiasedDantzig  # noqa: E402
from jaxdantzig.sklearn._selector import DantzigSelector  # noqa: E402

__all__ = [
    "CLIME",
    "CLIMECV",
    "DantzigClassifier",
    "DantzigClassifierCV",
    "DantzigSelector",
    "DantzigSelectorCV",
    "DebiasedDantzig",
]
