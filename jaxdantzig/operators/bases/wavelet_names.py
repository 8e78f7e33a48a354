"""The filters behind a wavelet's name."""

import functools
from typing import Any

import numpy as np
import pywt

from jaxdantzig.operators.bases.filter_bank import Filters


def read_wavelet(wavelet: Any) -> tuple[str, Filters]:
    """The name and the synthesis filters of a `pywt.Wavelet`, or of the name of one."""
    if isinstance(wavelet, str) and wavelet.lower() in pywt.wavelist(kind="discrete"):
        wavelet = pywt.Wavelet(wavelet)
    if not isinstance(wavelet, pywt.Wavelet):
        raise ValueError(
            f"wavelet {wavelet!r} is not a discrete wavelet of PyWavelets. Use 'haar' or one of "
            "the db, sym, coif, bior and rbio families, such as 'sym4'."
        )
    filters = tuple(wavelet.rec_lo), tuple(wavelet.rec_hi)
    if not (np.isfinite(filters).all() and np.any(filters, axis=1).all()):
        raise ValueError(f"wavelet {wavelet.name!r} has a filter that is zero or not finite.")
    return wavelet.name, filters


@functools.lru_cache(maxsize=32)
def is_orthonormal(filters: Filters) -> bool:
    """Whether the filters' even shifts are orthonormal.

    PyWavelets' own flag will not do: it calls dmey orthogonal, which is off by 2e-3.
    """
    low, high = np.array(filters)
    shifts = np.arange(1 - len(low), len(low))
    defects = [
        (np.correlate(a, b, "full") - (a is b) * (shifts == 0))[shifts % 2 == 0]
        for a, b in ((low, low), (high, high), (low, high))
    ]
    return bool(np.max(np.abs(defects)) < 1e-9)
