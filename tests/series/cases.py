"""A series with known parts. The tests share its length, and so its compiled programs."""

import numpy as np

N = 240
T = np.arange(N)
TRUTH = {
    "trend": 10 + 3 * np.sin(T / 50) + T / 60,
    "season": 2 * np.sin(2 * np.pi * T / 12) + np.cos(4 * np.pi * T / 12),
    "steps": 2.5 * (T >= 100),
    "outliers": -4.0 * (T == 170),
}
EVENTS = [["steps", 100], ["outliers", 170]]


def noise(seed=0, n=N, sigma=0.3):
    return np.random.default_rng(seed).normal(0, sigma, n)


def series(seed=0):
    return sum(TRUTH.values()) + noise(seed)


def bell(n, centre, width):
    return np.exp(-0.5 * ((np.arange(n) - centre) / width) ** 2)


def listed(parts):
    return parts.events()[["component", "position"]].to_numpy().tolist()


def rms(error):
    return np.sqrt(np.mean(np.asarray(error) ** 2))
