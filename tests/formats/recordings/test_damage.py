"""Whatever is done to a file, it is read or refused, and never crashes a reader."""

import contextlib
import io
import json

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from rx_aue import RxAueError
from tests.support.recordings import (
    SAMPLES,
    kraken_block,
    meta_header,
    read,
    riff_chunk,
    wav_file,
    write_sigmf,
)

HALF = SAMPLES[:50]


def _mat5():
    scipy.io.savemat(file := io.BytesIO(), {"s": {"rx": SAMPLES.ravel()}})
    return file.getvalue()


FILES = {
    "x.iqf": kraken_block(HALF, 1) + kraken_block(HALF, 2),
    "x.dat": b"".join(meta_header(1200, 5 + n * 60e-6) + HALF.tobytes() for n in range(2)),
    "x.wav": wav_file(SAMPLES.tobytes(), code=0x8003, before=riff_chunk(b"auxi", bytes(9))),
    "x.mat": _mat5(),
}
EDITS = st.lists(st.tuples(st.integers(0, 260), st.binary(min_size=1, max_size=4)), max_size=3)
VALUES = st.sampled_from(
    [None, True, -1, 0, 7, 2**64, 10**400, 0.5, 1e308, np.nan, "", "\0", "9999-12-31T23:59:59Z"]
) | st.sampled_from([[], [[]], [{}], {}, {"a": 1}, [[1, 2, 3]] * 3])
KEYS = {
    "global": "core:datatype core:num_channels core:sample_rate core:offset core:trailing_bytes "
    "core:dataset core:extensions rx_aue:first_seq rx_aue:first_index rx_aue:pilot_length",
    "captures": "core:sample_start core:global_index core:header_bytes core:datetime "
    "rx_aue:noise_var rx_aue:floor rx_aue:health rx_aue:slip",
    "annotations": "core:sample_start core:label",
}
PLACES = st.sampled_from([(section, key) for section in KEYS for key in KEYS[section].split()])


@pytest.mark.parametrize("name", FILES)
@given(edits=EDITS, second=st.booleans(), cut=st.just(0) | st.integers(0, 1500))
def test_damaged_headers(name, edits, second, cut, tmp_path_factory):
    data = bytearray(FILES[name])
    for at, new in edits:
        start = at + second * len(data) // 2
        data[start : start + len(new)] = new
    (path := tmp_path_factory.getbasetemp() / name).write_bytes(data[: len(data) - cut])
    with contextlib.suppress(RxAueError):
        frames, seqs = read(path)
        assert frames.size <= len(data)
        assert seqs == sorted(set(seqs))


@given(changes=st.dictionaries(PLACES, VALUES, min_size=1, max_size=2))
def test_odd_values_in_sigmf(changes, tmp_path_factory):
    captures = [{"sample_start": n, "datetime": f"2026-01-01T00:00:00.{n:06}Z"} for n in (0, 40)]
    notes = [{"sample_start": 3, "label": "p"}]
    meta = write_sigmf(tmp_path_factory.getbasetemp() / "x", None, captures, notes, sample_rate=1e6)
    document = json.loads(meta.read_text())
    for (section, key), value in changes.items():
        (document[section] if section == "global" else document[section][-1])[key] = value
    meta.write_text(json.dumps(document))
    with contextlib.suppress(RxAueError):
        assert np.isin(read(meta)[0], SAMPLES).all() or any("bytes" in key for _, key in changes)
