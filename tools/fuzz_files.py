"""The part of fuzz.py that damages recordings. Each must be read, or refused with a message."""

import io
import json
import logging
import random
import struct
import tarfile
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

import rx_aue
from rx_aue.chain.description import Chain
from rx_aue.chain.recorded import RecordedChain
from rx_aue.formats.gnuradio import pmt
from rx_aue.formats.recordings.recording import Recording
from rx_aue.formats.recordings.source import FileLayout

SAMPLES = rx_aue.Simulator(rx_aue.Scenario(antennas=3), 0).draw(20).frames.reshape(-1, 3)
Files = dict[str, bytes]  # the first is the one to damage, and to open


def written(write: Callable[[io.BytesIO], object]) -> bytes:
    write(file := io.BytesIO())
    return file.getvalue()


def kraken(number: int) -> bytes:
    header = struct.pack("<II20xI24xQI16xI", 0x2BF7B95A, 0, 3, 10**6, len(SAMPLES), number)
    return header.ljust(1024, b"\0") + SAMPLES.T.tobytes()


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
        {
            "x.mat": written(
                lambda file: scipy.io.savemat(file, {"s": {"iq": SAMPLES}}, do_compression=True)
            )
        },
        {"y.mat": written(mat73)},
    ]


def with_odd_value(value: Any, odd_values: Sequence[object], rng: random.Random) -> object:
    """JSON with one value, at any depth, replaced."""
    if not value or not isinstance(value, dict | list) or rng.random() < 0.1:
        return rng.choice([each for each in odd_values if not isinstance(each, bytes)])
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    value[key] = with_odd_value(value[key], odd_values, rng)
    return value


def fuzz_files(
    mutate: Callable[[bytes], bytes], odd_values: Sequence[object], count: int, rng: random.Random
) -> int:
    """Returns how many files were refused."""
    logging.getLogger("rx_aue").setLevel(logging.ERROR)
    kinds, refused = recordings(), 0
    with tempfile.TemporaryDirectory() as folder:
        for number in range(count + len(kinds)):
            files = kinds[number % len(kinds)]
            for name, data in files.items():
                Path(folder, name).write_bytes(data)
            path, sound = Path(folder, next(iter(files))), number < len(kinds)
            if not sound:
                data = path.read_bytes()
                if data.startswith(b"{") and rng.random() < 0.7:
                    data = json.dumps(with_odd_value(json.loads(data), odd_values, rng)).encode()
                elif data.startswith(b"MATLAB 5"):  # other damage can crash SciPy's own C code
                    data = data[: rng.randrange(len(data))]
                else:
                    data = mutate(data)
                path.write_bytes(data)
            try:
                list(RecordedChain(Chain(), Recording([path], FileLayout(antennas=3))).batches())
            except rx_aue.RxAueError:
                if sound:
                    raise
                refused += 1
    return refused
