"""`decompose`: the trend, seasons, steps and outliers of a series, in one call."""

import dataclasses
import math
import warnings
from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdantzig.operators import Dictionary, Identity
from jaxdantzig.operators.sensing.gaps import Gaps
from jaxdantzig.separation.findings import Finding, reported, with_findings
from jaxdantzig.separation.result import Separation, StandardErrors
from jaxdantzig.separation.tables import Labels, is_pandas
from jaxdantzig.series.blocks import Seasonal, Steps, Trend
from jaxdantzig.series.dates import on_grid
from jaxdantzig.series.estimator import fit_whole, usual_room
from jaxdantzig.series.model import Data, build_model
from jaxdantzig.series.parts import Parts, fit_parts
from jaxdantzig.series.result import as_separation
from jaxdantzig.series.windows import joined, plan_windows, resized
from jaxdantzig.support.arrays import as_array, fill_missing, is_concrete
from jaxdantzig.support.eager import eager_jit, is_eager

_LEAST_SAMPLES = 5  # A line takes two, and the rest must give a noise level.
# A new program is for this many times the series' length, and serves down to this share of its own.
# More of the first and less of the second compile less often, and compute on more padding.
_HEADROOM, _LEAST_FILL = 1.125, 0.7
# An eager fit starts with few places for events, as that is fast.
_FIRST_ROOM, _LAST_ROOM = 32, 512
_FEW = 0.25  # More huge samples than this share are the signal, and the rest has next to no noise.

_SHORT = 1024  # Up to this length a fit takes far less time than optimising its program would.

_lengths: set[int] = set()  # Those for which there is a program.
_fit = eager_jit(lambda model: model.blocks[0].shape[0], unoptimised=_SHORT)(fit_parts)


def decompose(series: Any, period: Any = None, multiplicative: bool = False) -> Separation:
    """Split a series into "trend", "season", "steps" and "outliers", each with its error bars.

    Nothing needs tuning: it learns how smooth the trend is, how fast the season changes, and the
    level and the autocorrelation of the noise. It works under `jit`, `vmap` and `grad`.

    Args:
        series: An array or a pandas Series. NaN, NA and masked samples are gaps, which the parts
            fill. A Series is sorted by time, and a time that is left out is a gap too.
        period: The length of a cycle in samples, which need not be whole. A list of them gives the
            parts "season_7", "season_365.25" and so on. Without one there is no season.
        multiplicative: Whether the parts multiply. All but the trend are then factors, as are the
            sizes of the events, and `sigma` and `coef` refer to the logarithm.

    >>> t = np.arange(120)
    >>> noise = np.random.default_rng(0).normal(0, 0.1, 120)
    >>> parts = decompose(0.02 * t + np.sin(np.pi * t / 6) + (t >= 70) + noise, period=12)
    >>> parts.events()[["component", "position"]].values.tolist()
    [['steps', 70]]
    """
    if not isinstance(multiplicative, bool | np.bool_):
        raise TypeError(f"multiplicative must be True or False, but is {multiplicative!r}")
    y, labels = _read_series(series)
    if is_concrete(y):
        _check_values(y, multiplicative)
    B = _dictionary(len(y), period)
    xp: Any = np if is_eager(y) else jnp
    precision = float(np.finfo(y.dtype).eps)
    dtype, seen = jax.dtypes.canonicalize_dtype(y.dtype), ~(np if is_concrete(y) else jnp).isnan(y)
    values = _centred(
        np.asarray(y, float) if is_concrete(y) else y, seen, multiplicative, precision
    )
    centred, offset, resolution = (xp.asarray(v, dtype) for v in values)
    data = Data(Gaps(seen), centred, resolution=resolution)
    fit, room = _eager_fit(B, data) if xp is np else _traced_fit(B, data)

    residual = xp.where(seen, centred - xp.sum(fit.components, axis=0), 0)
    fit = fit._replace(components=xp.concatenate([fit.components[:1] + offset, fit.components[1:]]))
    parts = dataclasses.replace(
        as_separation(B, fit, residual, room, xp), observed=seen, _labels=labels
    )
    parts = with_findings(parts, _drowned(centred, seen, xp))
    if multiplicative:
        parts = _exponential(parts, xp)
    if xp is np and not np.isfinite(parts.signal).all():
        raise ValueError(f"The series is too large or too small to fit in {dtype}. Rescale it.")
    parts = reported(parts)
    return jax.device_put(parts) if xp is np else parts


def _read_series(series: Any) -> tuple[Any, Labels | None]:
    """A real vector with NaN in its gaps, and its times if it has any."""
    index = series.index if is_pandas(series) else None
    if not is_concrete(series):
        y: Any = as_array(series, "series")
    else:
        is_masked = hasattr(series, "mask") and not callable(series.mask)
        y = np.asarray(fill_missing(getattr(series, "unmasked", series), np.nan))
        if y.dtype.kind not in "fciub":
            as_array(y, "series")  # It raises for what holds no numbers.
        is_single = y.dtype.kind == "f" and y.dtype.itemsize <= 4
        y = y.astype(complex if y.dtype.kind in "cO" else np.float32 if is_single else float)
        y = np.where(series.mask, np.nan, y) if is_masked else y
        y = y if y.imag.any() else y.real
    if y.dtype.kind == "c":
        raise ValueError("series must be real. Decompose its real and imaginary parts in turn.")
    if y.ndim == 0 or y.size != (max(y.shape) if index is None else len(index)):
        raise ValueError(
            f"series must be one vector, but has shape {y.shape}. For many, use "
            "jax.vmap(lambda y: jd.decompose(y, period))(rows)."
        )
    if index is None:
        return y.ravel(), None
    places, grid = on_grid(index)
    if len(grid) > 2 * len(places) and grid.dtype.kind in "iu":
        warnings.warn(
            f"The index of the series counts {len(grid)} steps, of which only {len(places)} have a "
            "sample, and the rest are taken for gaps. If it holds codes such as 202401, convert "
            "them to dates, or drop the index.",
            RuntimeWarning,
            stacklevel=3,
        )
    filled = np.full(len(grid), np.nan, y.dtype)
    filled[places] = y.ravel()
    return filled, Labels(grid)


