from functools import partial

import jax
import numpy as np
import pytest

from experiments import setups
from experiments.markdown import splice
from experiments.paper import digits, records, tables
from experiments.paper.__main__ import IN_THE_MANUAL, main
from tests.pages import ROOT


@pytest.mark.parametrize(
    ("make", "shape", "atoms"),
    [
        (partial(setups.experiment1, m=1), (192, 768), 22),
        (partial(setups.experiment2, m=1), (64, 256), 16),
        (partial(setups.experiment2, m=1, s_each=False), (64, 256), 8),
    ],
)
@pytest.mark.slow
def test_a_set_up_has_the_papers_sizes_and_its_oracle_is_least_squares(make, shape, atoms):
    @jax.jit
    def run(key):
        draw = make(key, sigma=0.05)
        return draw, draw.dictionary.to_dense(), setups.oracle(draw)

    draw, B, found = jax.device_get(run(jax.random.key(0)))
    used = B[:, draw.coef != 0]
    assert (draw.X.shape, used.shape[1]) == (shape, atoms)
    assert np.std(draw.y - draw.X @ (B @ draw.coef)) == pytest.approx(0.05, rel=0.3)
    expected = used @ np.linalg.lstsq(draw.X @ used, draw.y)[0]
    np.testing.assert_allclose(sum(found.values()), expected, atol=1e-9)


def test_experiment_3_has_the_papers_sinusoid():
    parts = jax.jit(lambda key: setups.experiment3(key, 0.01).components)(jax.random.key(0))
    x = np.arange(1024)
    sinusoid = 30 * np.sin(2 * np.pi * x / 1024) + np.sin(np.pi * x / 2)
    np.testing.assert_allclose(parts["tones"], sinusoid, atol=1e-10)
    assert np.count_nonzero(parts["spikes"]) == 57


def test_the_command_writes_a_table_beside_the_papers_figures(tmp_path):
    options = "--sizes 1 --experiments 2 --methods oracle --stages accuracy --out"
    main([*options.split(), str(tmp_path)])
    oracle, paper = records.select(records.read(tmp_path / "table2.csv"), sigma=0.01)
    assert (paper["phi"], oracle["draws"]) == (6.4762e-3, 50)
    assert oracle["phi"] == pytest.approx(paper["phi"], rel=0.2)
    assert "| 0.01 | 1 | 6.48 ± 1.6 / 6.73 ± 1.2 |" in (tmp_path / "table2.md").read_text("utf-8")


def test_later_runs_add_to_the_measurements_and_capped_draws_are_shown(tmp_path):
    setting = {"experiment": "2", "sigma": 0.01, "m": 1, "method": "poa"}
    errors = {"phi": 0.02, "phi_sd": 0.001, "psi": 0.03, "psi_sd": 0.002, "capped": 4}
    for cells in errors, {"seconds": 1.5}:
        records.update(tmp_path / "rows.csv", [setting | cells])
    rows = records.read(tmp_path / "rows.csv")
    assert rows == [setting | errors | {"seconds": 1.5}]
    page = "<!-- a -->\nold\n<!-- end a -->\n<!-- b -->\nkept\n<!-- end b -->"
    page = splice(page, "a", tables.errors(rows))
    assert "20 ± 1 / 30 ± 2 (4 capped)" in page and "old" not in page and "kept" in page
    with pytest.raises(ValueError, match="<!-- end c -->"):
        splice(page, "c", "")


def test_the_manuals_tables_are_those_of_the_stored_measurements(tmp_path):
    page = (ROOT / "docs" / "paper.md").read_text("utf-8")
    written = tables.write(ROOT / "docs" / "reproduction", tmp_path)
    for name in IN_THE_MANUAL:
        assert splice(page, name, written[name]) == page
    for number in (1, 2):
        excerpt, whole = (written[f"{kind}{number}"].splitlines() for kind in ("excerpt", "table"))
        assert set(excerpt) < set(whole) and len(whole) == 2 + 20


@pytest.mark.slow
def test_without_the_usps_file_the_digits_are_scikit_learns_and_say_so(tmp_path, capsys):
    data = digits.load(tmp_path)
    assert (data.name, data.classes.signal_shape) == ("scikit-learn", (8, 8))
    assert "download=True" in capsys.readouterr().out
