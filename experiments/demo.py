"""Separate an ECG from mains hum, given 512 noisy random measurements of 1,024 samples."""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pywt.data

import jaxdantzig as jd
from jaxdantzig import plots

RATE = 360  # The customary samples a second of an ECG.
HUM_CYCLES = 142.6  # In 1,024 samples: 50.13 Hz, between two bins of the DFT as real hum is.
HUM_AMPLITUDE = 40
MEASUREMENTS = 512
SIGMA = 1.0


class Demo(NamedTuple):
    """The true ECG and hum by name, and their estimates."""

    truth: dict[str, np.ndarray]
    parts: jd.Separation

    @property
    def frequency(self) -> float:
        """That of the strongest tone found, or NaN if there is none."""
        found, amplitudes = self.parts.frequencies["hum"], self.parts.amplitudes["hum"]
        return float(found[np.argmax(np.abs(amplitudes))]) if len(found) else np.nan

    def error(self, estimate: jax.Array | np.ndarray, name: str) -> float:
        """The relative l2 error of an estimate of the ECG or the hum."""
        true = self.truth[name]
        return float(np.linalg.norm(np.asarray(estimate) - true) / np.linalg.norm(true))


def run(seed: int, cycles: float = HUM_CYCLES) -> Demo:
    """Add the hum, measure and separate."""
    ecg = pywt.data.ecg().astype(float)
    p = len(ecg)
    hum = HUM_AMPLITUDE * np.sin(2 * np.pi * cycles * np.arange(p) / p + 0.7)

    rng = np.random.default_rng(seed)
    X = rng.standard_normal((MEASUREMENTS, p)) / np.sqrt(MEASUREMENTS)
    y = X @ (ecg + hum) + SIGMA * rng.standard_normal(MEASUREMENTS)

    # Without a band, the tones would take the ECG's slow baseline too.
    B = jd.Dictionary(ecg=jd.Wavelet(p, "sym4"), hum=jd.Tones(p, band=(40, 180), rate=RATE))
    # Sigma is estimated, as the ECG's own faint detail counts as noise too.
    return Demo({"ecg": ecg, "hum": hum}, jd.separate(X, y, B))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.demo", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/demo.png"), help="the plot")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cycles", type=float, default=HUM_CYCLES, help="of the hum")
    parser.add_argument("--quick", action="store_true", help="the same: the demo is short")
    options = parser.parse_args(arguments)

    demo = run(options.seed, options.cycles)
    estimates, recorded = demo.parts.components, demo.truth["ecg"] + demo.truth["hum"]
    print(demo.parts)
    print(
        f"Hum at {options.cycles * RATE / len(recorded):.3f} Hz, found at {demo.frequency:.3f} Hz"
    )
    print("A faint tone near 60 Hz is the recording's own hum.")
    print(f"ECG error with the hum in it: {demo.error(recorded, 'ecg'):.1%}")
    print(f"ECG error after separation:   {demo.error(estimates['ecg'], 'ecg'):.1%}")
    print(f"Hum error after separation:   {demo.error(estimates['hum'], 'hum'):.1%}")

    figure = plots.components(demo.parts, truth={"sum": recorded, **demo.truth}, sample_rate=RATE)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out, dpi=90)
    print(f"Saved {options.out}")


if __name__ == "__main__":
    main()
