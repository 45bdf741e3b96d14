from pathlib import Path

import numpy as np
import pytest

from rx_aue import RxAueError
from rx_aue.chain.description import Chain
from rx_aue.chain.recorded import RecordedChain
from rx_aue.datatypes import DATATYPES
from rx_aue.formats.recordings.recording import Recording
from rx_aue.formats.recordings.source import FileLayout
from rx_aue.frontend.framing import Framing
from tests.support.commands import run
from tests.support.gnuradio import gnuradio_python
from tests.support.recordings import FRAMES, SAMPLES, meta_header, placed, same


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("file_meta")
    np.save(folder / "samples.npy", SAMPLES)
    run(gnuradio_python(), "-I", Path(__file__).with_name("write_file_meta.py"), cwd=folder)
    return folder


@pytest.mark.gnuradio
@pytest.mark.parametrize("where", ["inline", "detached", "detached.hdr"])
class TestTheRealSink:
    @pytest.mark.parametrize(
        ("name", "layout", "rate"),
        [
            ("vector", {}, 1e6),
            ("vector", {"antennas": 3, "datatype": DATATYPES["cf32_le"]}, 1e6),
            ("scalar", {"antennas": 3}, None),
            ("shorts", {"antennas": 3}, None),
            ("decimated", {}, 4e5),
            ("retuned", {}, 1e6),
        ],
    )
    def test_no_gap_is_invented(self, name, layout, rate, where, folder, caplog):
        indices, samples, slips = placed(path := folder / f"{name}-{where}", **layout)
        assert (indices, slips, caplog.text) == (list(range(100)), [], "")
        np.testing.assert_allclose(samples, SAMPLES, atol=2**-15 * (name == "shorts"))
        assert Recording([path], FileLayout(**layout)).source.sample_rate == pytest.approx(rate)

    def test_an_overflow_is_measured_though_another_tag_held_the_time_back(self, where, folder):
        indices, samples, slips = placed(folder / f"overflow-{where}")
        assert (indices, slips) == ([*range(40), *range(53, 113)], [])
        np.testing.assert_array_equal(samples, SAMPLES)

    def test_an_overflow_among_scalars_has_the_pilots_checked(self, where, folder):
        indices, _, slips = placed(folder / f"scalar-overflow-{where}", antennas=3)
        assert (indices, slips) == (list(range(100)), [40])

    def test_a_stated_rate_wins_behind_a_decimator(self, where, folder, caplog):
        indices, _, slips = placed(folder / f"resampled-{where}", framing=Framing(sample_rate=1e6))
        assert (indices, slips) == ([*range(40), *range(53, 113)], [])
        assert "using --sample-rate" in caplog.text

    def test_a_late_first_tag_is_no_gap_but_has_the_pilots_checked(self, where, folder, caplog):
        indices, _, slips = placed(folder / f"delayed-{where}")
        assert (indices, slips) == ([*range(40), *range(53, 113)], [12])
        caplog.clear()
        indices, _, slips = placed(path := folder / f"delayed-rate-{where}")
        assert (indices, slips, caplog.text) == (list(range(100)), [3], "")
        assert Recording([path], FileLayout()).source.sample_rate == 4e6

    def test_files_line_up_by_their_times(self, where, folder):
        indices, samples, _ = placed(folder / f"early-{where}", folder / f"late-{where}")
        assert indices == list(range(9, 100))
        np.testing.assert_array_equal(samples, SAMPLES[9:])


@pytest.mark.parametrize("detached", [False, True])
def test_a_killed_sink_never_wrote_its_last_length(detached, tmp_path):
    first, last, data = meta_header(960), meta_header(0, 5 + 40e-6), SAMPLES.tobytes()
    (path := tmp_path / "x").write_bytes(
        data if detached else first + data[:960] + last + data[960:]
    )
    if detached:
        (tmp_path / "x.hdr").write_bytes(first + last)
    assert same(path)


def test_frames_have_the_radios_time(tmp_path):
    half = SAMPLES[:50].tobytes()
    (path := tmp_path / "x").write_bytes(meta_header(1200) + half + meta_header(1200, 5.5) + half)
    batches = RecordedChain(Chain(), Recording([path], FileLayout())).batches()
    assert [(b.seq, b.time_ns) for b in batches] == [(0, 5 * 10**9), (250_000, 55 * 10**8)]


def test_a_late_first_time_is_not_taken_for_a_change_of_rate(tmp_path):
    early, rest = SAMPLES[:10].tobytes(), SAMPLES[10:].tobytes()
    (path := tmp_path / "x").write_bytes(meta_header(240, 0.0) + early + meta_header(0, 2.0) + rest)
    assert Recording([path], FileLayout()).source.sample_rate == 1e6
    assert same(path)


def test_a_truncated_file_gives_its_whole_frames(tmp_path, caplog):
    (path := tmp_path / "x").write_bytes(meta_header(2400) + SAMPLES.tobytes()[:-30])
    assert same(path, FRAMES[:-1])
    assert "truncated" in caplog.text
    with pytest.raises(RxAueError, match="has 3 antennas"):
        placed(path, antennas=2)
