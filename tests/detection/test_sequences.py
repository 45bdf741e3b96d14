from pathlib import Path

import numpy as np
import pytest

from rx_aue import Scenario, Simulator
from rx_aue.detection.bursts.search import BurstSearch
from rx_aue.detection.sequences import own_sequence, own_sequences, subcarriers

# The first two samples of each file that release a7a7f70's `waveform` wrote as ci16_le under
# NumPy 2.4, by "P_S", for users from 0. Each sample depends on every subcarrier and the rotation.
with np.load(Path(__file__).parents[1] / "data/sequences-v1.npz") as stored:
    RELEASED = dict(stored)
RELEASED_RMS = 0.2 * 32767


@pytest.mark.parametrize("size", RELEASED)
def test_the_sequences_are_those_in_released_files(size):
    length, spacing = map(int, size.split("_"))
    written = RELEASED[size].astype(np.float32).view(np.complex64) / RELEASED_RMS
    sequences = own_sequences(len(written), length, spacing)
    opening = sequences[np.arange(2) - (spacing - length)].T  # a file starts with the prefix
    np.testing.assert_allclose(opening, written, atol=2 / RELEASED_RMS)


@pytest.mark.parametrize(
    ("length", "spacing", "close"), [(64, 80, []), (128, 160, [55]), (256, 320, [])]
)
def test_whose_rotation_could_hang_on_rounding(length, spacing, close):
    """Any NumPy and processor gave the other users below 256 the same released files."""
    excess = np.cumsum(np.abs(own_sequences(256, length, spacing).astype(complex)) ** 2 - 1, axis=0)
    best, second = np.sort(np.abs(excess - np.roll(excess, spacing - length, axis=0)), axis=0)[:2]
    rounding = length * np.finfo(np.float32).eps  # of each sum
    assert np.flatnonzero(second - best < 2 * rounding).tolist() == close


def test_a_burst_in_another_rotation_is_not_lost_in_silence():
    sent = own_sequences(3, 64, 80)
    sent[:, 1] = np.roll(sent[:, 1], 32)
    scenario = Scenario(
        users=3, antennas=4, pilot_length=64, pilot_spacing=80, sequences=sent, fixed_channels=True
    )
    search = BurstSearch(own_sequences(3, 64, 80), 80, scenario.cfo_max)
    for seq, frame in enumerate(Simulator(scenario).draw(5).frames):
        heard = search.search(seq, frame)
        assert (heard.who.tolist(), heard.unexplained) == ([0, 2], True)


@pytest.mark.parametrize("length", [1, 2, 3, 64, 100])
def test_a_sequence_has_power_1_on_its_subcarriers_alone(length):
    spectrum = np.abs(np.fft.fft(own_sequence(5, length, length + length // 4))) / length
    expected = np.zeros(length)
    expected[subcarriers(length)] = len(subcarriers(length)) ** -0.5
    np.testing.assert_allclose(spectrum, expected, atol=1e-6)
