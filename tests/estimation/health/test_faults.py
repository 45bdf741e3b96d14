"""Each kind of fault gets its code within 500 frames, and loses it again."""

import numpy as np
import pytest

from rx_aue import Estimator, Settings
from rx_aue.datatypes import CF32
from rx_aue.estimation.estimates import join
from rx_aue.estimation.frame_counter import FrameCounter
from rx_aue.frontend.batch import Batch, NoiseFloor
from tests.support.channels import (
    NOISE_VAR,
    Bench,
    calibrated,
    fresh,
    normal,
    received,
    slow,
    uneven_array,
)

START, END, FRAMES = 1300, 3000, 4000
DURING, AFTER = slice(START + 500, END), slice(END + 700, None)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def estimate(frames, **settings):
    known = {} if "calibration" in settings else {"noise_var": NOISE_VAR}
    return Estimator(Settings(**{"cfo_max": 0.15, **known, **settings})).update(frames)


def assert_flagged_for_the_fault_alone(estimates, code):
    assert estimates.flagged(code)[DURING].all()
    assert not estimates.flagged()[:START].any()
    assert not estimates.flagged()[AFTER].any()


def tone(rng, shape, power, cycles):
    count, _, length, antennas = shape
    times = np.add.outer(777 * np.arange(count), np.arange(2 * length)).reshape(count, 2, length, 1)
    return power**0.5 * np.exp(2j * np.pi * (cycles * times + rng.random(antennas)))


ANTENNA_FAULTS = {
    "dead": lambda rng, x: 0 * x,
    "dead, too": lambda rng, x: np.nan * x,
    "hearing only noise": lambda rng, x: NOISE_VAR**0.5 * normal(rng, *x.shape),
    "too strong": lambda rng, x: x * 10**0.5,
    "too weak": lambda rng, x: x / 10**0.5,
    "out of step": lambda rng, x: np.roll(x.reshape(-1, x.shape[-1]), 1, 0).reshape(x.shape),
}


@pytest.mark.parametrize("correction", ["none", "gains", "whiten"])
@pytest.mark.parametrize("fault", ANTENNA_FAULTS)
def test_faulty_antennas_are_named_left_out_and_taken_back(rng, fault, correction):
    array, faulty = uneven_array(8, correlation=0.6), [5, 7]
    settings = {}
    if correction != "none":
        settings["calibration"] = calibrated(rng, correction == "whiten", array=array)
    frames = fresh(rng, FRAMES, array=array)
    frames[START:END, ..., faulty] = ANTENNA_FAULTS[fault](rng, frames[START:END, ..., faulty])
    estimates = estimate(frames, **settings)
    assert_flagged_for_the_fault_alone(estimates, "antenna")
    assert estimates.antennas_left_out == (5, 7)
    assert any(fault.partition(",")[0] in text and "5" in text for text in estimates.warnings)
    for part in (DURING, AFTER):
        assert estimates.k_soft[part].mean() == pytest.approx(10, rel=0.08)
    assert np.mean((estimates.k_low[DURING] <= 10) & (estimates.k_high[DURING] >= 10)) > 0.9


@pytest.mark.parametrize("noise", [0, NOISE_VAR])
@pytest.mark.parametrize("length", [1, 16])
def test_antennas_that_never_worked_need_no_calibration(rng, noise, length):
    frames = fresh(rng, 1500, length=length)
    frames[..., :4] = noise**0.5 * normal(rng, 1500, 2, length, 4)
    estimates = estimate(frames, window="all")
    assert estimates.flagged("antenna")[500:].all()
    assert estimates.health == ("antenna",)
    assert estimates.k_soft[-1] == pytest.approx(10, rel=0.05)  # the window has started again


def test_one_of_three_antennas_that_is_unplugged_is_left_out(rng):
    frames = fresh(rng, 2000, users=3, antennas=3)
    frames[START:, ..., 0] = NOISE_VAR**0.5 * normal(rng, 2000 - START, 2, 1)
    assert estimate(frames).antennas_left_out == (0,)


def test_preambles_lose_the_same_antennas_and_share_the_pilots_units(rng):
    frames = fresh(rng, 2500, array=uneven_array(8, correlation=0))
    frames[START:, ..., 7] = 0
    counter = FrameCounter(Settings(noise_var=NOISE_VAR))
    last = counter.count(Batch("", 0, frames, CF32, preambles=frames))[-1]
    assert last.preambles.shape == (len(last), 2, 1, 7)
    assert np.mean(abs(last.preambles) ** 2) == pytest.approx(last.cov[:, :2].mean())
    assert last.cov[:, :2].mean() - last.noise_var == pytest.approx(10, rel=0.06)


