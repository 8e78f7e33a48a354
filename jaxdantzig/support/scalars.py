"""Checks of scalar options."""

from typing import Any

import numpy as np

from jaxdantzig.support.arrays import has_masked_entries, is_concrete


def require_in_range(
    value: Any,
    name: str,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
) -> None:
    """Refuse anything but one real, finite number in range. `None` and tracers pass."""
    if value is None or not is_concrete(value):
        return
    if has_masked_entries(value):
        raise ValueError(f"{name} must be one real number, but is masked")
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be one real number, but is {value!r}")
    if not np.isfinite(array):
        raise ValueError(f"{name} must be finite, but is {value}")
    if above is not None and array <= above:
        raise ValueError(f"{name} must be above {above}, but is {value}")
    if at_least is not None and array < at_least:
        rule = "not be negative" if at_least == 0 else f"be at least {at_least}"
        raise ValueError(f"{name} must {rule}, but is {value}")
    if at_most is not None and array > at_most:
        raise ValueError(f"{name} must be at most {at_most}, but is {value}")
