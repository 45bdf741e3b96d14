"""WAV and .sdriq, each from a file and from a pipe that brings it in pieces."""

import struct
import wave

import numpy as np
import pytest

from rx_aue import RxAueError
from rx_aue.formats.recordings.pipe import PipeParser
from rx_aue.formats.recordings.recording import Recording
from rx_aue.formats.recordings.source import FileLayout
from tests.support.recordings import riff_chunk, sdriq_file, wav_file

# Whole steps of 8 bits, which every type holds exactly.
PARTS = np.random.default_rng(0).integers(-128, 128, (900, 6))
SAMPLES = (PARTS / 128).view(complex)
FLOATS = SAMPLES.astype("<c8").tobytes()
PACKED = (PARTS << 16).astype("<i4").view("u1").reshape(-1, 4)[:, :3].tobytes()
TAGS = riff_chunk(b"LIST", b"INFO" + bytes(99))
UNKNOWN = 0xFFFFFFFF


@pytest.fixture(params=["file", 7, 2**20])
def load(request, tmp_path):
    def from_file(data):
        (path := tmp_path / "x").write_bytes(data)
        recording = Recording([path], FileLayout())
        return list(recording.chunks()), recording.source.sample_rate

    def from_pipe(data):
        parser, step = PipeParser("the pipe", FileLayout()), request.param
        chunks = [c for at in range(0, len(data), step) for c in parser.push(data[at : at + step])]
        return chunks + parser.finish(), parser.header.sample_rate

    def load(data):
        chunks, rate = (from_file if request.param == "file" else from_pipe)(data)
        assert rate == 2e6
        return np.concatenate([chunk.samples for chunk in chunks])

    return load


def rf64(size):
    sizes = riff_chunk(b"ds64", struct.pack("<QQQI", 0, size, 0, 0))
    return wav_file(FLOATS, size=UNKNOWN, before=sizes, after=TAGS if size else b"", kind=b"RF64")


WAVS = {
    "8 bits": wav_file((PARTS + 128).astype("u1").tobytes(), code=1, bits=8),
    "16 bits": wav_file((PARTS << 8).astype("<i2").tobytes(), code=1, bits=16),
    "24 bits": wav_file(PACKED, code=1, bits=24),
    "32 bits": wav_file((PARTS << 24).astype("<i4").tobytes(), code=1, bits=32),
    "floats": wav_file(FLOATS),
    "doubles": wav_file(SAMPLES.tobytes(), bits=64),
    "extensible integers": wav_file(PACKED, code=0x8001, bits=24),
    "extensible floats": wav_file(FLOATS, code=0x8003),
    "other chunks": wav_file(FLOATS, before=riff_chunk(b"auxi", b"data" * 2000), after=TAGS),
    "an odd chunk": wav_file(FLOATS, before=riff_chunk(b"auxi", b"odd")),
    "an odd chunk, not padded": wav_file(FLOATS, before=riff_chunk(b"auxi", b"odd", pad=b"")),
    "a size of zero": wav_file(FLOATS, size=0),
    "a size never written": wav_file(FLOATS, size=UNKNOWN),
    "a stale size": wav_file(FLOATS, size=len(FLOATS) // 2),
    "a cut sample": wav_file(FLOATS + bytes(6), size=UNKNOWN),
    "RF64": rf64(len(FLOATS)),
    "RF64, killed": rf64(0),
}


@pytest.mark.parametrize("name", WAVS)
def test_a_wav_gives_its_samples_and_nothing_else(name, load):
    np.testing.assert_array_equal(load(WAVS[name]), SAMPLES)


def test_pythons_own_writer(load, tmp_path):
    with wave.open(str(path := tmp_path / "x.wav"), "wb") as file:
        file.setparams((6, 3, 2_000_000, 0, "NONE", ""))
        file.writeframes(PACKED)
    np.testing.assert_array_equal(load(path.read_bytes()), SAMPLES)


@pytest.mark.parametrize(("bits", "part"), [(16, "<i2"), (24, "<i4")])
def test_sdrangels_samples_fill_the_low_bits(bits, part, load):
    data = sdriq_file((PARTS << bits - 8).astype(part).tobytes(), bits)
    np.testing.assert_array_equal(load(data), SAMPLES.reshape(-1, 1))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (wav_file(FLOATS, channels=1), "1 channel, such as audio"),
        (wav_file(FLOATS, channels=2, code=7, bits=8), "format 7"),
        (wav_file(FLOATS)[:30], "truncated or damaged"),
        (sdriq_file(FLOATS, 12), "12 bits"),
    ],
    ids=["mono", "mu-law", "cut", "12 bits"],
)
def test_refusals_say_why(data, cause, load):
    with pytest.raises(RxAueError, match=cause):
        load(data)


def test_an_sdriq_with_a_wrong_crc_is_not_read_as_raw_samples(tmp_path):
    (path := tmp_path / "x.sdriq").write_bytes(b"\1" + sdriq_file(FLOATS, 16)[1:])
    with pytest.raises(RxAueError, match=r"CRC is wrong.*--skip-bytes 32"):
        Recording([path], FileLayout(antennas=1))
