import contextlib
import io
import os
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rx_aue import RxAueError
from rx_aue.datatypes import DATATYPES
from rx_aue.formats.recordings.pipe import PipeParser
from rx_aue.formats.recordings.recording import Recording
from rx_aue.formats.recordings.source import FileLayout
from tests.support.recordings import SAMPLES, kraken_block, placed, same

LONG = np.tile(SAMPLES, (5, 1))
CU8 = DATATYPES["cu8"]


@pytest.fixture
def fifos(tmp_path):
    """One writer opens a FIFO for each list of pieces, and writes to them in turn."""

    def fifos(*pieces):
        paths = [tmp_path / f"fifo{number}" for number in range(len(pieces))]
        for path in paths:
            os.mkfifo(path)

        def write():
            with contextlib.suppress(BrokenPipeError), contextlib.ExitStack() as stack:
                files = [stack.enter_context(path.open("wb")) for path in paths]
                for turn in zip(*pieces, strict=True):
                    for file, piece in zip(files, turn, strict=True):
                        file.write(piece)

        threading.Thread(target=write, daemon=True).start()
        return paths

    return fifos


@given(
    name=st.sampled_from(["cf32_le", "ci16_le", "cu8"]),
    cuts=st.lists(st.integers(0, 13_000)),
    skip=st.sampled_from([None, 5, 5000]),
    spare=st.integers(0, 5),
)
def test_how_the_bytes_are_cut_changes_no_sample(name, cuts, skip, spare):
    datatype = DATATYPES[name]
    data = bytes(skip or 0) + datatype.encode(LONG) + bytes(spare)
    parser = PipeParser("the pipe", FileLayout(antennas=3, datatype=datatype, skip_bytes=skip))
    pieces = np.split(np.frombuffer(data, np.uint8), sorted(cuts))
    chunks = [c for piece in pieces for c in parser.push(piece.data) + parser.pause()]
    chunks += parser.finish()
    assert [chunk.index for chunk in chunks] == [0, *(chunk.end for chunk in chunks[:-1])]
    samples = np.concatenate([chunk.samples for chunk in chunks])
    np.testing.assert_array_equal(samples.ravel(), datatype.decode(datatype.encode(LONG)))


def test_a_fifo_with_a_cut_last_sample(fifos, caplog):
    assert same(*fifos([SAMPLES.tobytes() + bytes(5)]), antennas=3)
    assert "ignoring its last 5 bytes" in caplog.text


def test_one_writer_may_feed_a_fifo_for_each_antenna(fifos):
    paths = fifos(*([SAMPLES[:, antenna].tobytes()] * 2000 for antenna in range(3)))
    np.testing.assert_array_equal(placed(*paths)[1], np.tile(SAMPLES, (2000, 1)))


def test_memory_does_not_grow_with_the_length(fifos):
    paths = fifos([np.tile(SAMPLES, (400, 1)).tobytes()] * 60)
    tracemalloc.start()
    times = sum(chunk.times for chunk in Recording(paths, FileLayout(antennas=3)).chunks())
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert times == 60 * 400 * len(SAMPLES)
    assert peak < 10 * 2**20


def test_standard_input_can_be_read_once(tmp_path, monkeypatch):
    SAMPLES.tofile(path := tmp_path / "x")
    monkeypatch.setattr("sys.stdin", path.open())
    recording = Recording([Path("-")], FileLayout(antennas=3))
    np.testing.assert_array_equal(next(recording.chunks()).samples, SAMPLES)
    for again in (lambda: next(recording.chunks()), lambda: placed(Path("-"))):
        with pytest.raises(RxAueError, match="only once"):
            again()


def test_a_dongles_bytes_are_one_antenna_with_a_warning(fifos, caplog):
    assert placed(*fifos([CU8.encode(LONG)]), datatype=CU8)[1].shape == (LONG.size, 1)
    assert "as 1 antenna" in caplog.text


def _npy():
    np.save(file := io.BytesIO(), SAMPLES)
    return file.getvalue()


@pytest.mark.parametrize(
    ("data", "layout", "cause"),
    [
        (b"", {"antennas": 1}, "no samples"),
        (LONG.tobytes(), {}, "give `antennas`"),
        (CU8.encode(LONG), {"antennas": 1}, "may be cu8"),
        (LONG.tobytes(), {"antennas": 3, "axes": "antenna,sample"}, "interleaved"),
        (b"\nCreating the usrp device with: ...\n" + LONG.tobytes(), {"antennas": 1}, "text"),
        (_npy(), {"antennas": 3}, "npy"),
        (kraken_block(SAMPLES, 0), {"antennas": 3}, "KrakenSDR"),
    ],
    ids=["empty", "no antennas", "no datatype", "planar", "a tool's log", "npy", "kraken"],
)
def test_what_would_give_a_wrong_count_is_refused(data, layout, cause, fifos):
    with pytest.raises(RxAueError, match=cause):
        placed(*fifos([data]), **layout)
