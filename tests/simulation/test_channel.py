import numpy as np
import pytest

from rx_aue import Scenario, SettingsError, Simulator, random_signatures


def test_the_stream_depends_on_the_seed_alone():
    scenario = Scenario(activity=0.1, antennas=5)
    whole, simulator = Simulator(scenario, 3).draw(600), Simulator(scenario, 3)
    parts = [simulator.draw(count).frames for count in (1, 255, 83, 261)]
    np.testing.assert_array_equal(np.concatenate(parts), whole.frames)
    with_preambles = Simulator(scenario, 3, signatures=random_signatures(8, 100)).draw(600)
    np.testing.assert_array_equal(with_preambles.frames, whole.frames)
    assert not np.array_equal(Simulator(scenario, 4).draw(600).frames, whole.frames)
    assert whole.k_true.mean() == pytest.approx(10, abs=0.5)


def test_a_schedule_repeats():
    drawn = Simulator(Scenario(schedule=((0, 2), (7, 1)))).draw(300)
    assert drawn.k_true.tolist() == [0, 0, 7] * 100


def test_a_preamble_shares_the_pilots_user_channel_and_offset():
    signatures = random_signatures(16, 100)
    drawn = Simulator(Scenario(users=1, snr_db=150), signatures=signatures).draw(5)
    for pilot, preamble, active, offsets in zip(
        drawn.frames, drawn.preambles, drawn.active, drawn.offsets, strict=True
    ):
        turn = np.exp(2j * np.pi * offsets[active] * np.arange(16))
        np.testing.assert_allclose(pilot[1], pilot[0] * turn[1], atol=1e-5)
        np.testing.assert_allclose(
            preamble, np.outer(signatures[:, active][:, 0] * turn, pilot[0]), atol=1e-5
        )


@pytest.mark.parametrize("name", ["rician_k", "power_error_db", "gain_spread_db"])
def test_impairments_keep_the_mean_power_and_spread_it(name):
    def powers(**changes):
        frames = Simulator(Scenario(users=10, antennas=16, **changes)).draw(4000).frames
        return np.mean(np.abs(frames[:, 0]) ** 2, axis=1)

    impaired = powers(**{name: 4})
    assert impaired.mean() == pytest.approx(10.1, rel=0.03)
    assert impaired.std() > powers().std()


def test_correlation_and_timing():
    rows = Simulator(Scenario(users=1, snr_db=99, correlation=0.6)).draw(4000).frames[:, 0]
    assert np.mean(rows[:, 2:] * rows[:, :-2].conj()) == pytest.approx(0.36, abs=0.02)
    late = Simulator(Scenario(users=1, snr_db=99, timing_offset=1)).draw(4000).frames
    assert np.mean(np.abs(late) ** 2, axis=(0, 2)) == pytest.approx([1 / 3, 1], abs=0.02)


def test_more_users_than_exist_are_refused():
    with pytest.raises(SettingsError, match="25 active users is more than the `population` of 10"):
        Scenario(population=10)
