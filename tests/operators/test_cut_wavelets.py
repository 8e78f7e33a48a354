"""Wavelets that do not wrap around, against PyWavelets on a signal among zeros."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose

import jaxdantzig as jd


def decimated(side, name, level):
    """The smooth atoms and the details of a level, as rows."""
    with warnings.catch_warnings(action="ignore"):  # Filters may be longer than a level.
        return pywt.wavedec(np.eye(side), name, "zero", level, axis=0)[:2]


def stationary(side, name, level):
    among_zeros = np.eye(256, side, -100)
    return pywt.swt(among_zeros, name, level, axis=0)[0]


def bands_of(transform, grid, name, levels):
    def shown(atoms, is_approximation):
        least = 1e-8 if transform is stationary else 1e-6 if is_approximation else 1e-2
        at = np.flatnonzero((atoms**2).sum(1) >= least)
        atoms = atoms[at[0] : at[-1] + 1]
        norms = np.linalg.norm(atoms, axis=1, keepdims=True)
        if transform is stationary:
            return atoms / norms
        return np.where(is_approximation & (norms**2 < 0.999), 16 * atoms / norms, atoms)

    kinds = [(0,), (1,)] if len(grid) == 1 else [(0, 0), (1, 0), (0, 1), (1, 1)]
    order = [(levels, kinds[0])] + [(j, k) for j in range(levels, 0, -1) for k in kinds[1:]]
    return [
        [
            shown(transform(side, name, j)[k], not any(kind))
            for side, k in zip(grid, kind, strict=True)
        ]
        for j, kind in order
    ]


@pytest.mark.parametrize(
    ("build", "transform"), [(jd.Wavelet, decimated), (jd.StationaryWavelet, stationary)]
)
@pytest.mark.parametrize(
    ("grid", "name", "levels"), [((37,), "db4", 3), ((9,), "haar", 3), ((5, 8), "db2", 2)]
)
def test_cut_wavelets_equal_pywavelets(build, transform, grid, name, levels):
    bands = bands_of(transform, grid, name, levels)
    matrix = np.vstack([np.kron(*band) if len(grid) > 1 else band[0] for band in bands]).T
    W = build(grid, name, levels, boundary="cut")
    assert W.band_shapes == tuple(tuple(map(len, band)) for band in bands)
    rng = np.random.default_rng(0)
    c, w = rng.normal(size=(2, matrix.shape[1])), rng.random(len(matrix))
    use = jax.jit(lambda W: (W.to_dense(), W.apply(c), W.energies(jnp.asarray(w))))
    dense, forward, energies = use(W)
    assert_allclose(dense, matrix, atol=1e-7)
    assert_allclose(forward, c @ matrix.T, atol=1e-7)
    assert_allclose(energies, w @ matrix**2, rtol=1e-9)
    assert "boundary='cut'" in repr(W)
    assert np.linalg.svd(matrix)[1].min() > 0.98
    if build is jd.StationaryWavelet:
        assert W.frequencies.shape == W.shape[1:]
        # Undoing the scaling, and the overlap of each level's shifts, leaves a tight frame.
        overlaps = [2.0 ** (len(grid) * j) for j in range(levels, 0, -1)]
        overlaps = [overlaps[0], *np.repeat(overlaps, 2 ** len(grid) - 1)]
        weights = W.shares / np.repeat(overlaps, np.prod(W.band_shapes, axis=1))
        assert_allclose(matrix * weights @ matrix.T, np.eye(len(matrix)), atol=1e-6)


def test_periodic_bands_have_the_shapes_of_pywavelets():
    assert jd.Haar(30, 2).band_shapes == ((8,), (8,), (16,))
    assert jd.Wavelet((8, 12), "db2", 2).band_shapes == ((2, 3),) * 4 + ((4, 6),) * 3
    assert jd.StationaryWavelet((5, 6), levels=2).band_shapes == ((5, 6),) * 7


@pytest.mark.parametrize("W", [jd.Haar(32), jd.StationaryWavelet(32)], ids=repr)
def test_a_pickle_without_a_boundary_is_periodic(W):
    old = pickle.loads(pickle.dumps(W))
    del vars(old)["boundary"]
    assert jax.tree.structure(pickle.loads(pickle.dumps(old))) == jax.tree.structure(W)


@pytest.mark.parametrize("build", [jd.Haar, jd.StationaryWavelet])
def test_an_unknown_boundary_is_refused(build):
    with pytest.raises(ValueError, match="boundary must be 'periodic' or 'cut'"):
        build(32, boundary="zero")
