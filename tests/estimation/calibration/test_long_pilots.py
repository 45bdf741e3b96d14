"""Long pilots and fixed benches: what calibrate measures, and the interval that follows."""

import dataclasses
import json
import re

import numpy as np
import pytest

from rx_aue import (
    Estimator,
    Scenario,
    Settings,
    SettingsError,
    Simulator,
    calibrate,
    load_calibration,
    save_calibration,
)
from tests.support.commands import ROOT, read_csv, refusal, rx_aue

BURSTS = {"antennas": 8, "pilot_length": 32, "pilot_spacing": 40, "lateness": 3}
BENCH = {"antennas": 4, "pilot_length": 256, "fixed_channels": True, "population": 3}


def capture(users, frames, seed, **cell):
    return Simulator(Scenario(users=users, **cell), seed, array_seed=1).draw(frames).frames


def coverage(frames, users, **settings):
    estimates = Estimator(Settings(**settings)).update(frames)
    return np.mean((estimates.k_low <= users) & (users <= estimates.k_high))


@pytest.mark.parametrize(
    "cell",
    [
        {},
        {"taps": 4},
        {"common_sequence": True},
        {"common_sequence": True, "taps": 4},
        {"common_sequence": True, "cfo_max": 0},
        {"cfo_max": 0},
        {"correlation": 0.7, "gain_spread_db": 10},
        {"power_error_db": 3},
    ],
    ids=str,
)
def test_the_interval_holds_at_another_load_than_the_references(cell):
    idle, reference = capture(0, 200, 1, **BURSTS, **cell), capture(10, 3000, 2, **BURSTS, **cell)
    calibration, frames = calibrate(idle, reference, 10), capture(25, 3000, 3, **BURSTS, **cell)
    assert calibration.warnings == ()
    assert 0.93 <= coverage(frames, 25, calibration=calibration) <= 0.97
    assert coverage(frames, 25, noise_var=0.1, power_error_db=cell.get("power_error_db", 0)) >= 0.92


def test_a_stated_power_error_widens_the_interval_of_short_pilots_and_moves_no_count():
    frames = capture(25, 6000, 0, power_error_db=3)
    assert coverage(frames, 25, noise_var=0.1) < 0.86
    assert 0.93 <= coverage(frames, 25, noise_var=0.1, power_error_db=3) <= 0.97
    counts = [Estimator(Settings(noise_var=0.1, power_error_db=db)).update(frames) for db in (0, 3)]
    assert np.array_equal(counts[0].k_soft, counts[1].k_soft)


def test_long_pilots_are_the_same_sums_over_more_columns_whatever_the_batching():
    frames = capture(9, 700, 0, correlation=0.8, **BURSTS)
    settings = Settings(noise_var=0.1, cfo_max=0.15, window=3)
    whole, estimator = Estimator(settings).update(frames), Estimator(settings)
    flat = Estimator(settings).update(frames.reshape(700, 2, -1))
    assert (whole.antennas, whole.pilot_length) == (8, 32)
    assert np.array_equal(whole.cov, flat.cov)
    parts = [estimator.update(part) for part in np.array_split(frames, 83)]
    assert np.array_equal(np.concatenate([part.k_std for part in parts]), whole.k_std)


@pytest.mark.parametrize(("users", "length"), [(1, 1), (3, 1), (3, 256), (6, 256)])
def test_a_reference_that_looks_static_gets_a_warning(users, length):
    bench = BENCH | {"pilot_length": length, "population": 6}
    idle, reference = (
        capture(0, 300, 1, **bench),
        capture(users, 300, 2, **bench | {"population": users}),
    )
    assert "--static" in calibrate(idle, reference, users).warnings[0]
    calibration = calibrate(idle, reference, users, static=True)
    assert (calibration.warnings, calibration.gain.tolist()) == ((), [1] * 4)
    with pytest.raises(SettingsError, match="whiten"):
        calibrate(idle, reference, users, static=True, whiten=True)


def test_each_transmitter_gets_its_trim(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("idle", idle := capture(0, 200, 0, **BENCH))
    flags = ["calibrate", "--idle=idle.npy", "--users=1", "--static", "--output=bench.json"]
    for seed, power in enumerate((0.5, 1, 1.5)):
        clean = capture(1, 200, seed, **BENCH | {"snr_db": 100})
        np.save(f"tx{seed}", power**0.5 * clean + idle[::-1])
        flags.append(f"--reference=tx{seed}.npy")
    trims = re.findall(r"(\S+) dB +tx", rx_aue(*flags).stdout)
    assert list(map(float, trims)) == pytest.approx([3, 0, -1.76], abs=0.1)
    calibration = load_calibration("bench.json")
    assert calibration.user_power == pytest.approx(1, abs=0.02)
    assert calibration.power_variance.steady == pytest.approx(1 / 6, rel=0.15)
    assert "reference 4 of 4" in refusal(*flags, "--reference=idle.npy", status=1)


def test_version_2_comes_back_whole_and_is_used_only_where_needed(tmp_path):
    path = tmp_path / "array.json"
    for length, version in ((1, 1), (32, 2)):
        cell = BURSTS | {"pilot_length": length, "pilot_spacing": None, "lateness": 0}
        saved = calibrate(capture(0, 200, 1, **cell), capture(10, 200, 2, **cell), 10)
        save_calibration(saved, path)
        document = json.loads(path.read_text())
        assert document["version"] == version
        path.write_text(
            json.dumps(document | {"version": str(version), "pilot_length": length / 1})
        )
        np.testing.assert_equal(
            dataclasses.asdict(load_calibration(path)), dataclasses.asdict(saved)
        )


def test_the_stored_version_2_calibration_counts_its_bench(tmp_path):
    np.save(tmp_path / "two", 0.1 * capture(2, 50, 5, **BENCH))
    stored = ROOT / "tests/data/calibration-v2.json"
    rows = read_csv(rx_aue("estimate", tmp_path / "two.npy", "--calibration", stored).stdout)
    assert {(row["fused"], row["k_low"], row["k_high"]) for row in rows} == {("2", "2", "2")}


def test_a_calibration_of_short_pilots_serves_long_ones():
    short = calibrate(capture(0, 500, 1, antennas=8), capture(10, 4000, 2, antennas=8), 10)
    assert 0.92 <= coverage(capture(25, 1500, 3, **BURSTS), 25, calibration=short) <= 0.98
