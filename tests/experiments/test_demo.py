import re

import numpy as np
import pytest
from matplotlib import image, pyplot

from experiments import demo


@pytest.mark.slow
def test_demo_takes_the_ecg_error_under_6_percent(tmp_path, capsys):
    pyplot.switch_backend("agg")
    picture = tmp_path / "new" / "demo.png"
    demo.main(["--out", str(picture)])
    pyplot.close("all")
    out = capsys.readouterr().out
    before, after, hum = map(float, re.findall(r"error.* ([\d.]+)%", out))
    assert before > 40 and after < 6 and hum < 8
    true, found = map(float, re.findall(r"at ([\d.]+) Hz", out))
    assert abs(found - true) < 0.01
    assert image.imread(picture).std() > 0


@pytest.mark.parametrize(
    ("seed", "hertz"), [(1, 50.13), (2, 49.87), (3, 50.0), (4, 75.4), (5, 100.2)]
)
@pytest.mark.slow
def test_it_finds_the_hum_and_gains_15_db_over_doing_nothing(seed, hertz):
    result = demo.run(seed, cycles=hertz * 1024 / 360)
    nothing = result.error(result.truth["ecg"] + result.truth["hum"], "ecg")
    ours = result.error(result.parts.components["ecg"], "ecg")
    assert result.parts.ok and 20 * np.log10(nothing / ours) > 15
    assert result.frequency == pytest.approx(hertz, abs=0.01)
