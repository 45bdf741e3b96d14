import numpy as np
import pytest

from rx_aue import Scenario, SettingsError, Simulator
from rx_aue.detection.sequences import own_sequence
from rx_aue.simulation.cell import Cell

BENCH = {"free_running": True, "population": 4, "pilot_length": 64, "antennas": 2, "cfo_max": 3.2}


def test_the_stream_depends_on_the_seed_alone():
    scenario = Scenario(activity=0.5, hold=7, taps=3, drift_ppm=50, tone=1, **BENCH)
    whole, simulator = Simulator(scenario, 3).draw(600), Simulator(scenario, 3)
    parts = [simulator.draw(count).frames for count in (1, 300, 299)]
    np.testing.assert_array_equal(np.concatenate(parts), whole.frames)
    changes = np.flatnonzero(np.diff(whole.active, axis=0).any(axis=1)) + 1
    assert len(changes) > 70
    assert not (changes % 7).any()


def test_a_radio_is_its_sequence_resampled_and_turned_with_no_seam():
    """A literal sum of subcarriers, with the clock's error read off the first and last frames."""
    scenario = Scenario(users=1, snr_db=150, taps=3, drift_ppm=20, **BENCH)
    drawn = Simulator(scenario).draw(300)  # more than one block
    samples, times = drawn.frames.reshape(-1, 2), np.arange(300 * 128)
    samples = samples * np.exp(-2j * np.pi * drawn.offsets[0, 0] * times / 64)[:, None]
    first, last = np.fft.fft(samples[:64], axis=0), np.fft.fft(samples[-64:], axis=0)
    turned = (last * first.conj()).sum(axis=1)[1:21]
    error = np.polyfit(np.r_[1:21], np.unwrap(np.angle(turned)), 1)[0] * 64 / (2 * np.pi * 38336)
    assert 0 < abs(error) <= 20e-6

    subcarriers = np.exp(2j * np.pi * np.outer(times * (1 + error), np.fft.fftfreq(64)))
    fitted = np.linalg.lstsq(subcarriers, samples, rcond=None)[0]
    assert np.mean(np.abs(samples - subcarriers @ fitted) ** 2) < 10**-4.8
    response = (fitted[1:21].T / np.fft.fft(own_sequence(0, 64, 64))[1:21]).T
    singular = np.linalg.svd([response[at : at + 6, 0] for at in range(15)], compute_uv=False)
    assert singular[3] < 1e-3 * singular[0]  # three paths and no more


@pytest.mark.parametrize("sequences", [None, 1e4 * np.random.default_rng(1).normal(size=(64, 4))])
def test_the_truth_has_each_radios_power(sequences):
    scenario = Scenario(
        activity=0.3, hold=1, snr_db=99, taps=3, power_spread_db=18, sequences=sequences, **BENCH
    )
    drawn, cell, levels = Simulator(scenario, 2).draw(100), Cell(scenario, 2), set()
    for seq in np.flatnonzero(drawn.k_true == 1):
        active, power, cfo = cell.arrivals(seq)
        assert (active.tolist(), cfo.tolist()) == (
            drawn.active[seq].tolist(),
            drawn.offsets[seq].tolist(),
        )
        assert np.mean(np.abs(drawn.frames[seq]) ** 2) == pytest.approx(power.sum(), rel=0.01)
        levels.add(round(10 * np.log10(power.sum()), 3))
    assert levels == {-9, -3, 3, 9}


def test_a_schedule_switches_on_the_first_users():
    drawn = Simulator(Scenario(schedule=((0, 1), (3, 2)), **BENCH)).draw(3)
    assert drawn.active.tolist() == [[False] * 4, *[[True, True, True, False]] * 2]


def test_what_cannot_be_sent_is_refused():
    with pytest.raises(SettingsError, match="without a gap or a prefix"):
        Scenario(users=1, pilot_spacing=80, **BENCH)
    with pytest.raises(SettingsError, match=r"shape \(4, 64\), but needs `pilot_length` = 64"):
        Scenario(users=1, sequences=np.ones((4, 64)), **BENCH)
