import re

from matplotlib import image, pyplot

from experiments import demo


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


def test_it_does_so_for_other_measurements_too():
    for seed in range(1, 6):
        result = demo.run(seed)
        assert result.parts.ok and result.error(result.parts.components["ecg"], "ecg") < 0.06