def test_on_a_bench_an_unplugged_antenna_shows_under_two_users(rng):
    bench = Bench(rng, length=64)
    frames = bench.frames(np.tile([0, 1, 1], (1200, 1)))
    frames[600:, ..., 1] = NOISE_VAR**0.5 * normal(rng, 600, 2, 64)
    estimates = estimate(frames, calibration=bench.calibration())
    assert estimates.antennas_left_out == (1,)
    assert estimates.flagged()[1100:].all()


def test_on_a_bench_a_step_in_gain_shows_while_nobody_sends(rng):
    bench = Bench(rng, length=64)
    on = np.array([[0, 0, 0], [1, 1, 1], [0, 0, 0]]).repeat(600, axis=0)
    frames = bench.frames(on)
    frames[:1200, ..., 3] *= 2
    estimates = estimate(frames, calibration=bench.calibration())
    assert estimates.antennas_left_out == (3,)
    assert estimates.flagged()[500:1200].all()
    assert not estimates.flagged()[1700:].any()


def test_a_steady_count_tells_the_sound_antennas_even_if_they_are_fewer(rng):
    frames = fresh(rng, 2500)
    frames[START:, ..., :6] *= 3
    assert estimate(frames).antennas_left_out == (0, 1, 2, 3, 4, 5)


@pytest.mark.parametrize("unknown", ["noise_var", "cfo_max"])
def test_pilots_that_stop_repeating_show_without_every_setting(rng, unknown):
    frames = fresh(rng, 2500)
    frames[START:, 1] = fresh(rng, 2500 - START)[:, 1]
    assert estimate(frames, **{unknown: None}).flagged("no_pilots")[START + 500 :].all()


def agc(rng, x):
    return x * np.sqrt(10 / np.mean(abs(x) ** 2, axis=(1, 2, 3), keepdims=True))


ARRAY_FAULTS = {
    "DC": ("interference", lambda rng, x: x + tone(rng, x.shape, 5, 0)),
    "tone": ("interference", lambda rng, x: x + tone(rng, x.shape, 5, 0.1234)),
    "AGC": ("level", agc),
    "below the stated": ("level", lambda rng, x: x / 30),
    "far stronger": ("level", lambda rng, x: x * 30),
    "not repeats": ("no_pilots", lambda rng, x: np.stack([x[:, 0], x[::-1, 1]], axis=1)),
    "repeats": ("no_pilots", lambda rng, x: x * np.array([1, 0.01])[:, None, None]),
    "noise variance": ("no_pilots", lambda rng, x: 3**0.5 * normal(rng, *x.shape)),
}


@pytest.mark.parametrize("cell", [{}, {"length": 32, "antennas": 4}], ids=["short", "long"])
@pytest.mark.parametrize("fault", ARRAY_FAULTS)
def test_a_fault_of_the_whole_array_gets_its_code_and_cause(rng, fault, cell):
    code, spoil = ARRAY_FAULTS[fault]
    frames = fresh(rng, FRAMES, **cell)
    frames[START:END] = spoil(rng, frames[START:END])
    estimator = Estimator(Settings(noise_var=NOISE_VAR, cfo_max=0.15))
    parts = [estimator.update(frames[:END])]
    assert not (estimator.learned and estimator.learned.contradicts_cfo_max)
    estimates = join([*parts, estimator.update(frames[END:])])
    assert_flagged_for_the_fault_alone(estimates, code)
    assert any(text.startswith(code) and fault in text for text in estimates.warnings)


def test_an_antenna_that_hears_a_tone_best_is_not_blamed_for_it(rng):
    frames = fresh(rng, 1500, antennas=32)
    frames[600:] += tone(rng, frames[600:].shape, 1, 0.1234) * np.array([6] + [1] * 31)
    assert estimate(frames).health == ("interference",)


@pytest.mark.parametrize("antennas", [2, 8, 32])
def test_slowly_fading_carriers_that_keep_their_phase_are_no_tone(rng, antennas):
    assert not estimate(slow(rng, 2400, 10, antennas, doppler=0.02, coherent=True)).health


