import gzip
import io
import pickle
import wave

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rx_aue import RxAueError
from rx_aue.datatypes import CF32, DATATYPES, find_datatype
from rx_aue.formats.recordings.recognising import foreign_format, other_datatype
from rx_aue.formats.recordings.recording import Recording
from rx_aue.formats.recordings.source import FileLayout
from tests.support import paper
from tests.support.recordings import FRAMES, SAMPLES, placed, read, same, write_sigmf


@pytest.mark.parametrize("name", ["cf32_le", "ci16_be"])
def test_one_channel_after_another_behind_a_header(name, tmp_path):
    datatype, samples = DATATYPES[name], paper.random_frames(20_000, 3).reshape(-1, 3) / 32
    (path := tmp_path / "x").write_bytes(b"h" * 37 + datatype.encode(samples.T))
    layout = {"antennas": 3, "axes": "antenna,sample", "skip_bytes": 37, "datatype": datatype}
    np.testing.assert_allclose(placed(path, **layout)[1], samples, atol=2**-15)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(RxAueError, match="where each channel starts"):
        read(path, **layout)


@pytest.mark.parametrize(
    ("file", "name"),
    [("x.cs16", "ci16_le"), ("X.SC16", "ci16_le"), ("x.cu8", "cu8"), ("x.fc64.bin", "cf64_le")],
)
def test_the_extension_tells_the_type_unless_the_flag_does(file, name, tmp_path, caplog):
    (path := tmp_path / file).write_bytes(data := DATATYPES[name].encode(SAMPLES))
    assert same(path, DATATYPES[name].decode(data).reshape(FRAMES.shape), antennas=3)
    SAMPLES.tofile(path)
    assert same(path, antennas=3, datatype=CF32)
    assert "despite its name" in caplog.text


def test_other_tools_names_for_datatypes():
    names = {"fc32": "cf32_le", "sc16": "ci16_le", "sc8": "ci8", "CS32": "ci32_le", "CU8": "cu8"}
    assert {other: find_datatype(other).name for other in names} == names
    with pytest.raises(RxAueError, match="packed"):
        find_datatype("CS12")


@pytest.mark.parametrize("name", ["ci16_le", "ci8", "cu8", "cf32_be", "cf64_le"])
@pytest.mark.parametrize("level", [0.1, 1, 3])
def test_another_type_read_as_floats_is_recognised(name, level, tmp_path, caplog):
    samples = paper.random_frames(500, 3).astype(complex) / 31 * level
    (path := tmp_path / "x.dat").write_bytes(DATATYPES[name].encode(samples))
    with pytest.raises(RxAueError, match=f"{name}: give --datatype"):
        read(path, antennas=3)
    Recording([path], FileLayout(antennas=3, datatype=CF32))
    assert "check --datatype" in caplog.text


def test_floats_said_to_be_integers_are_recognised(tmp_path, caplog):
    SAMPLES.tofile(path := tmp_path / "x.cs16")
    assert same(path, antennas=3)
    assert "as cf32_le despite its name" in caplog.text
    read(path, antennas=3, datatype=DATATYPES["ci16_le"])
    read(write_sigmf(tmp_path / "x", datatype="ci8"))
    assert "may be cf32_le" in caplog.text
    assert "more like cf32_le" in caplog.text


@pytest.mark.parametrize("rms", [0.02, 0.25])
@pytest.mark.parametrize(
    ("true", "stated"), [("cu8", "ci8"), ("ci8", "cu8"), ("cu8", "ci16_le"), ("ci16_le", "cu8")]
)
def test_one_radios_integers_taken_for_anothers_get_a_warning(true, stated, rms, tmp_path, caplog):
    noise = np.random.default_rng(0).normal(size=(4000, 2)) @ [1, 1j] / 2**0.5
    (path := tmp_path / f"x.{stated}").write_bytes(DATATYPES[true].encode(rms * noise))
    read(path, antennas=1)
    assert f"may be {true}: check --datatype" in caplog.text
    for gain in (1, 4, 16, 64):  # clipping is another matter
        assert not other_datatype(DATATYPES[stated].encode(gain * rms * noise), DATATYPES[stated])


def test_floats_out_of_step_are_recognised(tmp_path):
    (path := tmp_path / "x").write_bytes(b"\1\2\3" + SAMPLES.tobytes())
    with pytest.raises(RxAueError, match="--skip-bytes"):
        read(path, antennas=3)


@given(st.sampled_from(list(DATATYPES)), st.floats(-15, 15), st.floats(0, 0.5), st.integers(0, 99))
def test_samples_are_never_taken_for_anything_else(name, decades, cycles, seed):
    datatype, rng = DATATYPES[name], np.random.default_rng(seed)
    samples = np.exp(2j * np.pi * (cycles * np.arange(999) + rng.random())) + rng.random(999) / 50
    samples *= rng.random() if datatype.half_range else 10**decades
    samples[rng.integers(999) :] = 0 if datatype.half_range else rng.choice([0, np.nan, np.inf])
    data = datatype.encode(samples)
    assert foreign_format(data) is None
    assert other_datatype(data[: len(data) // 16 * 16], datatype) is None


def test_no_other_format_is_read_as_samples(tmp_path):
    with wave.open(str(tmp_path / "sound"), "wb") as file:
        file.setparams((2, 2, 48000, 0, "NONE", ""))
        file.writeframes(SAMPLES.tobytes())
    np.savez(archive := io.BytesIO(), SAMPLES)
    for data, cause in (
        (b"RIFX" + (tmp_path / "sound").read_bytes()[4:], "WAV"),
        (write_sigmf(tmp_path / "x").read_bytes(), "JSON"),
        (write_sigmf(tmp_path / "x").read_text().encode("utf-16"), "text"),
        (gzip.compress(SAMPLES.tobytes()), "gzip"),
        (archive.getvalue(), "npz"),
        (pickle.dumps(SAMPLES), "pickle"),
        (b"HDR_SIZE 4096".ljust(4096, b"\0") + SAMPLES.tobytes(), "header of text"),
        (b"0.125,-0.5\n" * 99, "text"),
    ):
        (path := tmp_path / "x.bin").write_bytes(data)
        with pytest.raises(RxAueError, match=f"{cause}.*--skip-bytes"):
            read(path, antennas=3)
    assert same((tmp_path / "sound").rename(tmp_path / "x.wav"), antennas=3, skip_bytes=44)
