import dataclasses

import numpy as np
import pytest

from rx_aue import Estimator, InputError, Scenario, Settings, Simulator, calibrate
from rx_aue.simulation.scoring import CountScore

ADC_UNITS = np.float32(731.0)


def capture(scenario, frames, seed, users=None):
    scenario = dataclasses.replace(scenario, users=scenario.users if users is None else users)
    return Simulator(scenario, seed, array_seed=0).draw(frames).frames * ADC_UNITS


def calibrated(scenario, frames=5000, whiten=False):
    idle, reference = capture(scenario, 2000, 1, users=0), capture(scenario, frames, 2, users=10)
    return calibrate(idle, reference, 10, whiten=whiten)


def score(frames, users=25, **settings):
    result = CountScore()
    result.add(Estimator(Settings(**settings)).update(frames), np.full(len(frames), users))
    return result


def test_a_rough_array_counts_like_an_ideal_one():
    rough = Scenario(gain_spread_db=10, dc_offset=4)
    calibration = calibrated(rough)
    assert calibration.user_power == pytest.approx(ADC_UNITS**2, rel=0.02)
    assert np.abs(calibration.dc_offset) == pytest.approx(4 * ADC_UNITS, rel=0.01)
    assert 10 * np.log10(calibration.gain.max() / calibration.gain.min()) == pytest.approx(
        10, abs=0.3
    )
    assert calibration.warnings == ()
    nrmse = score(capture(rough, 15_000, 3), calibration=calibration).nrmse
    assert nrmse["eig_sum"] == pytest.approx(0.1655, rel=0.05)


def test_whitening_a_correlated_array():
    array = Scenario(antennas=42, gain_spread_db=10, correlation=0.67)
    frames, gains, whitened = (
        capture(array, 15_000, 3),
        calibrated(array),
        calibrated(array, whiten=True),
    )
    plain = score(frames, noise_var=0.1 * ADC_UNITS**2, user_power=ADC_UNITS**2)
    equalised, best = score(frames, calibration=gains), score(frames, calibration=whitened)
    assert gains.effective_antennas == pytest.approx(16.4, rel=0.05)
    assert whitened.effective_antennas > 39
    assert best.nrmse["fused"] < 0.65 * plain.nrmse["eig_sum"]
    for result in (plain, equalised, best):
        assert 0.92 <= result.coverage <= 0.98


def test_channels_from_a_pool_of_positions_with_uneven_power():
    """Not the simulator's model: a few strong paths, seen from fixed places, as in a room."""
    rng = np.random.default_rng(0)

    def normal(*shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)

    pool = normal(600, 42) / np.arange(1, 43) ** 0.4 @ normal(42, 42) * rng.lognormal(0, 0.4, 42)
    pool /= np.sqrt(np.mean(np.abs(pool) ** 2, axis=1, keepdims=True))

    def frames(count, users):
        turns = rng.random((count, 1, users)) + rng.uniform(-0.15, 0.15, (count, 1, users)) * [
            [0],
            [1],
        ]
        signal = np.exp(2j * np.pi * turns) @ pool[rng.integers(600, size=(count, users))]
        return signal + normal(count, 2, 42) * 0.1**0.5

    idle, reference, test = frames(2000, 0), frames(5000, 25), frames(6000, 25)
    best = score(test, calibration=calibrate(idle, reference, 25, whiten=True))
    assert best.nrmse["fused"] < 0.65 * score(test, noise_var=0.1).nrmse["eig_sum"]
    assert best.coverage >= 0.92
    assert score(test, calibration=calibrate(idle, reference, 25)).coverage >= 0.92


@pytest.mark.parametrize("frames", [30, 150])
def test_a_short_reference_is_regularised_and_stays_unbiased(frames):
    array = Scenario(antennas=42, correlation=0.67)
    calibration = calibrated(array, frames, whiten=True)
    assert "reference capture is short" in calibration.warnings[0]
    result = score(capture(array, 4000, 3), calibration=calibration)
    assert abs(result.bias["eig_sum"]) < 25 * 3 / np.sqrt(16 * frames)  # 3 standard errors
    assert result.nrmse["eig_sum"] < 0.23  # what leaving it correlated gives


def test_dead_antennas_are_left_out():
    array = Scenario(antennas=12)
    idle, reference, frames = (
        capture(array, 2000, 1, 0),
        capture(array, 2000, 2),
        capture(array, 4000, 3),
    )
    idle[..., 3] = reference[..., 3] = 0
    reference[..., 7] = capture(array, 2000, 4, 0)[..., 7]  # unplugged: noise alone
    frames[..., 3], frames[..., 7] = np.nan, 1e6
    calibration = calibrate(idle, reference, 25)
    assert calibration.dead == (3, 7)
    assert abs(score(frames, calibration=calibration).bias["eig_sum"]) < 0.6


def test_clipping_is_found_and_then_flagged():
    array = Scenario(antennas=8, users=10, adc_clip=6)
    calibration = calibrated(array)
    assert calibration.clipping == tuple(range(8))
    frames = capture(array, 500, 3)
    flagged = Estimator(Settings(calibration=calibration)).update(frames).clipped
    np.testing.assert_array_equal(
        flagged, np.abs(frames.view(np.float32)).max(axis=(1, 2)) == 6 * ADC_UNITS
    )
    assert 0 < flagged.sum() < 500


def test_coarse_integers_are_not_mistaken_for_clipping():
    array = Scenario(antennas=8)
    idle, reference = (np.round(capture(array, 3000, k, k) / ADC_UNITS) for k in (0, 5))
    assert calibrate(idle, reference, 5).clipping == ()


def test_a_dropout_is_invalid_despite_the_dc_offset():
    estimator = Estimator(Settings(calibration=calibrated(Scenario(antennas=4, dc_offset=3), 300)))
    assert not estimator.update(np.zeros((2, 4), complex)).valid[0]
    with pytest.raises(InputError, match="calibration is for 4 antennas, but the frames have 5"):
        estimator.update(np.ones((2, 5), complex))


def test_unusable_captures_are_refused():
    array = Scenario(antennas=4)
    idle, reference = capture(array, 300, 1, 0), capture(array, 300, 2)
    for arguments, cause in (
        ((reference, idle), "swapped"),
        ((idle, reference[..., :3]), "4 antennas and the reference 3"),
        ((idle * 0, reference), "0 valid frames"),
    ):
        with pytest.raises(InputError, match=cause):
            calibrate(*arguments, 25)
