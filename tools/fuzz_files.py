"""The part of fuzz.py that damages files and pipes. Each is read, or refused with a message."""

import io
import itertools
import json
import logging
import random
import struct
import tarfile
import tempfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

import rx_aue
from rx_aue.arrays import Samples
from rx_aue.chain.description import Chain
from rx_aue.chain.recorded import RecordedChain
from rx_aue.datatypes import DATATYPES
from rx_aue.formats.gnuradio import pmt
from rx_aue.formats.recordings.pipe import PipeParser
from rx_aue.formats.recordings.recording import Recording
from rx_aue.formats.recordings.source import FileLayout
from rx_aue.formats.sequences_file import load_sequences

SAMPLES = rx_aue.Simulator(rx_aue.Scenario(antennas=3), 0).draw(20).frames.reshape(-1, 3)
IDENTIFY: dict[str, Any] = {"identify": True, "pilot_length": 32, "population": 4}
Files = dict[str, bytes]  # the first is the one to damage, and to open


def written(write: Callable[[io.BytesIO], object]) -> bytes:
    write(file := io.BytesIO())
    return file.getvalue()


def kraken(number: int) -> bytes:
    header = struct.pack("<II20xI24xQI16xI", 0x2BF7B95A, 0, 3, 10**6, len(SAMPLES), number)
    return header.ljust(1024, b"\0") + SAMPLES.T.tobytes()


def wav(data: bytes, antennas: int, code: int, bits: int, *, rf64: bool = False) -> bytes:
    def chunk(name: bytes, body: bytes) -> bytes:
        size = 2**32 - 1 if rf64 and name == b"data" else len(body)
        return name + struct.pack("<I", size) + body + bytes(len(body) % 2)

    form = struct.pack(
        "<HHI4xHH8xH14x", 0xFFFE, 2 * antennas, 10**6, antennas * bits // 4, bits, code
    )
    first = chunk(b"ds64", struct.pack("<8xQ12x", len(data))) if rf64 else chunk(b"auxi", b"odd")
    body = first + chunk(b"fmt ", form) + chunk(b"data", data) + chunk(b"LIST", b"INFO")
    return chunk(b"RF64" if rf64 else b"RIFF", b"WAVE" + body)


def sdriq(data: bytes, bits: int) -> bytes:
    header = struct.pack("<I16xI4x", 10**6, bits)
    return header + struct.pack("<I", zlib.crc32(header)) + data


def meta_header(fraction: float) -> bytes:
    time = pmt.serialize("rx_time") + struct.pack(">BIBQBd", 0x0C, 2, 0x0B, 5, 0x04, fraction)
    fields = {"rx_rate": 1e6, "size": 24, "type": 5, "cplx": True, "bytes": SAMPLES.nbytes}
    return (b"\x09\x07" + time + pmt.serialize(fields | {"strt": 160})).ljust(160, b"\6")


def sigmf() -> Files:
    stamp = "2026-01-01T00:00:00.0000{:02}Z".format
    own = {"rx_aue:floor": [[0, 0, 0.1]] * 3, "rx_aue:health": {"no_pilots": ""}}
    metadata = {
        "global": {
            "core:datatype": "cf32_le",
            "core:num_channels": 3,
            "core:sample_rate": 1e6,
            "core:offset": 4,
            "core:trailing_bytes": 0,
            "core:extensions": [{"name": "x"}],
            "rx_aue:first_seq": 7,
            "rx_aue:pilot_length": 2,
            "rx_aue:first_index": None,
        },
        "captures": [
            {"core:sample_start": 0, "core:datetime": stamp(0), "core:global_index": 0},
            {"core:sample_start": 20, "core:datetime": stamp(24), "core:header_bytes": 0, **own},
        ],
        "annotations": [{"core:sample_start": 6, "core:label": "pilot"}],
    }
    return {"x.sigmf-meta": json.dumps(metadata).encode(), "x.sigmf-data": SAMPLES.tobytes()}


def archive(file: io.BytesIO) -> None:
    with tarfile.open(fileobj=file, mode="w") as tar:
        for name, data in sigmf().items():
            (member := tarfile.TarInfo(f"x/{name}")).size = len(data)
            tar.addfile(member, io.BytesIO(data))


def mat5(**options: bool) -> bytes:
    contents = {"s": {"iq": SAMPLES, "note": "text"}, "c": np.array([1.0, "a"], object)}
    return written(lambda file: scipy.io.savemat(file, contents, **options))


def mat73(file: io.BytesIO) -> None:
    with h5py.File(file, "w") as stored:
        stored["capture/iq"] = SAMPLES.T.copy().view([("real", "f4"), ("imag", "f4")])


