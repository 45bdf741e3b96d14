"""Sound input gets no code, and no changed count. tools/false_alarms.py runs many more frames."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rx_aue import Estimator, Scenario, Settings, Simulator
from rx_aue.estimation.health.antennas import AntennaCheck
from rx_aue.estimation.health.snapshot import Snapshot
from tests.support.channels import NOISE_VAR, Bench, calibrated, fresh
from tools.false_alarms import complaints, radio_stream, sound_stream


@pytest.mark.parametrize("seed", range(24))
def test_a_random_sound_stream_raises_nothing(seed):
    stream = sound_stream(seed, 1500)
    assert not complaints(stream), stream.description


@pytest.mark.parametrize("users", [25, 100])
def test_a_crowd_on_a_correlated_array_is_neither_steady_nor_noise(users):
    cell = {"antennas": 4, "correlation": 0.95, "snr_db": 20, "cfo_max": 0.5, "pilot_length": 16}
    frames = Simulator(Scenario(users=users, **cell), 0).draw(300).frames
    estimates = Estimator(Settings(noise_var=0.01, user_power=1, window=50)).update(frames)
    assert not estimates.health
    assert estimates.k_std[-1] < 0.06 * users  # steady powers would widen it


@pytest.mark.parametrize("seed", range(4))
def test_cheap_radios_that_come_and_go_raise_nothing(seed):
    stream = radio_stream(seed, 250)
    assert not complaints(stream), stream.description


@pytest.mark.parametrize(("seed", "cfo_max"), [(0, 0.15), (1, 0.15), (2, 0), (3, 0.5)])
def test_a_bench_gives_the_exact_count_through_every_fade(seed, cfo_max):
    rng = np.random.default_rng(seed)
    bench = Bench(rng, cfo_max=cfo_max)
    on = (np.array([1, 2, 5, 0, 1, 7, 3])[:, None] >> np.arange(3) & 1).repeat(300, axis=0)
    frames = bench.frames(on)
    for told in (Settings(noise_var=NOISE_VAR), Settings(calibration=bench.calibration())):
        estimates = Estimator(told).update(frames)
        assert not estimates.health
        assert np.mean(estimates.best == on.sum(axis=1)) > 0.99


@settings(max_examples=40)
@given(
    shape=st.tuples(st.sampled_from([1, 3, 16]), st.sampled_from([1, 2, 3, 9])),
    spoiled=st.lists(
        st.tuples(
            st.integers(0, 400),
            st.sampled_from([1, 2, 400]),
            st.sampled_from([slice(None), slice(1), slice(1, None)]),
            st.sampled_from([0, np.nan, np.inf, 1e-30, 1e-12, 1e12, 1e30]),
            st.booleans(),
        ),
        max_size=2,
    ),
    noise_var=st.sampled_from([None, 0, NOISE_VAR, 1e30]),
    window=st.sampled_from([1, 5]),
)
def test_no_samples_upset_the_checks(shape, spoiled, noise_var, window):
    frames = fresh(np.random.default_rng(0), 700, 6, shape[1], shape[0]).astype(np.complex128)
    for start, step, antennas, value, scaled in spoiled:
        part = frames[start::step, ..., antennas]
        with np.errstate(all="ignore"):
            part[...] = part * value if scaled else value
    estimator = Estimator(Settings(noise_var=noise_var, cfo_max=0.15, window=window))
    estimates = estimator.update(frames)
    assert len(estimates) == len(estimates.flagged()) == 700
    assert not any("nan" in text or " inf" in text for text in estimates.warnings)


def test_chance_alone_makes_no_suspect_among_hundreds_of_antennas():
    """Sixteen loud frames leave each antenna's power uncertain by 1 dB, so only 5σ is safe."""
    rng, antennas = np.random.default_rng(0), 256
    calibration, ones = calibrated(rng, antennas=antennas, count=200), np.ones(antennas)
    for _ in range(12):
        frames = fresh(rng, 16, 25, antennas).astype(np.complex128)
        snapshot = Snapshot(frames, ones, NOISE_VAR * ones, None, None)
        assert not AntennaCheck(antennas, calibration).check(snapshot, ones == 0, {})