def _check_values(y: np.ndarray, multiplicative: bool) -> None:
    if np.isinf(y).any():
        raise ValueError(
            f"series is infinite at sample {np.argmax(np.isinf(y))}. For a gap, use NaN."
        )
    if (count := np.count_nonzero(~np.isnan(y))) < _LEAST_SAMPLES:
        raise ValueError(
            f"series needs at least {_LEAST_SAMPLES} values that are not missing, but has {count}."
        )
    if multiplicative and (y <= 0).any():
        at = np.argmax(y <= 0)
        raise ValueError(
            f"multiplicative=True needs positive values, but sample {at} is {y[at]:g}."
        )


def _dictionary(p: int, period: Any) -> Dictionary:
    is_list = np.ndim(period) > 0
    seasons = [
        Seasonal(p, one) for one in (period if is_list else [] if period is None else [period])
    ]
    named = {f"season_{s.period:.10g}" if is_list else "season": s for s in seasons}
    if len(named) < len(seasons):
        raise ValueError(f"period must not repeat a value, but is {period!r}.")
    return Dictionary(trend=Trend(p), **named, steps=Steps(p), outliers=Identity(p))


def _centred(y: Any, seen: Any, multiplicative: bool, precision: float) -> tuple[Any, Any, Any]:
    """The series or its logarithm less an offset, that offset, and the error of its last place."""
    xp: Any = np if is_concrete(y) else jnp
    y = xp.log(xp.where(seen, y, 1)) if multiplicative else xp.where(seen, y, 0)
    offset = xp.nanmedian(xp.where(seen, lax.stop_gradient(y) if xp is jnp else y, np.nan))
    return xp.where(seen, y - offset, 0), offset, precision * (xp.abs(offset) + multiplicative)


def _drowned(centred: Any, seen: Any, xp: Any) -> Finding:
    """A few samples are so large that their rounding hides most of the others."""
    sizes, eps, count = xp.abs(centred), np.finfo(centred.dtype).eps, xp.sum(seen)
    lost = xp.sum((sizes > 0) & (sizes < eps * xp.max(sizes) / 2))
    large = xp.sum(sizes > eps**0.5 * xp.max(sizes))
    return Finding(
        (2 * lost > count) & (large < _FEW * count),
        "Sample {0} is so large that rounding hides the rest of the series. If it stands for a "
        "missing value, replace it and those like it by NaN.",
        (xp.argmax(sizes),),
    )


def _traced_fit(B: Dictionary, data: Data) -> tuple[Parts, int]:
    room = usual_room(B.blocks)
    return fit_whole(B, data, room), room


def _eager_fit(B: Dictionary, data: Data) -> tuple[Parts, int]:
    """The fit by a program that other lengths share, with as much room as the events need."""
    plan, n, room = plan_windows(B.blocks), len(data.y), _FIRST_ROOM
    assert isinstance(data.X, Gaps)
    if plan is None:
        size = min(
            (s for s in _lengths if _LEAST_FILL * s <= n <= s),
            default=16 * math.ceil(_HEADROOM * n / 16),
        )
        _lengths.add(size)
        pieces: list[tuple[Any, Any]] = [
            (np.pad(data.X.seen, (0, size - n)), np.pad(data.y, (0, size - n)))
        ]
    else:
        n = size = plan.size
        pieces = [(data.X.seen[at : at + n], data.y[at : at + n]) for at in plan.starts]
        if (fewest := min(int(seen.sum()) for seen, _ in pieces)) < _LEAST_SAMPLES:
            raise ValueError(
                f"A long series is fitted in windows of {n} samples, and a gap leaves one of them "
                f"{fewest} values. Decompose the series on either side of that gap."
            )
    short, data = resized(B, size), data._replace(windows=float(len(pieces)))
    while True:
        model = jax.device_put(build_model(short, size, room, data.y.dtype, n))
        is_last, fits = room >= min(_LAST_ROOM, n // 4), []
        for seen, y in pieces:
            fits.append(jax.device_get(_fit(model, data._replace(X=Gaps(seen), y=y))))
            if fits[-1].is_crowded and not is_last:
                break
        else:
            break
        room *= 4
    if plan is not None:
        return joined(B.blocks, plan, jax.tree.map(lambda *v: np.stack(v), *fits), np), room
    components, variances, coefs = jax.tree.map(lambda v: v[:, :n], (*fits[0][:2], fits[0].coefs))
    return fits[0]._replace(components=components, variances=variances, coefs=coefs), room


def _exponential(parts: Separation, xp: Any) -> Separation:
    """The parts of a series from those of its logarithm, with errors to first order."""
    assert parts.std is not None and parts._events is not None
    factors = OrderedDict((name, xp.exp(part)) for name, part in parts.components.items())
    errors = OrderedDict((name, factors[name] * std) for name, std in parts.std.components.items())
    signal, size = xp.exp(parts.signal), xp.exp(parts._events.size)
    return dataclasses.replace(
        parts,
        components=factors,
        signal=signal,
        residual=signal * xp.expm1(parts.residual),
        std=StandardErrors(errors, signal * parts.std.signal, parts.std.coef),
        _events=dataclasses.replace(parts._events, size=size, std=size * parts._events.std),
    )
