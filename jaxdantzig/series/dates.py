"""The regular grid on which the times of a pandas Series lie."""

from typing import Any

import numpy as np

from jaxdantzig.support.extras import require

_DAY = np.timedelta64(1, "D")
_ISO_DATE = r"\d{4}-\d\d(-\d\d([ T][\d:.]+)?)?"  # As `read_csv` leaves dates, unless it is asked.
_JITTER = 0.15  # The share of a step by which a time may be off, as rounded decimal years are.
_DAYS_OFF = 4  # The same for the day of the month, which may have been moved to a business day.


def on_grid(index: Any) -> tuple[np.ndarray, Any]:
    """Each sample's place on the grid, and the grid. Labels that are not times keep their order."""
    pandas = require("pandas", "pandas")
    if index.inferred_type == "string" and index.str.fullmatch(_ISO_DATE).all():
        places, times = on_grid(pandas.DatetimeIndex(index))
        return places, index if np.array_equal(places, np.arange(len(times))) else times
    if index.inferred_type in ("date", "datetime"):
        index = pandas.DatetimeIndex(index)
    if not (isinstance(index, pandas.PeriodIndex) or index.dtype.kind in "iufMm") or len(index) < 2:
        return np.arange(len(index)), index
    if index.hasnans:
        raise ValueError("The index of the series has a missing time. Drop that sample.")
    if index.has_duplicates:
        raise ValueError(
            f"The index of the series has repeated times, such as {index[index.duplicated()][0]}. "
            "Resample it first, as with series.groupby(level=0).mean()."
        )
    order = index.argsort()
    times = index if index.is_monotonic_increasing else index[order]
    found = _places(times, pandas)
    if found is None:
        raise ValueError(
            "The times of the series are irregular: their spacings are not multiples of one step. "
            'Resample it first, as with series.resample("D").mean().'
        )
    places, fill = found
    if places[-1] >= len(times):
        missing = np.setdiff1d(np.arange(places[-1]), places)
        times = times.append(fill(missing)).sort_values().rename(index.name)
    return places[np.argsort(order)], times


def _counted(ticks: np.ndarray, jitter: float = 0.0) -> tuple[np.ndarray, Any] | None:
    """Rising numbers as counts of their least spacing, and that, unless most are left out."""
    spacings = np.diff(ticks)
    if (step := spacings.min()) <= 0 * step:
        return None
    if jitter:
        step = np.mean(spacings[spacings < 1.5 * step])
    counts = np.round(spacings / step)
    if np.max(np.abs(spacings / step - counts) / np.sqrt(counts)) > jitter or np.median(counts) > 2:
        return None
    return np.r_[0, np.cumsum(counts)].astype(int), step


def _places(times: Any, pandas: Any) -> tuple[np.ndarray, Any] | None:
    """The places of rising times, and the function from other places to their times."""
    if isinstance(times, pandas.PeriodIndex):
        if not (found := _counted(times.asi8)):
            return None
        return found[0], lambda k: pandas.PeriodIndex.from_ordinals(
            times.asi8[0] + k * found[1], freq=times.freq
        )
    if getattr(times, "freq", None) is not None:
        return np.arange(len(times)), None
    if times.dtype.kind == "M":
        return _dates(times, pandas)
    values = np.asarray(times.to_numpy())
    if not (found := _counted(values, _JITTER * (values.dtype.kind == "f"))):
        return None
    return found[0], lambda k: pandas.Index(values[0] + k * found[1])


def _dates(times: Any, pandas: Any) -> tuple[np.ndarray, Any] | None:
    clock = times.tz_localize(None).to_numpy()

    def local(values: Any) -> Any:
        dates = pandas.DatetimeIndex(values)
        return dates.tz_localize(
            times.tz, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward"
        )

    daily = _counted(clock)
    if daily and daily[1] == _DAY and daily[0][-1] > 7 and times.day_of_week.max() < 5:
        days = clock.astype("datetime64[D]")
        places = np.busday_count(days[0], days)
        return places, lambda k: local(np.busday_offset(days[0], k) + (clock[0] - days[0]))
    # Hours go by the absolute time, and days by the clock on the wall.
    if daily and daily[1] >= _DAY:
        return daily[0], lambda k: local(clock[0] + k * daily[1])
    if fixed := _counted((times - times[0]).to_numpy()):
        return fixed[0], lambda k: times[0] + pandas.TimedeltaIndex(k * fixed[1])
    spread = min(np.ptp(np.asarray(v)) for v in (times.day, times.days_in_month - times.day))
    if spread <= _DAYS_OFF and (monthly := _counted(np.asarray(12 * times.year + times.month))):
        day = {"day": 31} if times.is_month_end.all() else {}
        shifts = lambda k: [pandas.DateOffset(months=int(m), **day) for m in k * monthly[1]]  # noqa: E731
        return monthly[0], lambda k: pandas.DatetimeIndex([times[0] + shift for shift in shifts(k)])
    return (np.arange(len(times)), None) if len(times) > 2 and pandas.infer_freq(times) else None