def recordings() -> list[Files]:
    first, second, data = meta_header(0), meta_header(50e-6), SAMPLES.tobytes()
    collection = json.dumps({"collection": {"core:streams": [{"name": "x"}]}}).encode()
    return [
        {"x.cf32": data},
        {"x.iqf": kraken(1) + kraken(3)},
        {"x.dat": first + data + second + data},
        {"y.dat.hdr": first + second, "y.dat": 2 * data},
        sigmf(),
        {"x.sigmf-collection": collection, **sigmf()},
        {"x.sigmf": written(archive)},
        {"x.npy": written(lambda file: np.save(file, SAMPLES))},
        {"x.wav": wav(data, 3, 3, 32)},
        {"y.wav": wav(data, 3, 1, 24, rf64=True)},
        {"x.sdriq": sdriq(data, 24)},
        {"blocks/b_10.iqf": kraken(10), "blocks/b_7.iqf": kraken(7), "blocks/b_9.iqf": kraken(9)},
        *({"x.mat": mat5(**each)} for each in ({}, {"do_compression": True})),
        {"x.mat": written(lambda file: scipy.io.savemat(file, {"iq": SAMPLES}, format="4"))},
        {"sequences.npz": written(lambda file: np.savez(file, sequences=SAMPLES))},
        {"sequences.mat": mat5()},
        {"y.mat": written(mat73)},
    ]


def with_odd_value(value: Any, odd_values: Sequence[object], rng: random.Random) -> object:
    """JSON with one value, at any depth, replaced."""
    if not value or not isinstance(value, dict | list) or rng.random() < 0.1:
        return rng.choice([each for each in odd_values if not isinstance(each, bytes)])
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    value[key] = with_odd_value(value[key], odd_values, rng)
    return value


def read(path: Path) -> None:
    if path.stem == "sequences":
        load_sequences(path)
        return
    layout = FileLayout(antennas=None if path.suffix == ".sdriq" else 3)
    recording = Recording([path.parent if path.parent.name == "blocks" else path], layout)
    list(RecordedChain(Chain(), recording).batches())


def fuzz_files(
    mutate: Callable[[bytes], bytes], odd_values: Sequence[object], count: int, rng: random.Random
) -> int:
    """Returns how many files were refused."""
    logging.getLogger("rx_aue").setLevel(logging.ERROR)
    kinds, refused = recordings(), 0
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "blocks").mkdir()
        for number in range(count + len(kinds)):
            files = kinds[number % len(kinds)]
            for name, data in files.items():
                Path(folder, name).write_bytes(data)
            path, sound = Path(folder, next(iter(files))), number < len(kinds)
            if not sound:
                data = path.read_bytes()
                if data.startswith(b"{") and rng.random() < 0.7:
                    data = json.dumps(with_odd_value(json.loads(data), odd_values, rng)).encode()
                else:
                    data = mutate(data)
                path.write_bytes(data)
            try:
                read(path)
            except rx_aue.RxAueError:
                if sound:
                    raise
                refused += 1
    return refused


def piped(pieces: Sequence[bytes], layout: FileLayout) -> Samples | None:
    """None if it is refused, or holds no sample."""
    parser = PipeParser("the pipe", layout)
    try:
        chunks = [chunk for piece in pieces for chunk in parser.push(piece)] + parser.finish()
    except rx_aue.RxAueError:
        return None
    return np.concatenate([chunk.samples for chunk in chunks]) if chunks else None


def fuzz_pipes(mutate: Callable[[bytes], bytes], count: int, rng: random.Random) -> int:
    """However a stream is cut up, it gives the same samples, which are then identified.

    Returns how many were refused.
    """
    scenario = rx_aue.Scenario(
        free_running=True, antennas=1, users=2, population=4, pilot_length=32
    )
    samples = rx_aue.Simulator(scenario, 0).draw(12).frames.astype(np.complex64).ravel() / 20
    cu8, ci16 = DATATYPES["cu8"], DATATYPES["ci16_le"]
    kinds = [
        (samples.tobytes(), FileLayout(antennas=1)),
        (cu8.encode(samples), FileLayout(datatype=cu8)),
        (wav(samples.tobytes(), 1, 3, 32), FileLayout()),
        (wav(ci16.encode(samples), 2, 1, 16, rf64=True), FileLayout()),
        (sdriq(ci16.encode(samples), 16), FileLayout()),
    ]
    refused = 0
    for sound, layout in itertools.islice(itertools.cycle(kinds), count):
        data = mutate(sound)
        edges = [0, *sorted(rng.choices(range(len(data) + 1), k=rng.choice((1, 9, 99)))), len(data)]
        whole = piped([data], layout)
        np.testing.assert_equal(
            piped([data[a:b] for a, b in itertools.pairwise(edges)], layout), whole
        )
        if whole is None:
            refused += 1
            continue
        receiver = rx_aue.Receiver.from_flags(antennas=whole.shape[1], **IDENTIFY)
        for estimates in receiver.push(whole) + receiver.finish():
            assert len(estimates.detections or ()) == len(estimates)
    return refused
