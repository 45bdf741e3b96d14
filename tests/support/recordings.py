"""Small recordings of known frames, and reading them back."""

import json
import struct
import zlib

import h5py
import numpy as np

from rx_aue.chain.description import Chain
from rx_aue.chain.recorded import RecordedChain
from rx_aue.formats.gnuradio import pmt
from rx_aue.formats.recordings.recording import Recording
from rx_aue.formats.recordings.source import FileLayout
from rx_aue.frontend.chunks import SLIP_TAG
from rx_aue.frontend.framing import Framing
from tests.support import paper

FRAMES = paper.random_frames(50, 3) / 32
SAMPLES = FRAMES.reshape(-1, 3)


def read(*paths, framing=None, **layout):
    recording = Recording(paths, FileLayout(framing=framing or Framing(), **layout))
    batches = list(RecordedChain(Chain(framing=framing or Framing()), recording).batches())
    seqs = [seq for b in batches for seq in range(b.seq, b.seq + len(b.frames))]
    return np.concatenate([batch.frames[:, :, 0] for batch in batches]), seqs


def same(path, expected=FRAMES, **options):
    return np.array_equal(read(path, **options)[0], expected)


def write_sigmf(stem, data=None, captures=None, annotations=(), **info):
    info = {"datatype": "cf32_le", "version": "1.2.0", "num_channels": 3, **info}

    def core(section):
        return {f"core:{key}": value for key, value in section.items() if value is not None}

    metadata = {
        "global": core(info),
        "captures": [core(capture) for capture in captures or [{"sample_start": 0}]],
        "annotations": [core(note) for note in annotations],
    }
    stem.with_name(f"{stem.name}.sigmf-data").write_bytes(
        SAMPLES.tobytes() if data is None else data
    )
    (meta := stem.with_name(f"{stem.name}.sigmf-meta")).write_text(json.dumps(metadata, indent=1))
    return meta


def placed(*paths, **layout):
    """Each sample time's index, the samples, and where the pilots are to be checked."""
    chunks = list(Recording(paths, FileLayout(**layout)).chunks())
    indices = [at for chunk in chunks for at in range(chunk.index, chunk.end)]
    slips = sorted({tag.at for chunk in chunks for tag in chunk.tags if tag.key == SLIP_TAG})
    return indices, np.concatenate([chunk.samples for chunk in chunks]), slips


def kraken_block(samples, number, kind=0, rate=2_400_000, overdrive=0, time_ms=0):
    header = bytearray(1024)
    fields = {0: 0x2BF7B95A, 4: kind, 28: samples.shape[1], 56: rate, 64: len(samples), 84: number}
    for at, value in (fields | {72: time_ms, 100: 32, 104: overdrive, 1020: 7}).items():
        struct.pack_into("<I", header, at, value)
    return bytes(header) + samples.T.tobytes()


def riff_chunk(name, body, size=None, pad=b"\0"):
    stated = len(body) if size is None else size
    return name + struct.pack("<I", stated) + body + pad * (len(body) % 2)


def wav_file(data, channels=6, code=3, bits=32, size=None, before=b"", after=b"", kind=b"RIFF"):
    """At 2 MS/s. A `code` with the top bit set is written as WAVE_FORMAT_EXTENSIBLE."""
    time_bytes, tag = channels * bits // 8, 0xFFFE if code & 0x8000 else code
    form = struct.pack(
        "<HHIIHH", tag, channels, 2_000_000, 2_000_000 * time_bytes, time_bytes, bits
    )
    if code & 0x8000:
        form += struct.pack("<HHIH14x", 22, bits, 0, code & 0xFF)
    body = before + riff_chunk(b"fmt ", form) + riff_chunk(b"data", data, size) + after
    return riff_chunk(kind, b"WAVE" + body)


def sdriq_file(data, bits):
    header = struct.pack("<IQQII", 2_000_000, 433_920_000, 1_700_000_000_000, bits, 0)
    return header + struct.pack("<I", zlib.crc32(header)) + data


def meta_header(size, seconds=5.0, item_bytes=24):
    """As the File Meta Sink writes it, with no extra keys."""
    time = struct.pack(">BIBQBd", 0x0C, 2, 0x0B, int(seconds), 0x04, seconds % 1)
    fields = {"rx_rate": 1e6, "size": item_bytes, "type": 5, "cplx": True, "bytes": size}
    start = b"\x09\x07" + pmt.serialize("rx_time") + time
    length = len(start + pmt.serialize(fields | {"strt": 0})) + 1
    return start + pmt.serialize(fields | {"strt": length}) + b"\x06"


def save_mat73(path, contents):
    """As MATLAB lays out version 7.3: dicts are structs, lists cells, and tuples (real, imag)."""

    def put(group, name, value):
        if isinstance(value, dict):
            for key, inner in value.items():
                put(group.require_group(name), key, inner)
        elif isinstance(value, list):
            refs = group.file.require_group("#refs#")
            cells = [put(refs, str(len(refs)), inner).ref for inner in value]
            group.create_dataset(name, data=[cells], dtype=h5py.ref_dtype)
            group[name].attrs["MATLAB_class"] = np.bytes_("cell")
        elif isinstance(value, tuple) or np.iscomplexobj(value):
            real, imag = value if isinstance(value, tuple) else (value.real, value.imag)
            group[name] = np.rec.fromarrays([real.T, imag.T], names="real,imag")
        else:
            group[name] = np.atleast_2d(value).T
        return group[name]

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in contents.items():
            put(file, name, value)
