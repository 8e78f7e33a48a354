"""Time one application of A = D^-1 M^H M for each operator, beside NumPy, SciPy and PyWavelets.

Each side takes the median of warm runs. Ours runs inside a compiled loop, as in the solver, and
the loop's time is divided by its length. Every answer is compared with the reference's first.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pywt
from jax import Array, lax
from scipy import fft, sparse

import jaxdantzig as jd
from experiments.benchmark.timing import compiled, median

Map = Callable[[np.ndarray], np.ndarray]
LEVELS = 5
BUDGET_SECONDS = 0.1


class Case(NamedTuple):
    """An operator M, and M^H M as the reference libraries apply it."""

    name: str
    operator: Any
    gram: Map


def _wavelet_pair(p: int, name: str) -> tuple[Map, Map]:
    options = {"wavelet": pywt.Wavelet(name), "mode": "periodization"}
    cuts = [p >> level for level in range(LEVELS, 0, -1)]
    return (
        lambda c: pywt.waverec(np.split(c, cuts), **options),
        lambda x: np.concatenate(pywt.wavedec(x, level=LEVELS, **options)),
    )


def _cases(p: int) -> Iterator[Case]:
    dct, idct = (functools.partial(f, norm="ortho") for f in (fft.dct, fft.idct))
    haar, haar_adjoint = _wavelet_pair(p, "haar")
    sym4, sym4_adjoint = _wavelet_pair(p, "sym4")
    yield Case("Identity", jd.Identity(p), lambda c: c)
    yield Case("Fourier", jd.Fourier(p), lambda c: fft.fft(fft.ifft(c), overwrite_x=True))
    yield Case("DCT", jd.DCT(p), lambda c: dct(idct(c), overwrite_x=True))
    yield Case("Haar", jd.Haar(p, LEVELS), lambda c: haar_adjoint(haar(c)))
    yield Case("sym4", jd.Wavelet(p, "sym4", LEVELS), lambda c: sym4_adjoint(sym4(c)))

    X = jd.RandomDCT(jax.random.key(0), p // 4, p)
    signs, rows = np.asarray(X.signs, float), np.asarray(X.rows, np.intp)

    def masked(x: np.ndarray) -> np.ndarray:
        kept = np.zeros(p)
        kept[rows] = x[rows]
        return kept

    def sensed(x: np.ndarray) -> np.ndarray:
        return 4 * signs * idct(masked(dct(signs * x, overwrite_x=True)), overwrite_x=True)

    def both(c: np.ndarray) -> np.ndarray:
        x = sensed(haar(c[:p]) + idct(c[p:]))
        return np.concatenate([haar_adjoint(x), dct(x)])

    yield Case("Mask", jd.Mask(rows, p), masked)
    yield Case("RandomDCT", X, sensed)
    B = jd.Dictionary(steps=jd.Haar(p, LEVELS), tones=jd.DCT(p))
    yield Case("RandomDCT @ [Haar, DCT]", X @ B, both)


def _matrix_cases(p: int) -> Iterator[Case]:
    rng = np.random.default_rng(0)
    dense = rng.standard_normal((p // 4, p)) / p**0.5
    yield Case("dense", jd.Dictionary(X=dense), lambda c: (dense @ c) @ dense)
    p *= 16
    matrix = sparse.random_array((p // 4, p), density=32 / p, format="csr", rng=rng) / 8
    transposed = matrix.T
    yield Case("sparse", jd.Dictionary(X=matrix), lambda c: transposed @ (matrix @ c))


def _repeat(M: Any, inverse_norms: Array, c: Array, count: int) -> Array:
    return lax.fori_loop(0, count, lambda _, c: inverse_norms * M.apply_adjoint(M.apply(c)), c)


def _measure(case: Case, p: int) -> dict[str, Any]:
    M, rng = case.operator, np.random.default_rng(1)
    c = rng.standard_normal(M.shape[1]).astype(M.dtype)
    # Any diagonal costs the same. One near 1 keeps the repeated products in range.
    inverse_norms = rng.uniform(0.9, 1.1, len(c))
    arguments = jax.device_put((M, inverse_norms, c))
    count = int(np.clip(2**21 // len(c), 4, 128))
    ours, compile_seconds = compiled(_repeat, *arguments, count)
    np.testing.assert_allclose(ours(*arguments, 1), inverse_norms * case.gram(c), atol=1e-9)
    # Neither job keeps its vector, so that memory is reused as it is in a solver's loop.
    reference = median(lambda: len(inverse_norms * case.gram(c)), budget=BUDGET_SECONDS, most=200)
    loop = median(lambda: len(ours(*arguments, count)), budget=BUDGET_SECONDS)
    return {
        "operator": case.name,
        "size": p,
        "ours_seconds": (loop.seconds or 0.0) / count,
        "reference_seconds": reference.seconds,
        "compile_seconds": compile_seconds,
    }


def run(quick: bool) -> list[dict[str, Any]]:
    """One row for each operator and signal length. It needs JAX's 64-bit mode."""
    lengths = [2**10] if quick else [2**10, 2**15, 2**20]
    rows = [_measure(case, p) for p in lengths for case in _cases(p)]
    matrices = _matrix_cases(256 if quick else 2048)
    return rows + [_measure(case, case.operator.shape[1]) for case in matrices]


def shown(quick: bool) -> Iterator[dict[str, Any]]:
    """The rows of `run`, each printed."""
    for row in run(quick):
        ours, reference = row["ours_seconds"], row["reference_seconds"]
        print(
            f"{row['operator']:24} p = {row['size']:<8} {ours * 1e6:10.1f} us, reference "
            f"{reference * 1e6:10.1f} us, ratio {ours / reference:.2f}, "
            f"compiled in {row['compile_seconds']:.2f} s"
        )
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the smallest size")
    jax.config.update("jax_enable_x64", True)
    list(shown(parser.parse_args().quick))


if __name__ == "__main__":
    main()
