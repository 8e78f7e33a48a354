"""What astropy hides under a mask is never fitted, and its units and times get the right advice."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxdantzig as jd
from tests.cases import N, Q, sparse_problem

masked, table, time, units = (
    pytest.importorskip(f"astropy.{name}") for name in ("utils.masked", "table", "time", "units")
)
X, y, delta, _ = sparse_problem()
HIDDEN = np.arange(N) % 5 == 0
SPOILT = np.where(HIDDEN, 1e3, y)
KINDS = {
    "array": masked.Masked(SPOILT, mask=HIDDEN),
    "quantity": table.QTable([table.MaskedColumn(SPOILT, "y", mask=HIDDEN, unit="mag")])["y"],
    "column": table.MaskedColumn(SPOILT, mask=HIDDEN),
}


@pytest.mark.parametrize("kind", KINDS)
def test_hidden_values_are_refused(kind):
    given = KINDS[kind]
    with pytest.raises(ValueError, match="y is a masked array with masked entries"):
        jd.solve(X, given, delta)
    for observed in (None, np.ones(N, bool)):
        with pytest.raises(ValueError, match=r"observed=~y\.mask"):
            jd.separate(X, given, sigma=0.05, observed=observed)
    with pytest.raises(ValueError, match=r"observed=~y\.mask"):
        jd.separate(X, [given, given], sigma=0.05, channel_axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_hidden_values_are_left_out_where_they_are_said_to_be_missing(kind):
    given = KINDS[kind]
    expected, *found = (
        jd.separate(X, values, sigma=0.05, observed=observed, refit="none").coef
        for values, observed in [(y, ~HIDDEN), (given, ~given.mask), (given, np.isfinite(given))]
    )
    assert_array_equal(found, [expected] * 2)


def test_no_other_argument_loses_its_mask():
    def hidden(value):
        return masked.Masked(value, mask=np.ones(np.shape(value), bool))

    for name, value in {"X": X, "delta": delta, "weights": np.ones(Q), "positive": True}.items():
        with pytest.raises(ValueError, match=f"{name}.*masked"):
            jd.solve(**{"X": X, "y": y, "delta": delta, name: hidden(value)})
    assert_array_equal(jd.solve(X, masked.Masked(y), delta).coef, jd.solve(X, y, delta).coef)


def test_the_advice_on_times_and_units_can_be_followed():
    t = time.Time([59000.0, 59001.5], format="mjd")
    for given, advice in [(t, "t.mjd"), (list(t), "t.mjd"), (t - t[0], r"t.to_value\('day'\)")]:
        with pytest.raises(TypeError, match=f"times must be real numbers.*Pass {advice}"):
            jd.Tones(times=given, band=(0.1, 1))
    for band in ([0.1, 1] / units.day, (0.1 / units.day, 1 / units.day)):
        with pytest.raises(TypeError, match=r"band .*has units.*to_value\('1/day'\)"):
            jd.Tones(times=t.mjd, band=band)
    band = ([0.1, 1] / units.day).to_value("1/day")
    for times in (t.mjd, (t - t[0]).to_value("day")):
        assert jd.Tones(times=times, band=band).band == (0.1, 1)
