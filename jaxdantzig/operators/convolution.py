"""Convolution with a kernel: (Xx)_i = sum_t k_t x_(i + c - t), with the centre c = (K - 1) // 2."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.arguments import Size, as_grid
from jaxdantzig.operators.grid import GridOperator
from jaxdantzig.operators.selection import take
from jaxdantzig.support.arrays import as_array, by_parts, require_finite, with_precision
from jaxdantzig.support.pytree import pytree, set_fields, static
from jaxdantzig.support.vectors import squared

# Up to this many taps a sum of shifted copies is quicker than FFTs. Each tap adds code to compile.
DIRECT_TAPS = 32
_CHUNK_ENTRIES = 2**17  # Of the columns at a reflecting boundary that are formed at once.


@pytree
class Convolution(GridOperator):
    """`scipy.signal.convolve(x, kernel, mode="same")`, for x of length or shape `p`.

    Args:
        kernel: A real or complex array with as many axes as `p`. It can be traced and
            differentiated, and may be longer than the signal.
        p: The signal's length, or an image's shape.
        boundary: What lies beyond the ends: "zero", "periodic", or "reflect", which mirrors the
            signal with its end samples repeated.

    >>> (Convolution([1, 2, 1], 4) @ jnp.array([0, 0, 0, 1])).tolist()
    [0.0, 0.0, 1.0, 2.0]
    """

    kernel: Array
    boundary: str = static()

    def __init__(self, kernel: Any, p: Size, boundary: str = "zero") -> None:
        grid, kernel = as_grid(p), as_array(kernel, "kernel")
        if kernel.size == 0:
            raise ValueError(f"kernel is empty: its shape is {kernel.shape}.")
        if kernel.ndim != len(grid):
            raise ValueError(
                f"kernel must have as many axes as the signal, but it has shape {kernel.shape} "
                f"and p is {p}. For an image, give p as (height, width) and a 2-D kernel."
            )
        if not isinstance(boundary, str) or boundary not in ("zero", "periodic", "reflect"):
            raise ValueError(f"boundary must be 'zero', 'periodic' or 'reflect', not {boundary!r}.")
        require_finite(kernel, "kernel")
        set_fields(self, grid=grid, kernel=kernel, boundary=boundary)

    @property
    def dtypes(self) -> tuple[Any, ...]:
        return (self.kernel.dtype,)

    @property
    def has_unit_atoms(self) -> bool:
        return False

    def apply(self, v: Array) -> Array:
        v = self.widen(v)
        kernel = with_precision(self.kernel, v.dtype)
        return self.flat(convolve(self.on_grid(v), kernel, self.boundary))

    def apply_adjoint(self, u: Array) -> Array:
        u = self.widen(u)
        kernel = with_precision(self.kernel, u.dtype).conj()
        return self.flat(_transposed(self.on_grid(u), kernel, self.boundary))

    def energies(self, w: Array) -> Array:
        kernel, w = with_precision(self.kernel, w.dtype), self.on_grid(w)
        if self.boundary == "periodic":
            # Taps that lie a period apart add up before they are squared.
            kernel = _wrapped(kernel, self.grid)
        boundary = "zero" if self.boundary == "reflect" else self.boundary
        found = weighted_shifts(w, squared(kernel), boundary)
        if self.boundary == "reflect":
            found = _with_mirror_images(found, w, kernel)
        return found.ravel()

    def describe(self) -> str:
        taps = " x ".join(map(str, self.kernel.shape))
        return f"{taps} taps, {super().describe()}, boundary={self.boundary!r}"


def convolve(x: Array, kernel: Array, boundary: str) -> Array:
    """The convolution along the last axes of x, of which there are as many as the kernel has."""
    return _valid(extend(x, [(k // 2, (k - 1) // 2) for k in kernel.shape], boundary), kernel)


def extend(x: Array, ends: list[tuple[int, int]], boundary: str) -> Array:
    """x with so many more samples before and after each of its last axes."""
    if boundary == "zero":
        return jnp.pad(x, [(0, 0)] * (x.ndim - len(ends)) + ends)
    for axis, (before, after) in enumerate(ends, -len(ends)):
        side = x.shape[axis]
        at = jnp.arange(-before, side + after, dtype=jnp.int32) % (2 * side)
        at = at % side if boundary == "periodic" else jnp.minimum(at, 2 * side - 1 - at)
        x = take(x, at, axis)
    return x


def weighted_shifts(w: Array, squares: Array, boundary: str) -> Array:
    """The sum of w against each shift of a kernel, neither of which is negative."""
    found = _transposed(w, squares, boundary)
    if squares.size <= DIRECT_TAPS:
        return found
    # An FFT does not leave a zero exact.
    return jnp.where(found < 8 * jnp.finfo(w.dtype).eps * jnp.max(found), 0, found)


def _transposed(u: Array, kernel: Array, boundary: str) -> Array:
    """The transpose of `convolve`."""
    flipped = jnp.flip(kernel)
    if boundary != "reflect":
        return _valid(extend(u, [((k - 1) // 2, k // 2) for k in kernel.shape], boundary), flipped)
    x = _valid(extend(u, [(k - 1, k - 1) for k in kernel.shape], "zero"), flipped)
    for axis, taps in enumerate(kernel.shape, -kernel.ndim):
        # Fold what lies beyond the ends back in, in pieces of the signal's length.
        side, x = u.shape[axis], x.swapaxes(axis, -1)
        pieces = -(-(taps // 2) // side)
        x = extend(x, [(pieces * side - taps // 2, pieces * side - (taps - 1) // 2)], "zero")
        parts = enumerate(jnp.split(x, 2 * pieces + 1, -1), pieces)
        x = functools.reduce(lax.add, (a[..., ::-1] if j % 2 else a for j, a in parts))
        x = x.swapaxes(axis, -1)
    return x


@jax.jit
def _valid(x: Array, kernel: Array) -> Array:
    """The convolution where the whole kernel lies on x."""
    if jnp.iscomplexobj(x) and not jnp.iscomplexobj(kernel):
        return by_parts(lambda part: _valid(part, kernel), x)
    x, sides = x.astype(kernel.dtype), x.shape[-kernel.ndim :]

    def part(x: Array, tap: tuple[int, ...]) -> Array:
        ends = zip(sides, kernel.shape, tap, strict=True)
        return x[(..., *(slice(k - 1 - t, side - t) for side, k, t in ends))]

    if kernel.size <= DIRECT_TAPS:
        return functools.reduce(lax.add, (kernel[t] * part(x, t) for t in np.ndindex(kernel.shape)))
    from scipy.fft import next_fast_len

    sizes, axes = [next_fast_len(side, real=True) for side in sides], range(-kernel.ndim, 0)
    is_complex = jnp.iscomplexobj(x)
    fft, inverse = (jnp.fft.fftn, jnp.fft.ifftn) if is_complex else (jnp.fft.rfftn, jnp.fft.irfftn)
    spectrum = fft(x, sizes, axes)
    spectrum *= jnp.broadcast_to(fft(kernel, sizes, axes), spectrum.shape)
    return part(inverse(spectrum, sizes, axes), (0,) * kernel.ndim)


def _wrapped(kernel: Array, periods: tuple[int, ...]) -> Array:
    """The kernel with the same periodic convolution, and no side longer than its period."""
    for axis, (taps, period) in enumerate(zip(kernel.shape, periods, strict=True)):
        if taps > period:
            places = (np.arange(taps) - (taps - 1) // 2 + (period - 1) // 2) % period
            kernel = jax.ops.segment_sum(kernel.swapaxes(0, axis), places, period).swapaxes(0, axis)
    return kernel


def _with_mirror_images(found: Array, w: Array, kernel: Array) -> Array:
    """The energies, with those near an end summed directly, as the kernel meets its mirror image.

    With k centred and of period 2n, column j holds k_(i - j) + k_(i + j + 1) in row i.
    """
    kernel = _wrapped(kernel, tuple(2 * side for side in w.shape))
    widths = [min(side, taps | 1) for side, taps in zip(w.shape, kernel.shape, strict=True)]

    def energy(at: Array) -> Array:
        column, starts = kernel, []
        for axis, (j, side, taps) in enumerate(zip(at, w.shape, kernel.shape, strict=True)):
            starts.append(jnp.clip(j - taps // 2, 0, side - widths[axis]))
            i = starts[-1] + jnp.arange(widths[axis], dtype=at.dtype) + (taps - 1) // 2
            direct, mirrored = (
                jnp.take(column, t % (2 * side), axis, fill_value=0) for t in (i - j, i + j + 1)
            )
            column = direct + mirrored
        return jnp.sum(lax.dynamic_slice(w, starts, widths) * squared(column))

    inner = (slice(k // 2, max(n - k // 2, 0)) for n, k in zip(w.shape, kernel.shape, strict=True))
    near = np.ones(w.shape, bool)
    near[*inner] = False
    if not near.any():
        return found
    at = np.argwhere(near).astype(np.int32)
    batch = max(_CHUNK_ENTRIES // kernel.size, 1)
    return found.at[*at.T].set(lax.map(jax.checkpoint(energy), at, batch_size=batch))
