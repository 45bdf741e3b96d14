"""Writes samples as GNU Radio's stock ZeroMQ sinks do, with Pass Tags on."""

import struct
from collections.abc import Iterator

from rx_aue.datatypes import CF32
from rx_aue.formats.gnuradio import pmt
from rx_aue.formats.gnuradio.stream import HEADER, MAGIC
from rx_aue.frontend.chunks import Chunk, Tag

_MESSAGE_SAMPLES = 2**17


def encode_stream(chunk: Chunk) -> Iterator[bytes]:
    """Messages of one part, in which an item is all antennas at one sample time."""
    times = max(1, _MESSAGE_SAMPLES // chunk.samples.shape[1])
    for start in range(0, chunk.times, times):
        index = chunk.index + start
        tags = [_encode_tag(tag) for tag in chunk.tags if index <= tag.at < index + times]
        header = HEADER.pack(MAGIC, 1, index, len(tags))
        yield b"".join([header, *tags, CF32.encode(chunk.samples[start : start + times])])


def _encode_tag(tag: Tag) -> bytes:
    if tag.key == "rx_time":  # UHD's tuple of uint64 seconds and a double
        value = struct.pack(">BIBQ", 0x0C, 2, 0x0B, tag.value[0]) + pmt.serialize(tag.value[1])
    else:
        value = pmt.serialize(tag.value)
    return struct.pack("=Q", tag.at) + pmt.serialize(tag.key) + value + pmt.serialize(False)
