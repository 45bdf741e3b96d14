"""--offset auto, against the same bursts cut with known timing."""

import numpy as np
import pytest

from rx_aue import Estimator, Settings
from tests.support.air import bursts, count, cut, known_timing, symbols
from tests.support.channels import normal

LONG = {"pilot_length": 64, "pilot_spacing": 80, "offset": "auto"}
SHORT = {"length": 1, "spacing": 1, "late": 0, "antennas": 8, "period": 20, "start": 7}


def rms(counts, users):
    return np.sqrt(np.mean((counts - users) ** 2.0))


def ideal(air, noise_var=0.1, **shape):
    return Estimator(Settings(noise_var=noise_var, cfo_max=0.15)).update(known_timing(air, **shape))


def tone(samples, amplitude=2):
    times, antennas = np.ogrid[: len(samples), : samples.shape[1]]
    return (amplitude * np.exp(1j * (0.077 * times + antennas))).astype(np.complex64)


@pytest.mark.parametrize(
    ("users", "antennas", "noise_var", "start", "ppm"),
    [(25, 32, 0.1, 1950, 50), (25, 4, 0.1, 20, -50), (3, 4, 1.0, 731, 50), (3, 4, 1.0, 0, -50)],
)
def test_drifting_bursts_with_dc_data_and_a_long_pause(users, antennas, noise_var, start, ppm):
    truth = np.repeat([users, 0, users], [150, 400, 150])
    drawn = {"antennas": antennas, "noise_var": noise_var, "start": start, "ppm": ppm}
    air = bursts(truth, period=2000, data=100, **drawn)
    counted = count(air.samples + np.complex64(1 + 2j), period=2000, silence="900:1900", **LONG)
    known = ideal(air, noise_var)
    assert counted.seq.tolist() == list(range(700))
    assert set(counted.health) == {""}
    assert rms(counted.k, truth) <= 1.1 * rms(known.best, truth)
    assert rms(counted.repeated, truth) <= 1.1 * rms(known.k["eig_diff"], truth)
    assert antennas < 32 or rms(counted.k[truth > 0], users) / users <= 0.05
    lock = counted.batches[-1].lock
    assert lock.drift_ppm == pytest.approx(ppm, abs=2)  # it scatters by 0.5 at 0 dB
    assert lock.position == pytest.approx((air.starts[-1] + 11) % 2000, abs=8)
    assert "coasting" in {batch.lock.state for batch in cut(air.samples, period=2000, **LONG)}


@pytest.mark.parametrize(
    ("drawn", "told"),
    [
        ({"data": 440}, LONG),  # no quiet part at all
        ({"spacing": 64, "late": 0}, {"pilot_length": 64, "offset": "auto"}),
        ({"period": 600.37}, LONG | {"period": 600.37}),
        ({"antennas": 1}, LONG),
    ],
)
def test_other_layouts(drawn, told):
    air = bursts([10] * 400, ppm=30, **drawn)
    counted = count(air.samples, **{"period": 600, "noise_var": 0.1, **told})
    known = ideal(air, spacing=drawn.get("spacing", 80))
    assert rms(counted.repeated[32:], 10) <= 1.1 * rms(known.k["eig_diff"][32:], 10)


@pytest.mark.parametrize("ppm", [0, 50, -50])
def test_pilots_of_one_sample_beside_data_and_a_tone(ppm):
    air = bursts([10] * 3000, ppm=ppm, data=10, **SHORT)
    added = tone(air.samples, 1)
    frames = np.concatenate([b.frames for b in cut(air.samples + added, period=20, offset="auto")])
    right = np.isin(frames[100:, 0, 0, 0], (air.samples + added)[air.starts, 0])
    assert right.mean() >= (0.97 if ppm else 1)


@pytest.mark.parametrize("amplitude", [1, 3])
def test_a_tone_that_the_silence_shows_is_taken_off_every_scheme(amplitude):
    truth = np.repeat([5, 0, 12], 400)
    air = bursts(truth, ppm=-40, data=100)
    counted = count(
        air.samples + tone(air.samples, amplitude), period=600, silence="300:560", **LONG
    )
    known = ideal(air)
    assert set(counted.health) == {""}
    assert rms(counted.k, truth) <= 1.15 * rms(known.best, truth)
    assert rms(counted.repeated, truth) <= 1.25 * rms(known.k["eig_diff"], truth)


def test_one_sample_of_an_ofdm_symbol():
    air = bursts([10] * 500, antennas=8, ppm=50, data=300)
    counted = count(air.samples, period=600, pilot_spacing=80, offset="auto", noise_var=0.1)
    assert counted.repeated[50:].mean() == pytest.approx(10, rel=0.25)
    assert counted.batches[-1].lock.position == pytest.approx((air.starts[-1] + 43) % 600, abs=20)


@pytest.mark.parametrize("lost", [9, 50, 333, 590])
@pytest.mark.parametrize("frame", [200, 221, 243])
def test_a_slip_is_made_good_within_a_hundred_frames(lost, frame):
    air = bursts([5] * 420, fixed=True, data=100)
    samples = np.delete(air.samples, np.s_[frame * 600 : frame * 600 + lost], 0)
    counted = count(samples, period=600, silence="320:540", **LONG)
    assert np.all(np.diff(counted.seq) == 1)
    assert np.mean(counted.k[frame + 100 :] == 5) > 0.95
    position = counted.batches[-1].lock.position
    assert position == pytest.approx((217 + 11 - lost) % 600, abs=4)


