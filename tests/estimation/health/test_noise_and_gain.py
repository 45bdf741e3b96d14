"""What the noise under long pilots says of the gain, and of the silence."""

import numpy as np
import pytest

from rx_aue import Estimator, Settings
from rx_aue.datatypes import CF32
from rx_aue.estimation.estimates import join
from rx_aue.estimation.frame_counter import FrameCounter
from rx_aue.frontend.batch import Batch, NoiseFloor
from tests.support.channels import NOISE_VAR, Loop, fresh

TWO = np.tile([1, 0, 1], (260, 1))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("options", [{}, {"band": 1}, {"cfo": 12}], ids=str)
def test_a_gain_that_was_turned_shows_with_no_silence(rng, options):
    loop = Loop(rng, 1, **options)
    told, frames = Settings(calibration=loop.calibration()), loop.frames(TWO)
    steps = (2, "3 dB above"), (0.5, "3 dB below"), (0.62, "2 dB below"), (1.2, None), (0.8, None)
    for gain, said in steps:
        estimates = Estimator(told).update(frames * np.float32(gain**0.5))
        assert estimates.health == (("level",) if said else ())
        assert not said or (said in estimates.warnings[0] and estimates.flagged()[200:].all())


@pytest.mark.parametrize(("antennas", "length"), [(1, 256), (2, 64)])
def test_a_turned_gain_shows_against_stated_units(rng, antennas, length):
    frames = Loop(rng, antennas, length).frames(TWO)
    told = Settings(noise_var=0.01, user_power=1)
    for gain, said in (2, "3 dB above"), (0.5, "3 dB below"), (1.55, None), (0.65, None):
        estimates = Estimator(told).update(frames * np.float32(gain**0.5))
        assert estimates.health == (("level",) if said else ())
        assert not said or (said in estimates.warnings[0] and estimates.flagged()[200:].all())


def test_a_crowd_of_fading_users_is_not_taken_for_more_noise(rng):
    frames = fresh(rng, 260, users=40, antennas=2, length=64, cfo_max=0.5)
    assert Estimator(Settings(noise_var=NOISE_VAR, user_power=1)).update(frames).health == ()


def test_an_oscillators_phase_noise_is_not_taken_for_more_gain(rng):
    loop = Loop(rng, 1)
    told, frames = Settings(calibration=loop.calibration()), loop.frames(TWO)
    spectra = np.fft.fft(frames, axis=2)
    rough = 1 + 0.1j * rng.normal(size=spectra.shape)  # 20 dB under the pilots, and in their band
    assert Estimator(told).update(np.fft.ifft(spectra * rough, axis=2)).health == ()


@pytest.mark.parametrize(
    ("in_silence", "gain", "said"),
    [(1.0, 1, "somebody sends there"), (0.03, 1, None), (0.0, 4, "the gain has changed")],
    ids=["a user", "idle carriers", "the gain"],
)
def test_a_loud_silence_is_blamed_on_the_gain_only_if_the_pilots_agree(rng, in_silence, gain, said):
    loop = Loop(rng, 2, length=64, cfo=0.4)
    counter = FrameCounter(Settings(calibration=loop.calibration()))
    floor = NoiseFloor(np.zeros(2, complex), np.full(2, 0.01 * gain + in_silence))
    frames = loop.frames(TWO) * np.float32(gain**0.5)
    estimates = join(counter.count(Batch("", 0, frames, CF32, floor=floor)))
    assert estimates.health == (("level",) if said else ())
    assert not said or said in estimates.warnings[0]


@pytest.mark.parametrize(("gain", "said"), [(2, "3 dB above"), (0.5, "3 dB below")])
def test_a_turned_gain_shows_before_the_floor_has_followed_it(rng, gain, said):
    loop = Loop(rng, 2, length=64, cfo=0.4)
    counter = FrameCounter(Settings(calibration=loop.calibration()))
    floor = NoiseFloor(np.zeros(2, complex), np.full(2, 0.01))
    frames = loop.frames(TWO) * np.float32(gain**0.5)
    estimates = join(counter.count(Batch("", 0, frames, CF32, floor=floor)))
    assert estimates.health == ("level",)
    assert said in estimates.warnings[0]


def test_a_forgotten_pilot_length_is_named_from_the_first_frame(rng):
    loop = Loop(rng, 2, length=64)
    estimator = Estimator(Settings(calibration=loop.calibration()))
    estimates = estimator.update(loop.frames(TWO[:5]).reshape(-1, 2, 2))
    assert estimates.flagged("no_pilots").all()
    assert "--pilot-length 64" in estimates.warnings[0]


def test_a_transmitter_at_another_sample_rate_is_suggested(rng):
    samples = Loop(rng, 1, length=307).frames(TWO).reshape(-1, 1)[: 260 * 512]
    estimates = Estimator(Loop.settings).update(samples.reshape(260, 2, 256, 1))
    assert estimates.health == ("no_pilots",)
    assert "sample rate" in estimates.warnings[0]
