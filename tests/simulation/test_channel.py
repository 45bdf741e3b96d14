import numpy as np
import pytest

from rx_aue import Scenario, SettingsError, Simulator, random_signatures
from rx_aue.detection.sequences import own_sequence

IMPAIRMENTS = (
    "common_cfo",
    "correlation",
    "gain_spread_db",
    "rician_k",
    "power_error_db",
    "timing_offset",
    "dc_offset",
)
RELEASED = [
    (1.926949 + 3.745522j),
    (1.545267 - 1.876692j),
    (-2.400581 - 1.823781j),
    (-2.564434 - 2.164979j),
]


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


def test_a_seed_still_gives_the_released_frames():
    scenario = Scenario(antennas=2, activity=0.1, **dict.fromkeys(IMPAIRMENTS, 0.3))
    drawn = Simulator(scenario, 5, signatures=random_signatures(4, 100)).draw(300)
    np.testing.assert_allclose(drawn.frames[-1, 1], RELEASED[:2], rtol=1e-5)
    np.testing.assert_allclose(drawn.preambles[-1, 3], RELEASED[2:], rtol=1e-5)


@pytest.mark.parametrize("shape", [{"pilot_spacing": 80, "lateness": 11}, {"lateness": 500}])
def test_long_pilots_repeat_inside_the_prefix_or_without_a_gap(shape):
    scenario = Scenario(users=1, antennas=3, snr_db=150, pilot_length=64, taps=6, **shape)
    drawn = Simulator(scenario).draw(400)
    assert (drawn.frames.shape, drawn.frames.dtype) == ((400, 2, 64, 3), np.complex64)
    turn = np.exp(2j * np.pi * drawn.offsets.sum(axis=1))[:, None, None]
    np.testing.assert_allclose(drawn.frames[:, 1], drawn.frames[:, 0] * turn, atol=1e-4)
    assert np.mean(np.abs(drawn.frames) ** 2) == pytest.approx(1, abs=0.04)


def test_lateness_beyond_the_prefix_breaks_the_repetition():
    scenario = Scenario(users=1, snr_db=99, pilot_length=64, pilot_spacing=80, lateness=48)
    powers = np.mean(np.abs(Simulator(scenario).draw(300).frames) ** 2, axis=(0, 2, 3))
    assert powers == pytest.approx([1 - 32 / 48 * 16.5 / 64, 1], abs=0.04)


def test_a_long_preamble_is_the_pilot_times_the_signature_and_the_offset_turns_within_it():
    signatures = random_signatures(5, 100)
    scenario = Scenario(users=1, antennas=2, snr_db=150, pilot_length=32, pilot_spacing=40)
    drawn = Simulator(scenario, signatures=signatures).draw(3)
    np.testing.assert_array_equal(drawn.frames, Simulator(scenario).draw(3).frames)
    for frame, user in zip(*np.nonzero(drawn.active), strict=True):
        offset, first = drawn.offsets[frame, user], drawn.frames[frame, 0]
        weights = signatures[:, user] * np.exp(2j * np.pi * offset * np.arange(2, 7))
        np.testing.assert_allclose(
            drawn.preambles[frame], weights[:, None, None] * first, atol=1e-4
        )
        sent = own_sequence(user, 32, 40) * np.exp(2j * np.pi * offset * np.r_[:32] / 40)
        np.testing.assert_allclose(first, np.outer(sent, sent.conj() @ first / 32), atol=1e-4)


def test_fixed_channels_belong_to_the_array_and_have_equal_power():
    scenario = Scenario(
        population=3, users=1, antennas=4, snr_db=99, pilot_length=64, taps=4, fixed_channels=True
    )
    draws = [Simulator(scenario, seed, array_seed=7).draw(20) for seed in (1, 2)]
    powers = np.concatenate([np.mean(np.abs(each.frames) ** 2, axis=(1, 2)) for each in draws])
    np.testing.assert_allclose(powers.mean(axis=1), 1, atol=0.02)
    for sent in np.concatenate([each.active for each in draws]).T:
        assert np.ptp(powers[sent], axis=0).max() < 1e-3