@pytest.mark.parametrize("offset", ["auto", 228])
def test_a_slip_after_a_long_steady_run_is_seen_within_thirty_frames(offset):
    air = bursts([5] * 1500, antennas=2, period=400, fixed=True)
    samples = np.delete(air.samples, np.s_[1300 * 400 : 1300 * 400 + 100], 0)
    counted = count(samples, period=400, noise_var=0.1, **LONG | {"offset": offset})
    right = np.abs(counted.k - 5) <= 1
    assert right[:1300].all()
    assert np.all((right if offset == "auto" else counted.health == "no_pilots")[1330:])


@pytest.mark.parametrize("users", [1, 2, 3])
def test_the_same_users_signatures_are_not_taken_for_pilots(users):
    for seed in range(4):
        air = bursts([users] * 100, period=1500, signatures=12, fixed=True, seed=seed)
        for told in ({}, {"preamble_length": 12}):
            lock = cut(air.samples, period=1500, **LONG, **told)[-1].lock
            assert 217 + 5 <= lock.position <= 217 + 17


@pytest.mark.parametrize("noise_var", [0.1, 3])
def test_the_first_users_after_a_long_wait_are_counted_or_flagged(noise_var):
    truth = np.repeat([0, 1], [1003, 400])
    air = bursts(truth, noise_var=noise_var, period=400, fixed=True)
    counted = count(air.samples, period=400, noise_var=noise_var, **LONG)
    assert set(counted.health[:990]) == set(counted.health[1200:]) == {""}
    assert np.mean((counted.k == truth)[1003:][counted.health[1003:] == ""]) > 0.95


@pytest.mark.parametrize("periods", [5, 6, 8, 11])
def test_a_few_crowded_periods_are_cut_rightly_or_flagged(periods):
    for seed in range(6):
        users = np.resize([1, 8, 15, 22, 4, 11], periods)
        air = bursts(users, period=3000, signatures=32, seed=seed)
        batch = cut(air.samples, period=3000, preamble_length=32, **LONG)[-1]
        assert batch.findings or 217 <= batch.lock.position <= 217 + 16


def test_rare_users_are_found_and_kept():
    truth = 2 * (np.random.default_rng(0).random(1500) < 0.05)
    counted = count(bursts(truth, ppm=30, fixed=True).samples, period=600, noise_var=0.1, **LONG)
    assert np.array_equal(counted.k[300:], truth[300:])
    assert np.array_equal(counted.k[counted.health == ""], truth[counted.health == ""])


@pytest.mark.parametrize("told", [LONG | {"period": 300}, {"offset": "auto", "period": 20}])
def test_noise_dc_and_a_tone_give_frames_but_no_lock_and_no_code(told):
    noise = normal(np.random.default_rng(0), told["period"] * 1000, 2)
    for samples in (noise, noise + np.complex64(3j), noise + tone(noise), 0 * noise):
        batches = cut(samples, noise_var=1.0, **told)
        assert sum(len(batch.frames) for batch in batches) == 1000
        assert {(batch.lock.state, batch.findings) for batch in batches} == {("searching", ())}


@pytest.mark.parametrize("sending", [slice(100, 300), slice(None)])
def test_signal_that_does_not_repeat_is_searching(sending):
    rng = np.random.default_rng(0)
    periods = 0.3 * normal(rng, 200, 600, 4)
    periods[:, sending] *= 10
    counted = count(periods.reshape(-1, 4), period=600, noise_var=0.1, **LONG)
    assert len(counted.seq) == 200
    assert all("searching" in codes for codes in counted.health)


@pytest.mark.parametrize("period", [None, 1000])
def test_gapless_pilots_need_no_position(period):
    rng = np.random.default_rng(0)
    turns = np.exp(2j * np.pi * np.outer(np.arange(64 * 800), [0.1, -0.03]) / 64)
    samples = np.tile(symbols(rng, 2, 64, 64).T, (800, 1)) * turns @ np.ones((2, 4))
    samples = (samples + 0.3 * normal(rng, len(samples), 4)).astype(np.complex64)
    batches = cut(samples, pilot_length=64, period=period, offset="auto", noise_var=0.1)
    assert {(batch.lock.state, batch.findings) for batch in batches} == {("locked", ())}


@pytest.mark.parametrize("value", [np.inf, np.nan, 1e18, 1e30, 0])
def test_a_stuck_input_before_the_first_users_does_no_lasting_harm(value):
    air = bursts(np.repeat([0, 2], 300), fixed=True)
    air.samples[20 * 600 + 77 : 70 * 600] = value
    counted = count(air.samples, period=600, silence="200:540", **LONG)
    assert np.mean(counted.k[400:] == 2) > 0.95


def test_a_period_that_is_not_finite_does_not_lose_the_lock():
    air = bursts([5] * 300, fixed=True)
    air.samples[3000:9000] = np.nan
    air.samples[60_000] = 1e30
    counted = count(air.samples, period=600, silence="200:540", **LONG)
    assert np.mean(counted.k[40:] == 5) > 0.95
