import numpy as np
import pytest

from rx_aue import (
    CountHint,
    Detector,
    Estimator,
    InputError,
    Scenario,
    Settings,
    Simulator,
    count_hints,
    random_signatures,
)
from rx_aue.simulation.experiments import DetectionTask
from rx_aue.simulation.scoring import DetectionScore

SETTINGS = Settings(noise_var=0.1, cfo_max=0.15)
SIGNATURES = random_signatures(32, 100)


def draw(count, signatures=SIGNATURES, **changes):
    return Simulator(Scenario(**changes), signatures=signatures).draw(count)


def errors(drawn, settings=SETTINGS, signatures=SIGNATURES, preambles=None):
    """Misses and false alarms, with each frame's hint from what came before it."""
    detector, estimator, score = (
        Detector(signatures, settings),
        Estimator(settings),
        DetectionScore(),
    )
    for frame, preamble in enumerate(drawn.preambles if preambles is None else preambles):
        (hint,) = count_hints(estimator.update(drawn.frames[frame : frame + 1]))
        score.add(detector.detect(preamble, hint).active, drawn.active[frame])
    return score.misses, score.false_alarms


@pytest.mark.parametrize(
    ("changes", "frames", "share"),
    [
        ({"users": 0}, 100, 0.0002),
        ({"users": 1}, 100, 0.0002),
        ({"users": 25}, 100, 0.0002),
        ({"users": 35}, 500, 0.0002),
        ({"power_error_db": 3}, 50, 0.002),
        ({"power_error_db": 6}, 50, 0.025),
        ({"common_cfo": 0.1}, 50, 0.001),
        ({"common_cfo": 0.45}, 50, 0.001),
        ({"antennas": 4, "pilot_length": 64}, 50, 0.002),
        ({"users": 10, "snr_db": -10}, 50, 0.005),
        ({"users": 10, "dc_offset": 0.5}, 20, 0.001),
    ],
    ids=str,
)
def test_the_share_of_wrong_decisions(changes, frames, share):
    settings = Settings(noise_var=Scenario(**changes).noise_var, cfo_max=0.15)
    assert sum(errors(draw(frames, **changes), settings)) <= share * 100 * frames


@pytest.mark.parametrize("users", [0, 20])
@pytest.mark.parametrize(("noise_var", "user_power"), [(0.025, 100), (0.4, 0.01)])
def test_a_wrong_noise_variance_and_user_power_do_no_harm(users, noise_var, user_power):
    settings = Settings(noise_var=noise_var, user_power=user_power, cfo_max=0.15)
    assert sum(errors(draw(15, users=users), settings)) <= 1


def test_a_user_20_db_stronger_hides_nobody_and_brings_no_ghosts():
    louder = SIGNATURES * np.where(np.arange(100) % 25, 1, 10)
    drawn = draw(30, louder)
    assert drawn.active[:, ::25].any(axis=1).sum() > 15
    assert sum(errors(drawn)) <= 2


def test_a_count_of_zero_does_not_hide_a_weak_user_but_a_threshold_does():
    drawn = draw(1, SIGNATURES * 0.2, users=3)
    preamble, hint = drawn.preambles[0], CountHint(0, 0, 0)
    found = Detector(SIGNATURES, SETTINGS).detect(preamble, hint)
    assert found.active == np.flatnonzero(drawn.active[0]).tolist()
    assert found.power == pytest.approx([0.04] * 3, rel=0.5)
    assert Detector(SIGNATURES, SETTINGS, threshold=0.1).detect(preamble).active == []
    assert Detector(SIGNATURES, SETTINGS, threshold=0.02).detect(preamble).active == found.active


def test_a_narrow_spread_is_found_far_from_zero():
    drawn = draw(10, cfo_max=0, common_cfo=0.2)
    assert errors(drawn, Settings(noise_var=0.1, cfo_max=0)) == (0, 0)


def test_a_retuning_is_followed_at_once():
    estimator, after = Estimator(SETTINGS), draw(1, common_cfo=0.4)
    assert count_hints(estimator.update(draw(40).frames))[-1].common_cfo == pytest.approx(
        0, abs=0.02
    )
    (hint,) = count_hints(estimator.update(after.frames))
    found = Detector(SIGNATURES, SETTINGS).detect(after.preambles[0], hint)
    assert found.active == np.flatnonzero(after.active[0]).tolist()


