"""Identification beside the counts: the units that it supplies, and the codes that it raises."""

import re

import numpy as np
import pytest
import scipy.io

from rx_aue import InputError, Receiver, Scenario, SettingsError, Simulator, estimate_file
from rx_aue.chain.description import Chain
from rx_aue.detection.sequences import own_sequences
from tests.support.dongle import FLAGS, ON, three_radios

SEQUENCES = own_sequences(8, 256, 256)


def identified(samples, **flags):
    receiver = Receiver.from_flags(**FLAGS | flags)
    return receiver.push(samples) + receiver.finish()


def trims(estimates):
    (warning,) = estimates.warnings
    return {int(u): float(db) for u, db in re.findall(r"user (\d+) by (\S+) dB", warning)}


@pytest.mark.parametrize("antennas", [1, 4])
def test_equal_radios_are_counted_by_power_with_no_units_and_no_code(antennas):
    parts = identified(three_radios(300, antennas, powers_db=(0, 0, 0), scale=1e-3))
    assert {(e.best[0], e.k["eig_sum"][0], e.health) for e in parts} == {(3, 3, ())}
    assert {(e.k_low[0], e.k_high[0]) for e in parts[100:]} <= {(3, 3), (2, 3), (3, 4)}
    assert parts[-1].user_power == pytest.approx(1e-6, rel=0.05)
    assert 1e-8 <= parts[-1].noise_var < 3e-8  # the transmitters' own flaws add to it


def test_unequal_radios_are_named_and_their_count_by_power_is_flagged_with_the_trims():
    parts = identified(three_radios(40))
    assert {(*e.detections[0].active, *e.health) for e in parts} == {(*ON, "unequal")}
    assert trims(parts[-1]) == pytest.approx({0: -4, 2: 0, 5: 1}, abs=0.3)
    detection = parts[-1].detections[0]
    assert detection.power == pytest.approx([10**0.4, 1, 10**-0.1], rel=0.1)
    assert detection.user_power == pytest.approx(1e-4, rel=0.1)
    assert all(0 <= delay < 256 for delay in detection.delay)
    assert np.diff(detection.snr_db) == pytest.approx([-4, -1], abs=0.5)


def test_a_stated_user_power_is_the_unit_and_a_wrong_one_shows_in_every_trim():
    last = identified(three_radios(20, powers_db=(0, 0, 0)), user_power=0.5e-4)[-1]
    assert last.detections[0].power == pytest.approx([2, 2, 2], rel=0.1)
    assert last.detections[0].user_power is None
    assert trims(last) == pytest.approx(dict.fromkeys(ON, -3), abs=0.3)


def test_the_units_follow_a_gain_that_is_turned_at_once():
    samples = three_radios(80, powers_db=(0, 0, 0))
    samples[40 * 512 :] *= 10
    assert {(e.best[0], e.health) for e in identified(samples)} == {(3, ())}


def test_noise_that_rises_while_nobody_is_on_is_no_user():
    samples = three_radios(60, powers_db=(-99, -99, -99)) - np.float32(0.005)
    samples[40 * 512 :] *= np.float32(1.9**0.5)
    assert {(e.best[0], e.health) for e in identified(samples)} == {(0, ())}


def test_traffic_that_buries_the_users_for_long_is_not_taken_for_their_leaving():
    samples = three_radios(100, powers_db=(0, 0, 0))
    traffic = np.random.default_rng(1).normal(scale=0.2, size=(60 * 512, 2))
    samples[20 * 512 : 80 * 512] += traffic.view(complex)
    parts = identified(samples)
    assert all(not e.detections[0].active and "interference" in e.health for e in parts[20:80])
    assert {(*e.detections[0].active, *e.health) for e in parts[82:]} == {tuple(ON)}


@pytest.mark.parametrize(("power_db", "count", "codes"), [(0, 3, ()), (6, 6, ("searching",))])
def test_a_strong_newcomer_is_flagged_until_there_is_time_to_identify_it(power_db, count, codes):
    before, after = (three_radios(100, powers_db=(0, 0, each)) for each in (-99, power_db))
    receiver = Receiver(Chain.from_flags(FLAGS), budget_s=1e-9)  # only each push's first frame
    for samples in np.split(before[: 90 * 512], 10):
        receiver.push(samples)
    last = receiver.push(np.concatenate([before[90 * 512 : 91 * 512], after[91 * 512 :]]))[-1]
    assert (last.best[-1], last.health) == (count, codes)


