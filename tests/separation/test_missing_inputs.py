"""The ways in which NumPy and pandas say that samples are missing, or that none is."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxdantzig as jd
from jaxdantzig.separation.channels import read_measurements
from jaxdantzig.separation.framing import read_recording

B = jd.DCT(16)
Y = np.arange(32.0).reshape(16, 2)
SEEN = Y % 5 > 0
GAPPY = np.where(SEEN, Y, np.nan)
FLOATS = pd.DataFrame(GAPPY).astype("Float64")
MIXED = FLOATS.astype({0: "Int16", 1: float})
MASKED = np.ma.array(Y, mask=~SEEN)

FORMS = {
    "nothing masked": (np.ma.array(Y), ~np.ma.array(Y).mask, True),
    "one Python boolean": (Y, True, True),
    "a test of a masked array": (MASKED, np.isfinite(MASKED), SEEN),
    "nullable": (FLOATS, FLOATS.notna(), SEEN),
    "mixed columns": (MIXED, MIXED.notna(), SEEN),
    "nullable booleans": (FLOATS, FLOATS < 99, SEEN),
    "None in lists": (np.where(SEEN, Y, None).tolist(), SEEN.tolist(), SEEN),
}


@pytest.mark.parametrize("name", FORMS)
def test_whole_signals_and_recordings_read_every_form(name):
    y, observed, expected = FORMS[name]
    expected = np.broadcast_to(expected, Y.shape)
    values, seen, layout = read_measurements(y, observed, None, False, B)
    whole = layout.rows(np.asarray(values)), layout.rows(seen)
    for values, seen in (whole, read_recording(y, observed, None)[:2]):
        assert_array_equal(np.broadcast_to(seen, (2, 16)), expected.T)
        assert_array_equal(values[expected.T], Y.T[expected.T])


def test_separate_gives_the_result_of_the_clean_input():
    def signal(y, observed):
        return jd.separate(None, y, B, sigma=0.1, observed=observed).signal

    assert_array_equal(signal(FLOATS[[0]], FLOATS[[0]].notna()), signal(GAPPY[:, :1], SEEN[:, :1]))
    whole = np.ma.array(Y[:, :1])
    assert_array_equal(signal(whole, ~whole.mask), signal(Y[:, :1], np.ones(16, bool)))


def test_one_boolean_may_be_traced_or_make_a_mask():
    seen = jax.jit(lambda flag: read_measurements(Y[:, 0], flag, None, False, B)[1])(True)
    assert seen.tolist() == [True] * 16
    assert jd.Mask(np.True_, (2, 3)).indices.tolist() == list(range(6))
    with pytest.raises(TypeError, match="Mask needs p"):
        jd.Mask(np.True_)


@pytest.mark.parametrize(
    ("y", "observed", "message"),
    [
        (Y, False, "nothing is measured"),
        (Y, 1, "a boolean for each sample"),
        (MASKED, True, "masked entries"),
        (FLOATS, None, "Mark missing samples with observed="),
        (FLOATS, True, "They count as observed"),
    ],
)
def test_a_missing_sample_is_never_taken_as_observed(y, observed, message):
    with pytest.raises(ValueError, match=message):
        jd.separate(None, y, B, observed=observed)
