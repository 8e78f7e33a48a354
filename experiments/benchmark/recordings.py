"""The time of calls on real signals, beside that in earlier releases.

Each is an eager call with default arguments, in a fresh process. The earlier releases are clones
with their engines built.
"""

import argparse
import os
from pathlib import Path
from statistics import median

from experiments.benchmark.everyday import hum_script, script
from experiments.markdown import table

# Each prints its score in dB, and then the seconds of each call.
_DECLICK = """
import time
import numpy as np
from scipy.io import wavfile
from experiments.real_data.declick import add_clicks, declick
clean = wavfile.read({file!r})[1].astype(np.float32) / 2**15
damaged = add_clicks(clean, 1)
declick(damaged[:512])
start, repaired = time.perf_counter(), declick(damaged)
print(10 * np.log10(np.sum((damaged - clean) ** 2) / np.sum((repaired - clean) ** 2)))
print(time.perf_counter() - start)
"""
_TEXTURE = """
import time
import numpy as np
import pywt.data
from experiments.real_data.texture import _split, _texture
picture = pywt.data.camera().astype(np.float32)
seen = np.random.default_rng(0).permutation(picture.size).reshape(512, 512) >= 0.3 * picture.size
damaged, seconds = np.where(seen, picture + _texture(512).astype(np.float32), 0), []
for call in range(2):
    start, parts = time.perf_counter(), _split(damaged, seen)
    seconds.append(time.perf_counter() - start)
print(10 * np.log10(255**2 / np.mean((np.asarray(parts.components["picture"]) - picture) ** 2)))
print(*seconds)
"""


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark.recordings", None, __doc__)
    parser.add_argument("hum", type=Path, help="the clone to compare hum with, at 82b113e")
    parser.add_argument("others", type=Path, help="that for the rest, at 9106dfb")
    parser.add_argument("--data", type=Path, default=os.environ.get("JAXDANTZIG_DATA") or None)
    options, rows = parser.parse_args(), []

    def add(work: str, our: float, their: float, scores: str = "") -> None:
        rows.append((work, f"{our:.3g}", f"{their:.3g}", f"{our / their:.2g}", scores))

    for wavelet in ("Wavelet", "StationaryWavelet"):
        calls = (script(hum_script(wavelet, 4), folder)[1] for folder in (None, options.hum))
        add(f"Hum, `{wavelet}`, compiled", *(median(seconds[1:]) for seconds in calls))
    codes = {"The texture": _TEXTURE}
    if options.data is not None:
        codes["Declicking"] = _DECLICK.format(
            file=str(options.data.resolve() / "guit_harmonics.wav")
        )
    for work, code in codes.items():
        ours, theirs = (script(code, folder)[1] for folder in (None, options.others))
        add(f"{work}, compiled", ours[-1], theirs[-1], f"{ours[0]:.1f} against {theirs[0]:.1f}")
        if len(ours) > 2:
            add(f"{work}, first call", ours[1], theirs[1])
    print(table(("Work", "Now, s", "Earlier, s", "Ratio", "Score, dB"), rows))


if __name__ == "__main__":
    main()