def test_nobody_counts_0_and_a_dropout_is_not_nobody():
    samples = three_radios(30, powers_db=(-99, -99, -99))
    samples[512 * 10 : 512 * 11], samples[512 * 20 + 5] = 0, np.nan
    rows = [(e.best[0], e.detections[0] and e.detections[0].active) for e in identified(samples)]
    assert rows == [(-1, None) if seq in (10, 20) else (0, []) for seq in range(30)]


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (three_radios(12, users=[0, 2, 9]), "none of the users"),
        (three_radios(12).conj(), "I and Q are swapped"),
    ],
)
def test_a_stranger_or_swapped_i_and_q_puts_a_code_on_the_counts(samples, cause):
    last = identified(samples)[-1]
    assert last.detections[0].unexplained
    assert cause in last.warnings[last.health.index("unexplained")]


def test_users_who_only_fade_are_not_called_unequal(tmp_path):
    told = {"pilot_length": 64, "pilot_spacing": 80, "population": 12, "cfo_max": 0.15}
    drawn = Simulator(Scenario(users=5, antennas=4, **told)).draw(60)
    np.save(tmp_path / "frames.npy", drawn.frames)
    parts = estimate_file(tmp_path / "frames.npy", identify=True, **told)
    assert [e.detections[0].active for e in parts] == [
        np.flatnonzero(each).tolist() for each in drawn.active
    ]
    assert sum(e.best[0] != 5 for e in parts) > 10
    assert sum(e.k_low[0] <= 5 <= e.k_high[0] for e in parts) >= 54
    assert not any(e.health for e in parts)


def test_a_pilot_of_two_different_symbols():
    samples = three_radios(40).reshape(40, 2, 256)
    samples[:, 1] = -(samples[:, 1] - 0.005) + 0.005  # the receiver's DC does not turn
    found = [e.detections[0] for e in identified(samples.ravel(), pilot="1,-1")]
    assert {(*each.active, each.unexplained) for each in found[10:]} == {(*ON, False)}


@pytest.mark.parametrize("name", ["own.npy", "own.npz", "own.mat"])
def test_sequences_from_a_file_at_any_scale(name, tmp_path):
    save = {"npy": np.save, "npz": np.savez, "mat": lambda f, x: scipy.io.savemat(f, {"x": x})}
    save[name[-3:]](tmp_path / name, SEQUENCES[:, ::-1] * np.logspace(-200, 200, 8))
    assert identified(three_radios(1), sequences=tmp_path / name)[0].detections[0].active == [
        2,
        5,
        7,
    ]


def spoilt(user, values):
    sequences = SEQUENCES.copy()
    sequences[:, user] = values
    return sequences


@pytest.mark.parametrize(
    ("flags", "error", "cause"),
    [
        ({"sequences": SEQUENCES.T}, SettingsError, "transpose"),
        ({"sequences": SEQUENCES[:200]}, SettingsError, "200 samples long"),
        ({"sequences": SEQUENCES[None]}, InputError, r"shape \(P, N\)"),
        ({"sequences": spoilt(3, np.nan)}, InputError, "user 3 is not finite"),
        ({"sequences": spoilt(4, 0)}, InputError, "user 4 is all zeros"),
        ({"sequences": spoilt(6, np.roll(SEQUENCES[:, 1], 9))}, InputError, "1 and 6"),
        ({"pilot_length": None}, SettingsError, "needs the `pilot_length`"),
        ({"pilot_spacing": 300}, SettingsError, "needs the `period`"),
        ({"pilot_length": 2**16, "population": 10_000}, SettingsError, "limit"),
        ({"population": 0}, SettingsError, "population"),
        ({"cfo_max": 3, "cfo_max_hz": 3}, SettingsError, "not both"),
    ],
)
def test_what_cannot_be_identified_is_refused_at_once(flags, error, cause):
    with pytest.raises(error, match=cause):
        Receiver.from_flags(**FLAGS | flags)


def test_an_offset_of_many_cycles_bounds_the_search_and_leaves_eig_diff_out():
    wide, narrow = (
        identified(three_radios(2), sample_rate=1e6, cfo_max_hz=hertz)[-1] for hertz in (60e3, 500)
    )
    assert (wide.detections[0].active, "eig_diff" in wide.schemes) == (ON, False)
    assert (narrow.detections[0].unexplained, "eig_diff" in narrow.schemes) == (True, True)
