"""scikit-learn estimators. They need the `sklearn` extra."""

from jaxdantzig.support.extras import require

require("sklearn", "sklearn")

from jaxdantzig.sklearn._cv import DantzigSelectorCV  # noqa: E402
from jaxdantzig.sklearn._selector import DantzigSelector  # noqa: E402

__all__ = ["DantzigSelector", "DantzigSelectorCV"]
