import tracemalloc

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import fft

import jaxdantzig as jd
from jaxdantzig import plots
from jaxdantzig.separation import recordings as frames
from jaxdantzig.separation.framing import Framing

P = 64
# Sines and cosines with a whole number of cycles: a steady tone is sparse wherever a frame starts.
PHASES = 2 * np.pi * np.outer(np.arange(P), np.arange(1, 13)) / P
B = jd.Dictionary(tones=np.hstack([np.cos(PHASES), np.sin(PHASES)]) / 6, clicks=jd.Identity(P))
pytestmark = [
    pytest.mark.optimised,
    pytest.mark.filterwarnings("error::jaxdantzig.ConvergenceWarning"),
]


def recording(length):
    time = np.arange(length)
    tones = 30 * np.sin(2 * np.pi * 3 * time / P + 1) + 20 * np.cos(2 * np.pi * 8 * time / P)
    return tones, 50.0 * (time % 37 == 5)


def run(y, sigma=0.01, **options):
    return jd.separate_frames(y, B, sigma=sigma, batch_size=4, **options)


@pytest.mark.parametrize("seed", range(20))
def test_frames_that_agree_are_joined_exactly(seed):
    rng = np.random.default_rng(seed)
    width = int(rng.integers(1, 300))
    length = int(rng.integers(1, 1000)) if seed else 70_000
    framing = Framing(length, width, int(rng.integers(1, width + 1)))
    y, total = rng.normal(size=length), np.zeros(length)
    framing.add(total, framing.starts, framing.cut(y, framing.starts, len(framing.starts)))
    framing.normalise([total], framing.starts)
    np.testing.assert_allclose(total, y, rtol=1e-13)


@pytest.mark.slow
def test_any_length_and_hop_is_exact_and_compiles_once(monkeypatch):
    traces, traced = [], frames.one_channel
    monkeypatch.setattr(frames, "one_channel", lambda *args: traces.append(1) or traced(*args))
    for length, hop in [(P, None), (P + 1, None), (1001, None), (333, P), (200, 7)]:
        tones, clicks = recording(length)
        parts = run(tones + clicks, hop=hop)
        assert list(parts.components) == ["tones", "clicks"] and parts.ok.all()
        np.testing.assert_allclose(parts.components["tones"], tones, atol=1e-8)
        np.testing.assert_allclose(parts.components["clicks"], clicks, atol=1e-8)
        np.testing.assert_allclose(parts.signal, tones + clicks, atol=1e-8)
        assert parts.starts[0] == 0 and parts.starts[-1] == length - P
    assert len(traces) <= 1
    assert "samples: 200" in repr(parts)


def test_lists_columns_and_memory_maps_of_int16(tmp_path):
    y = (400 * sum(recording(300))).astype(np.int16)
    np.save(tmp_path / "y.npy", y)
    expected = run(y.astype(float), sigma=1).signal
    assert np.abs(expected - y).max() < 2
    for form in (y.tolist(), y[:, None], y.astype(">f8"), np.load(tmp_path / "y.npy", "r")):
        np.testing.assert_array_equal(run(form, sigma=1).signal, expected)


@pytest.mark.slow
def test_memory_beyond_the_result_stays_small():
    y = np.zeros(2**19, np.int16)
    run(y[:P])
    tracemalloc.start()
    parts = run(y, hop=P)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3.75 * parts.signal.nbytes  # Two components and their sum take 3.


@pytest.mark.slow
def test_gaps_are_filled_and_a_long_one_is_reported():
    tones, _ = recording(640)
    observed = np.random.default_rng(0).random(640) > 0.25
    y = np.where(observed, tones, np.nan)
    np.testing.assert_allclose(run(y, observed=observed).signal, tones, atol=1e-8)

    observed[256:384] = False
    with pytest.warns(jd.ConvergenceWarning, match="3 of 19 frames.*sample 256.*no observed"):
        parts = run(y, observed=observed)
    np.testing.assert_array_equal(parts.starts[~parts.ok], [256, 288, 320])
    np.testing.assert_array_equal(np.flatnonzero(np.isnan(parts.signal)), np.arange(288, 352))
    np.testing.assert_allclose(parts.signal[:224], tones[:224], atol=1e-8)


