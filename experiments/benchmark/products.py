"""X B for the paper's two dictionaries, as fast as NumPy and SciPy form it."""

import numpy as np
from scipy import fft

HAAR_LEVELS = 5


def haar_and_dct(X: np.ndarray) -> np.ndarray:
    """X [Haar, DCT], in the column-major order that coordinate descent needs."""
    n, p = X.shape
    atoms = np.empty((2 * p, n))
    atoms[p:] = X.T
    smooth, length = atoms[p:], p
    for level in range(1, HAAR_LEVELS + 1):
        even, odd, length = smooth[::2], smooth[1::2], length // 2
        detail = np.subtract(even, odd, out=atoms[length : 2 * length])
        detail *= 2 ** (-level / 2)
        smooth = even + odd
    atoms[:length] = smooth * 2 ** (-HAAR_LEVELS / 2)
    atoms[p:] = fft.dct(atoms[p:], axis=0, norm="ortho", overwrite_x=True, workers=-1)
    return atoms.T


def identity_and_fourier(X: np.ndarray) -> np.ndarray:
    """X [I, F], with F the unitary inverse DFT."""
    return np.hstack([X, fft.ifft(X, axis=1, norm="ortho")])
