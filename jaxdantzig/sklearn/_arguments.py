"""Checks of the estimators' arguments that hold a value for each sample, feature or target."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.utils import check_array, check_scalar

from jaxdantzig.support.arrays import has_masked_entries
from jaxdantzig.support.scalars import require_in_range


def require_number(value: Any, name: str, below: float = np.inf, **limits: float) -> None:
    """Refuse anything but a finite real number within the limits of `require_in_range`."""
    if value is None:
        raise ValueError(f"{name} must be a number, but is None")
    require_in_range(value, name, **limits)
    if value >= below:
        raise ValueError(f"{name} must be under {below}, but is {value}")


def check_options(model: Any, *flags: str) -> None:
    """Check an estimator's `tol` and `max_steps`, and its named booleans."""
    for name in flags:
        check_scalar(getattr(model, name), name, (bool, np.bool_))
    require_number(model.tol, "tol", at_least=0)
    check_scalar(model.max_steps, "max_steps", numbers.Integral, min_val=0)


def read_grid(values: Any, name: str, hint: str = "", **limits: float) -> np.ndarray:
    """The values to try, from the largest down."""
    grid = np.asarray(values)
    if grid.ndim != 1 or not len(grid):
        raise ValueError(
            f"{name} must be a vector of one or more values, but has shape {grid.shape}.{hint}"
        )
    for value in grid.tolist():
        require_number(value, f"each of {name}", at_least=0, **limits)
    return np.sort(grid.astype(np.float64))[::-1].copy()


def feature_names(model: Any) -> np.ndarray:
    """Those of the data frame that the estimator has read, or else x0, x1, ..."""
    if hasattr(model, "feature_names_in_"):
        return model.feature_names_in_
    return np.array([f"x{j}" for j in range(model.n_features_in_)], dtype=object)


def listed(names: np.ndarray, most: int = 6) -> str:
    """The first few names, for a message."""
    others = f" and {len(names) - most} more" * (len(names) > most)
    return ", ".join(map(repr, names[:most].tolist())) + others


def refuse_masked(**arrays: Any) -> None:
    """scikit-learn would drop the mask and use the values under it."""
    for name, array in arrays.items():
        if has_masked_entries(array):
            raise ValueError(f"{name} is a masked array with masked entries. Drop or impute them.")


def read_sample_weight(sample_weight: Any, n: int) -> np.ndarray:
    """A weight of at least 0 for each sample, not all 0."""
    if sample_weight is None or isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(n, 1 if sample_weight is None else sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (n,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but there are {n} samples")
    if (weights < 0).any():
        raise ValueError(f"sample_weight must not be negative, but holds {weights.min()}")
    if not weights.any():
        raise ValueError("sample_weight must have at least one non-zero weight, but all are zero")
    return weights


def read_weights(weights: Any, features: np.ndarray) -> np.ndarray:
    """A weight from 0 to infinity for each of the named features."""
    values = _per_feature(1 if weights is None else weights, "weights", features, 1)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"weights must be real numbers, but hold {values.dtype}")
    if not (values >= 0).all():
        raise ValueError(f"weights must not be negative or NaN, but hold {values.min()}")
    return values.astype(np.float64)


def read_positive(positive: Any, features: np.ndarray) -> np.ndarray:
    """A boolean for each of the named features."""
    names = [positive] if isinstance(positive, str) else positive
    if isinstance(names, list | tuple | set) and all(isinstance(name, str) for name in names):
        positive = dict.fromkeys(names, True)
    values = _per_feature(positive, "positive", features, False)
    if values.dtype != bool:
        raise TypeError(
            "positive must be True, False, a boolean for each feature or names of features, but "
            f"holds {values.dtype}"
        )
    return values


def _per_feature(value: Any, name: str, features: np.ndarray, default: Any) -> np.ndarray:
    refuse_masked(**{name: value})
    # A pandas Series that is labelled by names goes by them, whatever its order.
    labelled = hasattr(value, "keys") and all(isinstance(key, str) for key in value.keys())  # noqa: SIM118
    if labelled or isinstance(value, Mapping):
        named, known = dict(value.items()), set(features)
        if unknown := [key for key in named if key not in known]:
            raise ValueError(
                f"{name} names {unknown[0]!r}, which is not a feature of X. Its first are "
                f"{features[:3].tolist()}."
            )
        value = [named.get(feature, default) for feature in features]
    values = np.asarray(value)
    if values.shape not in ((), features.shape):
        raise ValueError(f"{name} has shape {values.shape}, but X has {len(features)} features")
    return np.broadcast_to(values, features.shape)


def read_delta(delta: Any, targets: int) -> np.ndarray:
    """A delta for each target."""
    deltas = [delta] * targets if np.ndim(delta) == 0 else list(delta)
    if len(deltas) != targets:
        raise ValueError(
            f"delta must be one number, or one for each of the {targets} targets, but has "
            f"{len(deltas)}. To try several, use DantzigSelectorCV."
        )
    for each in deltas:
        require_number(each, "delta", at_least=0)
    return np.array(deltas, np.float64)