def test_a_finding_follows_its_present_cause(rng):
    frames, counter = fresh(rng, 1600), FrameCounter(Settings(noise_var=NOISE_VAR))
    frames[:600], frames[600:] = agc(rng, frames[:600]), frames[600:] / 30
    _, first, second = counter.count(Batch("", 0, frames, CF32))
    assert (first.health, second.health) == (("level",), ("level",))
    assert "AGC" in first.warnings[0]
    assert "below the stated" in second.warnings[0]


@pytest.mark.parametrize("cfo_max", [0.05, 0.25, 0.5])
def test_a_wrong_cfo_max_is_blamed_and_is_no_fault(rng, cfo_max):
    counter = FrameCounter(Settings(noise_var=NOISE_VAR, cfo_max=0.15))
    assert not join(counter.count(Batch("", 0, fresh(rng, 4000, cfo_max=cfo_max), CF32))).health
    assert "--cfo-max" in counter.notes[0]


@pytest.mark.parametrize(("noise_var", "users", "health"), [(3, 10, ("level",)), (0.15, 1, ())])
def test_more_noise_than_was_stated_is_not_blamed_on_the_offsets(rng, noise_var, users, health):
    counter = FrameCounter(Settings(noise_var=NOISE_VAR, cfo_max=0.15))
    frames = fresh(rng, 4000, users, antennas=32, noise_var=noise_var)
    assert counter.count(Batch("", 0, frames, CF32))[-1].health == health
    assert not counter.notes


def test_pilots_too_weak_for_one_user_ask_for_the_user_power(rng):
    estimates = estimate(fresh(rng, 600) / 100, noise_var=1e-5)
    assert estimates.flagged("level")[500:].all()
    assert "--user-power" in estimates.warnings[0]


@pytest.mark.parametrize(("gain", "flagged"), [(1.2, False), (2, True), (0.5, True)])
def test_a_measured_floor_shows_a_step_in_every_antennas_gain(rng, gain, flagged):
    counter, frames = FrameCounter(Settings(calibration=calibrated(rng))), fresh(rng, 3000)
    for seq, power in (0, 1), (2000, gain):
        floor = NoiseFloor(np.zeros(8, complex), np.full(8, NOISE_VAR * power))
        batch = Batch("", seq, frames[seq:][:2000] * np.float32(power**0.5), CF32, floor=floor)
        estimates = join(counter.count(batch))
    assert (estimates.flagged("level")[500:] == flagged).all()


@pytest.mark.parametrize("coherent", [False, True])
@pytest.mark.parametrize(
    "cell", [(2, 4, 1, 0), (25, 32, 1, 0.002), (10, 4, 1, 0.002), (3, 4, 32, 0.002), (3, 4, 32, 0)]
)
def test_slow_channels_are_static_only_under_a_window(rng, cell, coherent):
    frames = slow(rng, 2000, *cell, coherent=coherent)
    windowed = estimate(frames, window=50)
    assert windowed.health == ("static",)
    assert windowed.flagged()[600:].all()
    assert not estimate(frames).health


def test_channels_that_may_be_fixed_or_line_of_sight_widen_the_interval_with_no_code(rng):
    channels = normal(rng, 10, 8)
    channels *= np.sqrt(1.15 / np.mean(abs(channels) ** 2))
    turned = channels * np.exp(2j * np.pi * rng.random((3000, 10, 1)))
    estimates = estimate(received(rng, turned, rng.uniform(-0.15, 0.15, 10)), window=400)
    assert not estimates.health
    assert (estimates.k_low[1000:] <= 10).all()


def test_batching_changes_no_verdict_and_no_bit(rng):
    frames = fresh(rng, 2600, length=2, antennas=5)
    frames[500:1400, ..., 1] *= 4
    frames[1700:] += 2
    frames[[3, 300, 900]] = 0
    whole = estimate(frames, window=7)
    assert whole.health == ("antenna", "interference")
    for cuts in (range(1, 2600), np.sort(rng.integers(2600, size=40)), range(96, 2600, 96)):
        estimator = Estimator(Settings(noise_var=NOISE_VAR, cfo_max=0.15, window=7))
        pieces = join([estimator.update(part) for part in np.split(frames, cuts)])
        assert pieces.findings == whole.findings
        np.testing.assert_array_equal(pieces.flagged(), whole.flagged())
        np.testing.assert_array_equal(pieces.soft_table, whole.soft_table)
