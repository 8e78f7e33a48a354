"""Windowed Fourier atoms."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.arguments import Size, as_grid, per_axis
from jaxdantzig.operators.bases.fft import holds_conjugates
from jaxdantzig.operators.frames.frame import Frame
from jaxdantzig.operators.frames.windows import Windows
from jaxdantzig.operators.traits import Band, Traits
from jaxdantzig.support.pytree import pytree, set_fields, static
from jaxdantzig.support.vectors import scaled


@pytree
class Gabor(Frame):
    """Sinusoids under overlapping windows: `Gabor(p, window).H @ x` is a short-time DFT of x.

    Atom t * window + k is window number t times exp(2 pi i j k / window), where j counts from
    that window's start. The windows are Hann's, are cut where they overhang the signal, and have
    norm 1. If `p` is an image's shape, the atoms are products of one such atom for each axis, in
    the order of `numpy.kron`, under sine windows.

    Args:
        p: The signal's length, or an image's shape.
        window: The window's size in samples, or one size for each axis. It may exceed `p`.
        hop: The distance between windows. By default a quarter of their size, which gives four
            atoms for each sample of a signal, and sixteen for each pixel.

    >>> Gabor(1024, 128).shape
    (1024, 4096)
    """

    windows: tuple[Windows, ...] = static()

    def __init__(self, p: Size, window: Size, *, hop: Size | None = None) -> None:
        grid = as_grid(p)
        sizes = per_axis(window, grid, "window")
        quarters = tuple(max(size // 4, 1) for size in sizes)
        hops = quarters if hop is None else per_axis(hop, grid, "hop")
        if any(step > size for step, size in zip(hops, sizes, strict=True)):
            raise ValueError(f"hop={hop} exceeds window={window}, which would leave samples out.")
        power = 2 if len(grid) == 1 else 1
        windows = tuple(Windows(*axis, power) for axis in zip(grid, sizes, hops, strict=True))
        set_fields(self, grid=grid, windows=windows)

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.grid), math.prod(self.layout)

    @property
    def dtypes(self) -> tuple[Any, ...]:
        return (complex,)

    @property
    def frequencies(self) -> np.ndarray:
        squares = (np.tile(np.fft.fftfreq(w.size) ** 2, w.count) for w in self.windows)
        return np.sqrt(functools.reduce(np.add.outer, squares)).ravel()

    @property
    def traits(self) -> Traits:
        band = Band(self.shape[1], True, self.layout, is_redundant=True)
        return Traits((band,), is_normalised=True, constant=self.frame_constant)

    def closed_on(self, indices: np.ndarray | None) -> bool:
        return holds_conjugates(indices, self.layout, range(1, len(self.layout), 2))

    def apply(self, v: Array) -> Array:
        return synthesise(self, v, False)

    def apply_adjoint(self, u: Array) -> Array:
        return analyse(self, u, False)

    def energies(self, w: Array) -> Array:
        # The atoms of one window have the same modulus.
        x = self.on_grid(w)
        for windows in self.windows:
            x = windows.cut(jnp.moveaxis(x, self.axes[0], -1), 2).sum(-1)
        spaced = x.reshape([n for windows in self.windows for n in (windows.count, 1)])
        return jnp.broadcast_to(spaced, self.layout).ravel()

    @property
    def layout(self) -> tuple[int, ...]:
        """The coefficients as an array: windows and then bins, for each axis."""
        return tuple(n for w in self.windows for n in (w.count, w.size))

    def describe(self) -> str:
        sizes, hops = zip(*((w.size, w.hop) for w in self.windows), strict=True)
        size, hop = (each[0] if len(set(each)) == 1 else each for each in (sizes, hops))
        return f"{super().describe()}, {size}, hop={hop}"


@functools.partial(jax.jit, static_argnums=2)
def analyse(frame: Gabor, u: Array, real: bool) -> Array:
    """The coefficients of u. If it is `real`, only the first axis's bins up to the middle."""
    # Each axis in turn goes to the end, so the largest array is never transposed.
    x = frame.on_grid(u)
    for axis, w in enumerate(frame.windows):
        transform: Any = jnp.fft.rfft if real and axis == 0 else jnp.fft.fft
        spectra = transform(w.cut(jnp.moveaxis(x, frame.axes[0], -1)))
        x = lax.collapse(spectra, spectra.ndim - 2)
    return frame.flat(x)


@functools.partial(jax.jit, static_argnums=2)
def synthesise(frame: Gabor, v: Array, real: bool) -> Array:
    """The sum of the atoms. For a `real` one, v holds the bins that `analyse` keeps."""
    x = v.reshape(*v.shape[:-1], -1, *(w.count * w.size for w in frame.windows[1:]))
    for axis, w in reversed(list(enumerate(frame.windows))):
        transform: Any = jnp.fft.irfft if real and axis == 0 else jnp.fft.ifft
        pieces = transform(x.reshape(*x.shape[:-1], w.count, -1), w.size)
        x = jnp.moveaxis(w.join(scaled(pieces, w.size)), -1, frame.axes[0])
    return frame.flat(x)
