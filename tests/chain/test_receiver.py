"""`Receiver` and `estimate_file`: raw samples and recordings in Python."""

import numpy as np
import pytest

from rx_aue import Estimator, InputError, Receiver, SettingsError, estimate_file
from tests.support.air import bursts
from tests.support.commands import csv_counts, rx_aue

FLAGS = {"pilot_length": 64, "pilot_spacing": 80, "period": 600, "offset": "auto"}
FLAGS |= {"silence": "-200:-40"}
SAMPLES = bursts(np.repeat([3, 0, 7], 40), ppm=40).samples
SETTINGS = """pilot-length = 64.0
pilot_spacing = 80
period = "600"
offset = "auto"
silence = [-200, -40]
preamble-length = 16
input-format = "gnuradio"
[estimate]
window = 2
"""


def by_frame(parts):
    return [
        (seq, k, estimates.health)
        for estimates in parts
        for seq, k in enumerate(estimates.best.tolist(), estimates.seq)
    ]


def received(samples, **flags):
    receiver = Receiver.from_flags(**flags)
    return by_frame(receiver.push(samples) + receiver.finish())


def test_pushes_of_any_size_from_a_reused_buffer_give_what_one_push_gives():
    receiver, parts, at = Receiver.from_flags(antennas=4, **FLAGS), [], 0
    assert receiver.lock.state == "searching"
    buffer, rng = np.empty((3000, 4), np.complex64), np.random.default_rng(0)
    while at < len(SAMPLES):
        piece = SAMPLES[at : at + rng.choice([0, 1, 77, 3000])]
        buffer[: len(piece)], at = piece, at + len(piece)
        parts += receiver.push(buffer[: len(piece)])
        buffer[:] = np.nan
    assert receiver.lock.state == "locked"
    whole = received(SAMPLES, **FLAGS)
    assert by_frame(parts + receiver.finish()) == whole
    assert [seq for seq, *_ in whole] == list(range(120))
    assert [k for _, k, _ in whole[40:80]] == [0] * 40


def test_a_file_gives_the_same_in_python_and_on_the_command_line(tmp_path):
    SAMPLES.tofile(path := tmp_path / "capture.cf32")
    (config := tmp_path / "bench.toml").write_text(SETTINGS)
    assert by_frame(estimate_file(path, antennas=4, **FLAGS)) == received(SAMPLES, **FLAGS)
    assert received(SAMPLES, config=config) == received(SAMPLES, **FLAGS)
    table = rx_aue("estimate", path, "--antennas=4", "--config", config).stdout
    counts = [k for _, k, _ in by_frame(estimate_file(str(path), antennas=4, config=config))]
    assert counts == csv_counts(table, ["fused"])["fused"]
    overridden = estimate_file(path, antennas=4, config=config, forget=0.5)
    assert by_frame(overridden) == received(SAMPLES, forget=0.5, **FLAGS)


def test_an_index_shows_a_gap_and_a_time_shows_an_overflow():
    ones = np.ones(100, np.complex128)
    receiver = Receiver.from_flags(period=10, sample_rate=1e3)
    assert [(e.seq, len(e)) for e in receiver.push(ones, time_ns=5 * 10**9)] == [(0, 10)]
    assert [(e.seq, len(e)) for e in receiver.push(ones, index=195)] == [(20, 10)]
    (estimates,) = receiver.push(ones, time_ns=6 * 10**9)
    assert (estimates.seq, estimates.time_ns, receiver.lock) == (100, 6 * 10**9, None)


@pytest.mark.parametrize(
    ("antennas", "samples", "cause"),
    [
        (4, np.ones((4, 100), complex), "transpose"),
        (None, np.ones((4, 100), complex), "transpose"),
        (4, np.ones(100, complex), r"\(times, 4\)"),
        (4, np.ones((100, 2, 4), complex), "Estimator"),
        (4, np.ones((100, 4)), "real-valued"),
    ],
)
def test_wrong_samples_are_refused_and_nothing_is_lost(antennas, samples, cause):
    receiver = Receiver.from_flags(antennas=antennas)
    with pytest.raises(InputError, match=cause):
        receiver.push(samples)
    assert [(e.seq, len(e)) for e in receiver.push(np.ones((10, 4), complex))] == [(0, 5)]


def test_the_estimator_points_raw_samples_to_the_receiver():
    with pytest.raises(InputError, match=r"rx_aue\.Receiver"):
        Estimator().update(SAMPLES)


def test_a_misspelt_keyword_is_refused():
    with pytest.raises(SettingsError, match="did you mean pilot_length"):
        Receiver.from_flags(pilot_lenght=64)


def test_a_search_that_is_too_large_for_the_array_is_refused_before_any_samples():
    with pytest.raises(SettingsError, match="at most 187,500"):
        Receiver.from_flags(antennas=32, **FLAGS | {"period": 2**20})
