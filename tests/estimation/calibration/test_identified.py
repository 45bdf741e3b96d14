"""What the users' own sequences tell a calibration: trims, and a reference that is not as said."""

import re

import numpy as np
import pytest

from rx_aue import Estimator, InputError, Scenario, Settings, Simulator, calibrate, load_calibration
from rx_aue.chain.calibrating import calibrate_identified
from rx_aue.chain.population import Population
from rx_aue.detection.sequences import own_sequences
from tests.support.commands import refusal, rx_aue
from tests.support.radios import draw_radios, listen_to_frames

LENGTH, UNEQUAL = 256, {0: 4.0, 2: 0.0, 5: -6.0}
SEQUENCES = own_sequences(24, LENGTH, LENGTH)


def bench(powers_db, antennas=2, frames=20, seed=0):
    rng = np.random.default_rng(seed)
    radios = draw_radios(rng, SEQUENCES, powers_db, antennas)
    return listen_to_frames(rng, radios, antennas, LENGTH, frames, dc=0.3j)


def identified(frames, **options):
    calibration, levels = calibrate_identified({"all": frames}, Population(8), **options)
    return calibration, {user: power_db for user, power_db, _ in levels}


@pytest.mark.parametrize("antennas", [1, 4])
def test_one_capture_gives_the_trims_and_units_that_count_trimmed_radios(tmp_path, antennas):
    (3 * bench(UNEQUAL, antennas)).tofile(capture := tmp_path / "all.cf32")
    flags = "calibrate", f"--reference={capture}", f"--antennas={antennas}", "--pilot-length=256"
    done = rx_aue(*flags, "--identify", "--output", tmp_path / "bench.json")
    trims = {
        int(user): float(db) for user, db in re.findall(r"user (\d) +trim +(\S+)", done.stdout)
    }
    assert trims == pytest.approx({user: -db for user, db in UNEQUAL.items()}, abs=0.2)
    assert done.stderr == ""
    estimator = Estimator(Settings(calibration=load_calibration(tmp_path / "bench.json")))
    for users in range(4):
        estimator.reset()
        trimmed = dict.fromkeys(list(UNEQUAL)[:users], 0.0)
        estimates = estimator.update(3 * bench(trimmed, antennas, 300))
        assert np.mean(estimates.best == users) > 0.98
        assert "level" not in estimates.health


def test_without_identify_the_other_flags_are_still_needed():
    assert "Missing option '--idle'" in refusal("calibrate", "--reference=x", status=2)


def test_an_idle_capture_gives_the_noise_and_a_dead_antenna_does_not_lower_the_unit():
    frames, idle = bench(UNEQUAL, 3), bench({}, 3, seed=1)
    frames[..., 1] = bench({}, 1, seed=2)[..., 0]
    calibration, _ = identified(frames, idle=idle)
    assert (calibration.dead, calibration.static) == ((1,), True)
    assert calibration.noise_var == pytest.approx(0.01, rel=0.03)
    assert calibration.user_power == pytest.approx(
        identified(frames[..., [0, 2]])[0].user_power, rel=0.01
    )


def test_a_user_who_comes_late_is_measured_while_it_is_on():
    frames = np.concatenate([bench({0: 4.0, 2: 0.0}), bench(UNEQUAL)])
    calibration, powers = identified(frames)
    assert powers == pytest.approx(UNEQUAL, abs=0.2)
    assert "user 5 in 50%" in calibration.warnings[0]


def test_nobody_is_refused_and_a_stranger_or_a_tone_is_named():
    with pytest.raises(InputError, match="none of the users 0 to 7 is heard"):
        identified(bench({}))
    with pytest.raises(InputError, match="conjugated"):
        identified(bench(UNEQUAL).conj())
    calibration, powers = identified(bench({**UNEQUAL, 20: 0.0}))
    assert list(powers) == list(UNEQUAL)
    assert "none of the users" in calibration.warnings[0]
    tone = np.exp(0.7j * np.arange(20 * 2 * LENGTH)).reshape(20, 2, LENGTH, 1)
    assert "such as a tone" in identified(bench(UNEQUAL) + tone)[0].warnings[0]


def test_bursts_over_fading_channels_give_the_antennas_gains():
    cell = {"antennas": 4, "pilot_length": 64, "pilot_spacing": 80, "gain_spread_db": 6}
    frames = Simulator(Scenario(users=3, population=3, **cell), 0).draw(100).frames
    calibration, levels = calibrate_identified({"all": frames}, Population(3, spacing=80))
    assert (calibration.static, calibration.warnings) == (False, ())
    assert 10 * np.log10(calibration.gain.max() / calibration.gain.min()) == pytest.approx(6, abs=1)
    assert [level.power_db for level in levels] == pytest.approx([0, 0, 0], abs=0.7)
    assert calibration.user_power == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize(
    ("powers_db", "stated", "said"),
    [
        (UNEQUAL, 3, r"unequal.* user 0 by -4\.0 dB, user 2 by \+0\.0 dB, user 5 by \+6\.0 dB"),
        ({0: 0, 1: 0}, 3, "--users is 3, but .* is 2"),
        ({0: 0, 1: 0}, 1, "--users is 1, but .* is 2"),
        ({0: 0.3, 1: 0, 7: -0.3}, 3, None),
        ({0: 0, 1: 0, 7: -20}, 2, None),  # a far one, which changes no count
        ({0: 0, 1: 0, 20: 0}, 3, None),  # one whose sequence is not known
    ],
)
def test_a_reference_is_held_to_its_stated_users(powers_db, stated, said):
    idle, reference = bench({}, 1, 200, seed=1), bench(powers_db, 1, 200)
    warnings = calibrate(idle, reference, stated, static=True).warnings
    assert len(warnings) == bool(said)
    assert not said or re.search(said, warnings[0])