def test_signatures_that_are_each_others_at_an_offset_are_not_confused():
    tones = np.fft.fft(np.eye(32))
    drawn = draw(10, tones, population=32, users=8, cfo_max=0.005)
    assert errors(drawn, Settings(noise_var=0.1, cfo_max=0.005), tones) == (0, 0)


def test_pilots_four_symbols_apart_bound_a_quarter_of_the_offset():
    drawn = draw(1, users=5, cfo_max=0.02, common_cfo=0.1)
    detector = Detector(SIGNATURES, Settings(noise_var=0.1, cfo_max=0.08), pilot_spacing=4)
    found = detector.detect(drawn.preambles[0], CountHint(common_cfo=0.4))
    assert found.cfo == pytest.approx(drawn.offsets[drawn.active], abs=0.004)


def test_a_tone_is_no_user():
    drawn = draw(5, users=10)
    tone = np.exp(2j * np.pi * (0.41 * np.arange(32)[:, np.newaxis] + np.arange(32) / 7))
    assert errors(drawn, preambles=drawn.preambles + tone) == (0, 0)


def test_an_antenna_that_the_receiver_left_out_is_left_out():
    drawn = draw(1, users=10)
    drawn.preambles[..., 5] = np.nan
    found = Detector(SIGNATURES, SETTINGS).detect(
        drawn.preambles[0], CountHint(antennas_left_out=(5,))
    )
    assert found.active == np.flatnonzero(drawn.active[0]).tolist()


@pytest.mark.parametrize("users", [3, 10, 25])
def test_the_wrong_signatures_do_not_pass_for_an_answer(users):
    right, wrong = Detector(SIGNATURES, SETTINGS), Detector(random_signatures(32, 100, 1), SETTINGS)
    for preamble in draw(3, users=users).preambles:
        assert wrong.detect(preamble).unexplained
        assert not right.detect(preamble).unexplained


def test_ignoring_the_offsets_fails():
    assert DetectionTask(Scenario(), SETTINGS, 10, seed=0, ignore_cfo=True)().error_rate > 0.1


@pytest.mark.parametrize(
    "settings", [SETTINGS, Settings(noise_var=0.1)], ids=["bounded", "any CFO"]
)
def test_powers_and_offsets_are_measured(settings):
    drawn, detector = draw(10, users=12), Detector(SIGNATURES, settings)
    for preamble, active, offsets in zip(drawn.preambles, drawn.active, drawn.offsets, strict=True):
        found = detector.detect(preamble)
        assert found.active == np.flatnonzero(active).tolist()
        assert found.cfo == pytest.approx(offsets[active], abs=0.004)
        assert np.mean(found.power) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("hint", [CountHint(12, 9, 16), CountHint(30, 24, 40)])
def test_a_wrong_count_is_not_a_quota(hint):
    drawn = draw(1, users=20)
    found = Detector(SIGNATURES, SETTINGS).detect(drawn.preambles[0], hint)
    assert found.active == np.flatnonzero(drawn.active[0]).tolist()


def test_units_and_real_signatures():
    signatures = np.sign(SIGNATURES.real) / 4
    drawn = draw(1, signatures.astype(complex), users=8, snr_db=25)
    detector = Detector(
        signatures, Settings(noise_var=10**-2.5 * 1e20, user_power=1e20, cfo_max=0.15)
    )
    assert (
        detector.detect(drawn.preambles[0] * 1e10).active
        == np.flatnonzero(drawn.active[0]).tolist()
    )


def test_overload_and_invalid_frames_are_flagged():
    detector, crowded = Detector(SIGNATURES, SETTINGS), draw(1, users=70).preambles[0]
    assert detector.detect(crowded).overloaded
    assert detector.detect(crowded * 1e25).overloaded
    assert not detector.detect(draw(1, users=5).preambles[0]).overloaded
    assert detector.detect(crowded * np.nan) is None
    assert detector.detect(crowded * 0) is None


def test_a_windowed_count_never_skips_a_frame():
    drawn = draw(50, schedule=((0, 49), (1, 1)))
    estimates = Estimator(Settings(noise_var=0.1, window=50)).update(drawn.frames)
    assert estimates.k_high[-1] == 0
    found = Detector(SIGNATURES, SETTINGS).detect(drawn.preambles[-1], count_hints(estimates)[-1])
    assert found.active == np.flatnonzero(drawn.active[-1]).tolist()


def test_a_wrong_shape_names_both():
    with pytest.raises(InputError, match=r"\(24, 8\).*\(32, 100\)"):
        Detector(SIGNATURES, SETTINGS).detect(np.ones((24, 8), complex))
