"""KrakenSDR's .iqf files: blocks of a header, and then one channel after another."""

import logging
import struct
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from rx_aue.datatypes import CF32
from rx_aue.errors import InputError
from rx_aue.formats.recordings.raw import Segment, read_segments
from rx_aue.formats.recordings.source import Source
from rx_aue.frontend.chunks import SLIP_TAG, Chunk, Tag

log = logging.getLogger(__name__)

SYNC = struct.pack("<I", 0x2BF7B95A)
MAX_CHANNELS = 32  # the header has room for this many gains
_MAX_LOST_BLOCKS = 2**20
_DATA = 0
# sync, type, channels, sample rate, samples a channel, block number, bits a part, overdrive flags
_HEADER = struct.Struct("<4sI20xI24xQI16xI12xII916x")
_TROUBLES = {
    "cut": "%s is truncated or damaged at byte %d: reading the blocks before that",
    "overdriven": "%s has %d blocks in which an ADC was overdriven; lower the gain",
    "unnumbered": "%s has %d blocks whose number does not follow; the pilots may have slipped",
}


def open_kraken(path: Path) -> Source:
    troubles: Counter[str] = Counter()
    times, forms = 0, set()
    with path.open("rb") as file:
        for segment, channels, rate in _blocks(path, file, troubles):
            times += segment.times
            forms.add((channels, rate))
            if len(forms) > 1:
                raise InputError(
                    f"{path} changes its channels or its sample rate at byte {segment.start_byte:,}"
                )
    if not forms:
        raise InputError(f"{path} holds no whole block of data: only calibration blocks, or none")
    for trouble, number in troubles.items():
        log.warning(_TROUBLES[trouble], path, number)
    ((antennas, rate),) = forms

    def chunks(max_times: int) -> Iterator[Chunk]:
        with path.open("rb") as file:
            segments = (segment for segment, _, _ in _blocks(path, file, Counter()))
            yield from read_segments(file, segments, antennas, CF32, max_times)

    return Source(
        chunks=chunks,
        antennas=antennas,
        times=times,
        datatype=CF32,
        sample_rate=rate if 0 < rate <= 1e12 else None,
    )


def _blocks(
    path: Path, file: IO[bytes], troubles: Counter[str]
) -> Iterator[tuple[Segment, int, int]]:
    """Each data block, its channels and its rate. Blocks of every type take a number, and time."""
    byte, size, index, previous = 0, path.stat().st_size, 0, None
    while byte < size:
        file.seek(byte)
        header = file.read(_HEADER.size).ljust(_HEADER.size, b"\0")
        sync, kind, channels, rate, times, number, bits, overdrive = _HEADER.unpack(header)
        start = byte + _HEADER.size
        end = start + channels * times * (bits // 4 or CF32.sample_bytes)
        if sync != SYNC or channels > MAX_CHANNELS or end > size:
            troubles["cut"] = byte
            return
        byte = end
        if kind != _DATA or not times or not channels:
            continue
        if bits not in (0, 32):
            raise InputError(f"{path} holds {bits}-bit samples from before the decimator")
        lost = 0 if previous in (None, number) else (number - previous - 1) % 2**32
        tags = []
        if lost > _MAX_LOST_BLOCKS:
            troubles["unnumbered"] += 1
        else:
            index += lost * times
        if lost:  # calibration blocks are not as long as these, and may shift the channels
            tags = [Tag(index, SLIP_TAG)]
        if overdrive:
            troubles["overdriven"] += 1
        channel_bytes = times * CF32.sample_bytes
        yield Segment(index, start, times, tags, None, channel_bytes), channels, rate
        index, previous = index + times, number
