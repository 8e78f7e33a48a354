"""The error on a hidden tenth of real seasonal series, and on their hidden last cycle."""

import warnings

import numpy as np
import statsmodels.api as sm
from statsmodels.datasets import elec_equip
from statsmodels.tsa.seasonal import STL

import jaxdantzig as jd
from experiments.checks import require
from experiments.series.signals import rms


def real_series() -> dict[str, tuple[np.ndarray, int]]:
    co2 = sm.datasets.co2.load_pandas().data.co2
    nino = sm.datasets.elnino.load_pandas().data.set_index("YEAR").to_numpy().ravel()
    orders = elec_equip.load_pandas().data.iloc[:, 0].to_numpy()
    return {
        "Monthly CO2": (co2.resample("MS").mean().to_numpy(), 12),
        "Electrical equipment": (orders, 12),
        "El Nino": (nino, 12),
    }


def iterated_stl(y: np.ndarray, period: int) -> np.ndarray:
    t, is_seen = np.arange(len(y)), ~np.isnan(y)
    filled = np.interp(t, t[is_seen], y[is_seen])
    for _ in range(15):
        fit = STL(filled, period).fit()
        filled = np.where(is_seen, y, fit.trend + fit.seasonal)
    return filled


def unobserved_components(y: np.ndarray, period: int) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=period).fit(disp=0)
    return fit.level.smoothed + fit.seasonal.smoothed


def run(quick: bool) -> list[dict[str, str]]:
    rows, rng = [], np.random.default_rng(25)
    for name, (y, period) in list(real_series().items())[slice(1, 2) if quick else slice(None)]:
        errors, ends = [], []
        for draw in range(1 if quick else 5):
            is_hidden = (rng.random(len(y)) < 0.1) & ~np.isnan(y)
            given = np.where(is_hidden, np.nan, y)
            fits = [tool(given, period) for tool in (iterated_stl, unobserved_components)]
            fits.insert(0, np.asarray(jd.decompose(given, period).signal))
            errors.append([rms((fit - y)[is_hidden]) for fit in fits])
            past = y[: len(y) - 5 * draw]
            ahead = jd.decompose(np.r_[past[:-period], np.full(period, np.nan)], period).signal
            guesses = np.asarray(ahead)[-period:], past[-2 * period : -period]
            ends.append([rms(guess - past[-period:]) for guess in guesses])
        means = np.r_[np.mean(errors, axis=0), np.mean(ends, axis=0)]
        require(
            not quick or means[0] < 1.3 * means[1], f"about STL's error at most, but got {means}"
        )
        titles = "Ours", "STL", "UnobservedComponents", "Last cycle", "Repeating the one before"
        rows.append({"Series": name} | {k: f"{v:.2f}" for k, v in zip(titles, means, strict=True)})
    return rows
