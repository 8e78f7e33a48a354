"""Where the recovery of a sparse vector by l1 minimisation starts to fail."""

import numpy as np


def l1_limit(undersampling: np.ndarray | float) -> np.ndarray:
    """Donoho and Tanner's curve: the k / n up to which l1 recovers without noise, given n / p.

    It is the largest of (1 - T(z) p / n) / (1 + z^2 - T(z)) over thresholds z, where
    T(z) = E (|g| - z)_+^2 is the risk of soft thresholding a standard normal g.
    """
    from scipy.special import ndtr

    z = np.linspace(0.001, 6, 6000)
    risk = 2 * ((1 + z**2) * ndtr(-z) - z * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
    return np.max((1 - np.multiply.outer(1 / undersampling, risk)) / (1 + z**2 - risk), axis=-1)
