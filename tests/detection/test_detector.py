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

SETTINGS = Settings(noise_var=0.1, cfo_max=0.15)
SIGNATURES = random_signatures(32, 100)


def draw(count, signatures=SIGNATURES, **changes):
    return Simulator(Scenario(**changes), signatures=signatures).draw(count)


@pytest.mark.parametrize("users", [0, 1, 10, 25, 35])
def test_at_most_one_decision_in_a_thousand_is_wrong(users):
    assert DetectionTask(Scenario(users=users), SETTINGS, 200, seed=0)().error_rate <= 0.001


def test_ignoring_the_offsets_fails():
    assert DetectionTask(Scenario(), SETTINGS, 10, seed=0, hint="ignore_cfo")().error_rate > 0.1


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
