"""Interleaved samples with no header, as GNU Radio's file sink writes them."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from rx_aue.arrays import Samples
from rx_aue.datatypes import Datatype
from rx_aue.errors import InputError
from rx_aue.formats.recordings.source import Source
from rx_aue.frontend.chunks import Chunk

log = logging.getLogger(__name__)


def whole_times(name: str, size_bytes: int, antennas: int, datatype: Datatype) -> int:
    times, spare = divmod(size_bytes, antennas * datatype.sample_bytes)
    if spare:
        log.warning(
            "%s is truncated, or is not %d antennas of %s: ignoring its last %d bytes",
            name,
            antennas,
            datatype.name,
            spare,
        )
    return times


def read_samples(
    file: IO[bytes], times: int, antennas: int, datatype: Datatype, max_times: int
) -> Iterator[tuple[int, Samples]]:
    """Yield each piece's first sample time, counted from here, and its samples."""
    for start in range(0, times, max_times):
        size = min(max_times, times - start) * antennas * datatype.sample_bytes
        data = file.read(size)
        if len(data) < size:
            raise InputError("the file got shorter while it was being read")
        yield start, datatype.decode(data).reshape(-1, antennas)


def open_raw(path: Path, antennas: int, datatype: Datatype) -> Source:
    times = whole_times(str(path), path.stat().st_size, antennas, datatype)

    def chunks(max_times: int) -> Iterator[Chunk]:
        with path.open("rb") as file:
            for start, samples in read_samples(file, times, antennas, datatype, max_times):
                yield Chunk(start, samples)

    return Source(chunks=chunks, antennas=antennas, times=times, datatype=datatype)
