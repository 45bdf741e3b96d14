"""Captures that do not hold what they are said to, and sound ones that only look odd."""

import numpy as np
import pytest

from rx_aue import InputError, calibrate
from rx_aue.detection.sequences import own_sequence
from rx_aue.estimation.calibration import measuring
from tests.support import channels
from tests.support.channels import normal

FRAMES = 200
SHAPES = [(256, 256, 1), (64, 80, 1), (64, 80, 4), (16, 20, 2)]  # P, S and M


class Air:
    """A stream of FRAMES periods of 2S samples. The noise has the power 1."""

    def __init__(self, length, spacing, antennas, seed=0):
        self.rng, self.length, self.spacing = np.random.default_rng(seed), length, spacing
        self.antennas, self.time = antennas, np.arange(FRAMES * 2 * spacing)

    def noise(self):
        return normal(self.rng, len(self.time), self.antennas) + 3 - 2j

    def tone(self, db, cycles=None):
        cycles = self.rng.uniform(-0.5, 0.5) if cycles is None else cycles
        phases = self.rng.random(self.antennas)
        return 10 ** (db / 20) * np.exp(2j * np.pi * (cycles * self.time[:, None] + phases))

    def radio(self, user, db, cfo=0.013):
        symbol = own_sequence(user, self.length, self.spacing)
        sent = symbol[(self.time % self.spacing + self.length - self.spacing) % self.length]
        return sent[:, None] * self.tone(db, cfo)

    def frames(self, samples):
        symbols = samples.reshape(FRAMES, 2, self.spacing, self.antennas)
        return symbols[:, :, self.spacing - self.length :]

    def calibrate(self, idle, always=0):
        reference = self.noise() + always + self.radio(0, 15) + self.radio(1, 15, -0.021)
        return measuring.calibrate(
            self.frames(idle + always), self.frames(reference), 2, static=True
        )


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize(("db", "cfo"), [(12, 0), (15, 0.043), (40, -0.01)])
def test_a_strong_radio_in_the_idle_capture_is_refused(shape, db, cfo):
    air = Air(*shape)
    with pytest.raises(InputError, match="transmitter was on during the idle capture"):
        air.calibrate(air.noise() + air.radio(2, db, cfo))


@pytest.mark.parametrize("shape", SHAPES[:3], ids=str)
def test_a_radio_under_the_noise_gets_a_warning(shape):
    air = Air(*shape)
    (warning,) = air.calibrate(air.noise() + air.radio(2, -5, 0.02)).warnings
    assert "transmitter is left on" in warning


def test_short_pilots_show_a_radio_that_fades():
    rng = np.random.default_rng(0)
    idle, reference = (channels.fresh(rng, 1000, users) for users in (1, 10))
    (warning,) = calibrate(idle, reference, 10).warnings
    assert "transmitter is left on" in warning


@pytest.mark.parametrize("shape", [*SHAPES, (1, 1, 8), (4, 4, 1)], ids=str)
def test_tones_and_coloured_or_correlated_noise_are_sound(shape):
    air = Air(*shape)
    white = air.noise()
    coloured = (white + np.roll(white, 1, axis=0) + np.roll(white, 2, axis=0)) / 3
    for idle, always in (
        (air.noise(), air.tone(10)),
        (air.noise(), air.tone(5) + air.tone(-12) + air.tone(0, 0.25)),
        (air.noise(), air.tone(8, 0.1) + air.tone(8, 0.1 + 1.3 / len(air.time))),
        (coloured, 0),
        (white[:, :1] + np.zeros(air.antennas), air.tone(0)),
    ):
        assert air.calibrate(idle, always).warnings == ()


@pytest.mark.parametrize("shape", [*SHAPES, (1, 1, 4)], ids=str)
@pytest.mark.parametrize("frames", [0.5, 12.3, 140])
def test_a_stale_start_is_left_out(shape, frames):
    air = Air(*shape)
    stale = air.radio(0, 25) * (air.time < frames * 2 * air.spacing)[:, None]
    calibration = air.calibrate(air.noise() + stale)
    assert "stale start" in calibration.warnings[0]
    assert calibration.noise_var == pytest.approx(1, rel=0.15)
    assert calibration.dead == ()


def test_other_traffic_in_the_idle_capture_is_left_out():
    air = Air(64, 64, 2)
    bursts = 10 * normal(air.rng, len(air.time), 2) * (air.time // 128 % 20 == 7)[:, None]
    calibration = air.calibrate(air.noise() + bursts)
    assert "something sends in 10 frames" in calibration.warnings[0]
    assert calibration.noise_var == pytest.approx(1, rel=0.03)


def test_a_user_who_joins_a_static_reference_gets_a_warning():
    air = Air(16, 20, 2)
    late = air.radio(1, 15, -0.021) * (air.time >= 60 * 40)[:, None]
    idle, reference = air.frames(air.noise()), air.frames(air.noise() + air.radio(0, 15) + late)
    (warning,) = calibrate(idle, reference, 2, static=True).warnings
    assert "at frame 60" in warning
