import numpy as np
import pytest

from rx_aue import Scenario, SettingsError, Simulator, random_signatures
from rx_aue.simulation.stream import StreamSimulator

OFDM = {"antennas": 2, "pilot_length": 16, "pilot_spacing": 24, "taps": 3, "lateness": 4}


def test_the_stream_depends_on_the_seed_alone():
    scenario = Scenario(
        activity=0.03, period=200.3, start=190, drift_ppm=-50, data_symbols=3, tone=1, **OFDM
    )
    whole, simulator = StreamSimulator(scenario, 3).draw(300), StreamSimulator(scenario, 3)
    parts = [simulator.draw(count) for count in (1, 83, 216)]
    for name in ("samples", "starts", "active", "offsets"):
        joined = np.concatenate([getattr(part, name) for part in parts])
        np.testing.assert_array_equal(joined, getattr(whole, name))
    assert [part.index for part in parts] == [0, 200, int(84 * 200.3 * (1 - 50e-6))]
    assert whole.samples.dtype == np.complex64


@pytest.mark.parametrize("shape", [OFDM, {"antennas": 2, "lateness": 0.5}])
def test_known_timing_cuts_the_simulators_frames_from_it(shape):
    scenario = Scenario(schedule=((3, 5), (0, 90)), snr_db=150, period=300, data_symbols=2, **shape)
    signatures = random_signatures(4, 100)
    stream = StreamSimulator(scenario, 1, signatures=signatures).draw(201)
    drawn = Simulator(scenario, 1, signatures=signatures).draw(200)
    times = np.add.outer(scenario.spacing * np.arange(6), np.arange(scenario.pilot_length))
    cut = stream.samples[np.add.outer(stream.starts[:200], times)].squeeze()
    np.testing.assert_allclose(cut[:, :2], drawn.frames, atol=1e-4)
    np.testing.assert_allclose(cut[:, 2:], drawn.preambles, atol=1e-4)
    np.testing.assert_array_equal(stream.active[:200], drawn.active)


def test_bursts_drift_and_hold_data_of_the_pilots_power_and_then_nothing():
    scenario = Scenario(
        users=4, snr_db=60, period=200, start=50, drift_ppm=1000, data_symbols=3, **OFDM
    )
    stream = StreamSimulator(scenario).draw(500)
    assert stream.starts[[0, 1, 499]].tolist() == [58, 259, 58 + 499 * 200 + 100]
    bursts = stream.samples[np.add.outer(stream.starts[:-1], np.arange(190))]
    power = np.mean(np.abs(bursts) ** 2, axis=(0, 2))
    assert [power[:40].mean(), power[48:112].mean()] == pytest.approx([4, 4], rel=0.05)
    assert power[119:].max() < 1e-5
    repeated = np.abs(np.mean(bursts[:, :-24] * bursts[:, 24:].conj(), axis=(0, 2)))
    assert repeated[:16].min() > 3
    assert repeated[24:].max() < 4 * 4 / 499**0.5  # four standard errors


def test_a_burst_must_fit_its_period():
    with pytest.raises(SettingsError, match=r"6 symbols.* at least 144, not 100"):
        StreamSimulator(Scenario(period=100, **OFDM), signatures=random_signatures(4, 100))
    with pytest.raises(SettingsError, match="need a `period`"):
        Scenario(drift_ppm=20)
