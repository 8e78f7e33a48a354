"""The blocks of a measured series or a spectrum."""

import math
import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.arguments import as_count
from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.traits import Band, Traits
from jaxdantzig.support.pytree import pytree, set_fields, static
from jaxdantzig.support.vectors import times

_WIDTH_RATIO = 1.4  # Between neighbouring widths. A finer grid starts each peak nearer its place.
_REACH = 8  # Widths beyond which a peak is 0 in double precision, to 14 digits.


def _traits(block: Operator, kind: Any) -> Traits:
    from jaxdantzig.series.estimator import Structural  # It needs the blocks.

    return Traits((Band(block.shape[1], False),), kind, Structural())


@pytree
class Smooth(Operator):
    """A part that is not sparse. Its coefficients are its samples."""

    p: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.p, self.p

    @property
    def traits(self) -> Traits:
        return _traits(self, "smooth")

    def apply(self, v: Array) -> Array:
        return v

    def apply_adjoint(self, u: Array) -> Array:
        return u

    def energies(self, w: Array) -> Array:
        return w

    def describe(self) -> str:
        return str(self.p)


@pytree
class Trend(Smooth):
    """A smooth trend or baseline of p samples, for `separate`, which learns how smooth it is.

    It holds the constant of the signal. Its coefficients are its samples.
    """

    def __init__(self, p: int) -> None:
        set_fields(self, p=as_count(p, "p"))


@pytree
class Seasonal(Smooth):
    """A pattern that repeats and may slowly change, for `separate`, which learns how fast.

    Its coefficients are its samples.

    Args:
        p: The number of samples, which must hold two cycles.
        period: In samples, from 2 up. It need not be whole.
    """

    period: float = static()

    def __init__(self, p: int, period: float) -> None:
        p = as_count(p, "p")
        period = _as_number(period, "period")
        if period < 2:
            raise ValueError(f"period must be at least 2 samples, not {period:g}.")
        if p < 2 * period:
            raise ValueError(
                f"A period of {period:g} needs two cycles to be told from a trend, but there are "
                f"only {p} samples."
            )
        set_fields(self, p=p, period=period)

    def describe(self) -> str:
        return f"{self.p}, period={self.period:g}"


@pytree
class Steps(Operator):
    """Shifts of the level: atom j is 0 before sample j, and 1 from there on.

    Beside a `Trend`, the part starts at 0. Otherwise atom 0 holds the first level.

    >>> (Steps(4) @ np.array([1.0, 0.0, 2.0, 0.0])).tolist()
    [1.0, 1.0, 3.0, 3.0]
    """

    p: int = static()

    def __init__(self, p: int) -> None:
        set_fields(self, p=as_count(p, "p"))

    @property
    def shape(self) -> tuple[int, int]:
        return self.p, self.p

    @property
    def traits(self) -> Traits:
        return _traits(self, "steps")

    def apply(self, v: Array) -> Array:
        return lax.cumsum(v, v.ndim - 1)

    def apply_adjoint(self, u: Array) -> Array:
        return lax.cumsum(u, u.ndim - 1, reverse=True)

    def energies(self, w: Array) -> Array:
        return self.apply_adjoint(w)

    def describe(self) -> str:
        return str(self.p)


@pytree
class Peaks(Operator):
    """Positive peaks: Gaussians of height 1, at every sample and for a ladder of widths.

    `separate` moves them off that grid, gives each an exponential tail or Lorentzian wings where
    the data shows them, and makes any other shape from several. Its `coef` spells the part in the
    narrowest atoms, which is exact only for peaks that are wider than those and clear of the ends.

    Args:
        p: The number of samples.
        widths: The least and the most standard deviation of a peak, in samples.
    """

    p: int = static()
    widths: tuple[float, float] = static()

    def __init__(self, p: int, widths: tuple[float, float]) -> None:
        p = as_count(p, "p")
        if np.shape(widths) != (2,):
            raise ValueError(f"widths must be a pair, (least, most), not {widths!r}.")
        least, most = (_as_number(width, "each of widths") for width in widths)
        if not 0 < least <= most <= p:
            raise ValueError(
                f"widths must have 0 < least <= most <= p, in samples, but are {least:g} and "
                f"{most:g}, and p is {p}."
            )
        set_fields(self, p=p, widths=(least, most))

    @property
    def ladder(self) -> np.ndarray:
        """The widths of the grid. The coefficients hold p positions for each in turn."""
        least, most = self.widths
        return np.geomspace(least, most, 1 + math.ceil(math.log(most / least, _WIDTH_RATIO)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.p, self.p * len(self.ladder)

    @property
    def traits(self) -> Traits:
        return _traits(self, "peaks")

    def apply(self, v: Array) -> Array:
        return self._blurred(v.reshape(*v.shape[:-1], -1, self.p), self.ladder).sum(axis=-2)

    def apply_adjoint(self, u: Array) -> Array:
        return self._blurred(u[..., None, :], self.ladder).reshape(*u.shape[:-1], -1)

    def energies(self, w: Array) -> Array:
        return self._blurred(w[None], self.ladder / math.sqrt(2)).ravel().clip(0)

    def _blurred(self, rows: Array, widths: np.ndarray) -> Array:
        """Each row convolved with the Gaussian of its width."""
        if jnp.iscomplexobj(rows):
            return lax.complex(self._blurred(rows.real, widths), self._blurred(rows.imag, widths))
        from scipy.fft import next_fast_len  # It would slow down `import jaxdantzig`.

        size = next_fast_len(self.p + min(math.ceil(_REACH * widths[-1]), self.p), True)
        lags = size / 2 - jnp.abs(jnp.arange(size, dtype=rows.dtype) - size / 2)
        kernels = jnp.exp(-0.5 * jnp.outer((1 / widths).astype(rows.dtype), lags) ** 2)
        spectra = jnp.fft.rfft(rows, size)
        spectra = jnp.broadcast_to(spectra, (*rows.shape[:-2], len(widths), spectra.shape[-1]))
        return jnp.fft.irfft(times(spectra, jnp.fft.rfft(kernels)), size)[..., : self.p]

    def describe(self) -> str:
        return "{}, widths=({:g}, {:g})".format(self.p, *self.widths)


def _as_number(value: Any, name: str) -> float:
    number = (
        value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
    )
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(
            f"{name} must be a number of samples that jit does not trace, not {value!r}."
        )
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {value!r}.")
    return float(number)
