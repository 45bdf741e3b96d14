"""Plain runs of samples: with nothing to describe them, or behind one header."""

import bisect
import logging
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from rx_aue.datatypes import CF32, Datatype, datatype_of_name
from rx_aue.errors import InputError, SettingsError
from rx_aue.formats.recordings import sdriq, wav
from rx_aue.formats.recordings.arrays import in_time_order, parse_axes
from rx_aue.formats.recordings.headers import Header, Integers24, ReadAt
from rx_aue.formats.recordings.recognising import START_BYTES, other_datatype, probe
from rx_aue.formats.recordings.reopening import open_sparingly
from rx_aue.formats.recordings.source import FileLayout, Source
from rx_aue.frontend.chunks import Chunk, Tag

log = logging.getLogger(__name__)


class Segment(NamedTuple):
    """Samples with no gap among them.

    Attributes:
        first: The index of its first sample time.
        tags: In order, and counted as `first` is.
        channel_bytes: From one channel's start to the next one's, unless they are interleaved.
    """

    first: int
    start_byte: int
    times: int
    tags: Sequence[Tag] = ()
    noise_var: float | None = None
    channel_bytes: int = 0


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


def read_exactly(file: IO[bytes], start_byte: int, size: int) -> bytes:
    file.seek(start_byte)
    if len(data := file.read(size)) < size:
        raise InputError("the file got shorter while it was being read")
    return data


def read_segments(
    file: IO[bytes],
    segments: Iterable[Segment],
    antennas: int,
    datatype: Datatype | Integers24,
    max_times: int,
) -> Iterator[Chunk]:
    for segment in segments:
        planes = antennas if segment.channel_bytes else 1
        row_bytes = antennas // planes * datatype.sample_bytes
        for done in range(0, segment.times, max_times):
            times = min(max_times, segment.times - done)
            byte = segment.start_byte + done * row_bytes
            starts = (byte + plane * segment.channel_bytes for plane in range(planes))
            parts = [datatype.decode(read_exactly(file, at, times * row_bytes)) for at in starts]
            samples = np.stack(parts, axis=1) if planes > 1 else parts[0].reshape(-1, antennas)
            first = segment.first + done
            low, high = (
                bisect.bisect_left(segment.tags, at, key=lambda tag: tag.at)
                for at in (first, first + times)
            )
            yield Chunk(first, samples, segment.tags[low:high], segment.noise_var)


def read_header(name: str, start: bytes, read: ReadAt) -> Header | None:
    """None unless the first bytes are those of a format with a single header."""
    if wav.is_wav(start):
        return wav.read_header(name, read)
    return sdriq.read_header(name, start) if sdriq.is_sdriq(start) else None


def open_behind_header(path: Path) -> Source | None:
    file_size = path.stat().st_size
    with path.open("rb") as file:

        def read(at: int, size: int) -> bytes:
            file.seek(min(at, file_size))
            return file.read(size)

        if not (header := read_header(str(path), read(0, START_BYTES), read)):
            return None
        size, stated = file_size - header.start_byte, header.size
        if stated is not None:
            if stated > size:
                log.warning("%s is truncated, or was never closed: reading what it holds", path)
            elif wav.samples_end_before(read(header.start_byte + stated, wav.CHUNK_HEADER_BYTES)):
                size = stated
    times, spare = divmod(size, header.time_bytes)
    if spare:
        log.warning("%s ends inside a sample time: ignoring its last %d bytes", path, spare)
    return _source(path, header, Segment(0, header.start_byte, times))


def open_raw(path: Path, layout: FileLayout) -> Source:
    skip = layout.skip_bytes or 0
    if (size := path.stat().st_size - skip) < 0:
        raise InputError(f"{path} is shorter than the {skip:,} bytes of --skip-bytes")
    with path.open("rb") as file:
        datatype = choose_datatype(str(path), layout.datatype, probe(file, skip, size))
    antennas = choose_antennas(str(path), layout, datatype)
    planar = antennas > 1 and is_planar(str(path), layout)
    if planar and size % (antennas * datatype.sample_bytes):
        raise InputError(
            f"{path} is truncated, or is not {antennas} antennas of {datatype.name}, so nothing "
            "shows where each channel starts"
        )
    times = whole_times(str(path), size, antennas, datatype)
    segment = Segment(0, skip, times, channel_bytes=size // antennas if planar else 0)
    return _source(path, Header(antennas, datatype, skip), segment)


def _source(path: Path, header: Header, segment: Segment) -> Source:
    def chunks(max_times: int) -> Iterator[Chunk]:
        with open_sparingly(path) as file:
            yield from read_segments(file, [segment], header.antennas, header.stored, max_times)

    return Source(
        chunks=chunks,
        antennas=header.antennas,
        times=segment.times,
        datatype=header.datatype,
        sample_rate=header.sample_rate,
    )


def choose_antennas(name: str, layout: FileLayout, datatype: Datatype) -> int:
    """Interleaved antennas read as one give a wrong count, so only a dongle's type implies one."""
    if antennas := layout.antennas_if_unstated:
        return antennas
    if datatype.part.itemsize > 1:
        raise SettingsError(
            f"{name} does not describe itself. To read it as raw samples, give `antennas` (1 for "
            "a single radio), and `datatype` unless it is cf32_le or the file's extension says it"
        )
    log.warning("reading %s as 1 antenna, as a dongle gives; if more, give --antennas", name)
    return 1


def choose_datatype(name: str, given: Datatype | None, some: bytes) -> Datatype:
    named = datatype_of_name(Path(name).name)
    datatype = given or named or CF32
    likely = other_datatype(some, datatype)
    if likely is CF32 and not given:
        datatype, likely = CF32, None
    if likely:
        doubt = f"{name} does not look like {datatype.name}, and may be {likely.name}"
        if not (given or datatype.half_range):
            raise InputError(f"{doubt}: give --datatype, or --skip-bytes if it has a header")
        log.warning("%s: check --datatype and --skip-bytes", doubt)
    elif named not in (None, datatype):
        log.warning("reading %s as %s despite its name", name, datatype.name)
    return datatype


def is_planar(name: str, layout: FileLayout) -> bool:
    axes = parse_axes(layout.axes or "sample,antenna")
    if not in_time_order(axes) or "antenna" in axes[1:-1]:
        raise SettingsError(
            f"{name} is raw samples, so its `axes` are sample,antenna or antenna,sample"
        )
    return axes[0] == "antenna"