def test_stereo_is_each_channel_on_its_own(capsys):
    left, right = sum(recording(300)), recording(307)[0][7:]
    stereo, seen = np.stack([left, right], 1), np.arange(300) % 11 > 0
    parts = run(stereo, sigma=[0.01, 0.02], observed=seen, progress=True)
    assert "18/18" in capsys.readouterr().err
    assert parts.ok.shape == (2, 9) and "frames ok: all 18, samples: 300, channels: 2" in repr(
        parts
    )
    alone = run(right, sigma=0.02, observed=seen, progress=False)
    assert not capsys.readouterr().err
    np.testing.assert_array_equal(parts.components["tones"][:, 1], alone.components["tones"])
    np.testing.assert_array_equal(parts.sigma[1], alone.sigma)
    assert "'clicks': 0}" in repr(alone)
    first = run(stereo.T, sigma=[0.01, 0.02], observed=seen)
    np.testing.assert_array_equal(first.signal, parts.signal.T)
    assert len(plots.components(first).axes[0].lines) == 2
    pyplot.close()


def test_the_residual_is_that_of_the_joined_signal():
    y = sum(recording(300)) + np.random.default_rng(0).normal(size=300)
    parts = run(y, sigma=1.0)
    assert parts.residual_level == pytest.approx(np.sqrt(np.mean((y - parts.signal) ** 2)))
    assert 0.8 < parts.residual_level < 1.1


@pytest.mark.slow
def test_shorter_than_a_frame():
    tones, clicks = recording(P - 9)
    np.testing.assert_allclose(run(tones + clicks).components["clicks"], clicks, atol=1e-8)
    assert run([3.0]).signal == pytest.approx([3])


def test_a_frame_out_of_steps_is_reported_and_the_others_are_not():
    y = np.concatenate([np.zeros(2 * P), sum(recording(P))])
    with pytest.warns(jd.ConvergenceWarning, match="1 of 3 frames.*max_steps"):
        parts = run(y, hop=P, max_steps=0)
    assert parts.status.tolist() == [jd.Status.CONVERGED] * 2 + [jd.Status.MAX_STEPS]
    assert np.isfinite(parts.signal).all()


@pytest.mark.slow
def test_each_frame_estimates_its_own_noise_in_float32():
    rng = np.random.default_rng(0)
    levels = np.repeat([0.01, 0.5], 4)
    clean = np.tile(40 * fft.idct(np.arange(P) == 5, norm="ortho"), len(levels))
    y = (clean + levels.repeat(P) * rng.normal(size=len(clean))).astype(np.float32)
    parts = jd.separate_frames(y, jd.DCT(P), hop=P, batch_size=4)
    np.testing.assert_allclose(parts.sigma, levels, rtol=0.3)
    assert parts.signal.dtype == np.float32
    assert np.linalg.norm(parts.signal - clean) < 0.5 * np.linalg.norm(y - clean)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([], {}, "y is empty"),
        (np.ones((200, 9)), {}, "one channel.*channel_axis"),
        (np.ones((200, 2)), {"sigma": [1, 2, 3]}, "sigma has 3 entries, but y has 2 channels"),
        (np.ones(99), {"delta": "best"}, "delta must be"),
        ([0, 1, np.inf], {}, "infinity at sample 2"),
        (np.ma.masked_equal([1.0, 2.0], 1), {}, "observed=~y.mask"),
        (np.ones(99), {"hop": P + 1}, "hop must be at most 64"),
        (np.ones(99), {"hop": 2.5}, "hop must be a whole number"),
        (np.ones(99), {"sigma": -1}, "sigma must not be negative"),
        (np.ones(99), {"refit": "all"}, "refit must be"),
        (np.ones(99), {"observed": np.ones(98, bool)}, "a boolean for each"),
        (np.ones(99), {"observed": np.arange(99)}, "a boolean for each"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        run(y, **options)


def test_images_and_tracers_are_refused():
    with pytest.raises(ValueError, match="1-D frame"):
        jd.separate_frames(np.ones(99), jd.DCT((8, 8)))
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(run)(np.ones(99))


def test_the_lanes_that_pad_a_batch_take_no_step(monkeypatch):
    batches, solve = [], frames._separate_batch
    record = lambda *args, **kw: batches.append(solve(*args, **kw)) or batches[-1]  # noqa: E731
    monkeypatch.setattr(frames, "_separate_batch", record)
    parts = run(sum(recording(P)))
    status = np.asarray(batches[0][1].status)
    assert parts.ok.all() and len(status) > 1
    assert (status[1:] == jd.Status.INVALID_INPUT).all()
