"""Messages from GNU Radio's stock ZeroMQ stream sinks: [key] [tag header] samples."""

import logging
import struct
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from rx_aue.datatypes import CF32, Bytes, Datatype, Message
from rx_aue.errors import InputError, SettingsError, check_integer
from rx_aue.formats.gnuradio import pmt
from rx_aue.formats.wire.frames import Reject
from rx_aue.frontend.chunks import Payloads, Stretch, Tag
from rx_aue.frontend.framing import Framing
from rx_aue.limits import MAX_ANTENNAS, MAX_MESSAGE_SAMPLES, MAX_NAME_BYTES, MAX_PARTS

log = logging.getLogger(__name__)

STREAM_NAME = "gnuradio"
MAX_TAGS = 2**16
_MAX_HELD_MESSAGES = 8
_HEADER = struct.Struct("=HBQQ")  # magic, version, the first item's index, how many tags
_HEADER_START = _HEADER.pack(0x5FF0, 1, 0, 0)[:3]


class _Piece(NamedTuple):
    """One message. Its index and its tags' count items, whose size is not on the wire."""

    item: int
    tags: list[Tag]
    payload: Bytes


class GnuRadioDecoder:
    """Places each message by its tag header, so a drop or a late join shifts nothing.

    Args:
        antennas: M. All antennas of one sample time come together.
        tags: The sink has "Pass Tags" on.
        topic: The sink's key, matched exactly.
        vlen: Complex samples in an item. Without it, consecutive headers imply it.
    """

    def __init__(
        self,
        antennas: int,
        framing: Framing,
        *,
        datatype: Datatype = CF32,
        tags: bool = False,
        topic: str | None = None,
        vlen: int | None = None,
    ) -> None:
        check_integer("antennas", antennas, 1, MAX_ANTENNAS)
        if vlen is not None:
            check_integer("vlen", vlen, 1, MAX_MESSAGE_SAMPLES)
        if framing.pilot_tag is not None and not tags:
            raise SettingsError("`pilot_tag` needs `tags`, and Pass Tags on at the sink")
        self.antennas, self.datatype, self._tagged = antennas, datatype, tags
        self._key = None if topic is None else topic.encode()
        self.topics = [self._key or b""]
        self._used_tags = framing.tag_keys
        self._time_bytes = antennas * datatype.sample_bytes
        self._stated_item_bytes = vlen and vlen * datatype.sample_bytes
        # GNU Radio has no complex integers, so there an item can be a lone I or Q.
        self._unit_bytes = self._stated_item_bytes or (
            datatype.part.itemsize if datatype.half_range else datatype.sample_bytes
        )
        self._scalar_bytes = self._unit_bytes, datatype.sample_bytes
        self._restart()

    def _restart(self) -> None:
        self._item_bytes = self._stated_item_bytes
        self._previous: _Piece | None = None
        self._held: list[_Piece] = []
        self._implied_sizes: Counter[int] = Counter()
        self._position = 0  # in bytes, of what follows `_partial`
        self._partial = b""
        self._partial_tags: list[Tag] = []

    def decode(self, messages: Sequence[Message], reject: Reject) -> list[Stretch]:
        stretches = []
        for message in messages:
            try:
                if piece := self._parse(message):
                    stretches += self._take(piece)
            except InputError as error:
                reject(error)
        return stretches

    def flush(self, *, disconnected: bool) -> list[Stretch]:
        # One pair of headers may hide a drop, so alone it is trusted only for a usual size.
        size = max(self._implied_sizes, default=0)
        usual = size and (size % self._time_bytes == 0 or size in self._scalar_bytes)
        stretches = self._release() if usual else []
        if disconnected:
            self._restart()  # without tags, nothing else shows where the next sender starts
        return stretches

    def _parse(self, message: Message) -> _Piece | None:
        if len(message) > MAX_PARTS:
            raise InputError(f"the message is past the limit of {MAX_PARTS} parts")
        if self._key:
            if message[0] != self._key:
                return None  # another key with the same prefix
            message = message[1:]
        elif len(message) > 1 and _is_key(message[0]):
            message = message[1:]
        data = memoryview(message[0] if len(message) == 1 else b"".join(message))
        has_header = len(data) >= _HEADER.size and data[:3] == _HEADER_START
        if self._tagged and not has_header:
            raise InputError(
                "the message has no tag header: drop --tags, or set Pass Tags to Yes at the sink"
            )
        if not self._tagged and has_header and _HEADER.unpack_from(data)[3] <= MAX_TAGS:
            raise InputError(
                "the message starts with a tag header: add --tags, or set Pass Tags to No"
            )
        piece = self._read_header(data) if self._tagged else _Piece(0, [], data)
        size = len(piece.payload)
        if size % self._unit_bytes or not size:
            raise InputError(
                f"{size:,} bytes is not one or more whole items of {self._unit_bytes} bytes; "
                "check --datatype and --vlen"
            )
        if size > MAX_MESSAGE_SAMPLES * self.datatype.sample_bytes:
            raise InputError(f"the message is past the limit of {MAX_MESSAGE_SAMPLES:,} samples")
        return piece

    def _read_header(self, data: memoryview) -> _Piece:
        _, _, item, count = _HEADER.unpack_from(data)
        if count > MAX_TAGS:
            raise InputError(f"{count:,} tags is past the limit of {MAX_TAGS:,} a message")
        reader, tags = pmt.Reader(data, _HEADER.size), []
        for _ in range(count):
            (at,), key, value, _source = reader.unpack("=Q"), *(reader.read() for _ in range(3))
            if type(key) is str and key in self._used_tags:
                tags.append(Tag(at, key, value))
        return _Piece(item, tags, data[reader.position :])

    def _take(self, piece: _Piece) -> list[Stretch]:
        if not self._tagged:
            return self._place(self._position, piece.payload, [])
        stretches, previous, implied = [], self._previous, 0
        if previous and piece.item <= previous.item:
            stretches = self.flush(disconnected=False)
            self._restart()
        elif previous:
            implied, spare = divmod(len(previous.payload), piece.item - previous.item)
            implied = 0 if spare or implied % self.datatype.part.itemsize else implied
        if self._item_bytes and len(piece.payload) % self._item_bytes:
            raise InputError(
                f"{len(piece.payload):,} bytes is not whole items of {self._item_bytes} bytes, "
                "as the messages before it were"
            )
        self._previous = piece
        # A drop between two headers makes the items look smaller than they are, never larger.
        if self._item_bytes and implied > self._item_bytes:
            if self._stated_item_bytes:
                raise InputError(
                    f"the sink's items are {implied} bytes, not {self._item_bytes}; check --vlen"
                )
            self._item_bytes = None
        if self._item_bytes:
            return stretches + self._place_piece(piece, self._item_bytes)
        if piece.item == 0 and all(tag.at == 0 for tag in piece.tags):
            return stretches + self._place_piece(piece, 0)  # the start is 0 in any unit
        self._held = [*self._held[1 - _MAX_HELD_MESSAGES :], piece]
        if implied:
            self._implied_sizes[implied] += 1
            if self._implied_sizes[max(self._implied_sizes)] > 1:
                stretches += self._release()
        return stretches

    def _release(self) -> list[Stretch]:
        self._item_bytes = item_bytes = max(self._implied_sizes)
        held, self._held = self._held, []
        self._implied_sizes.clear()
        whole = (piece for piece in held if len(piece.payload) % item_bytes == 0)
        return [each for piece in whole for each in self._place_piece(piece, item_bytes)]

    def _place_piece(self, piece: _Piece, item_bytes: int) -> list[Stretch]:
        if item_bytes > self._time_bytes and any(tag.at for tag in piece.tags):
            log.warning(
                "an item holds more than one sample time, so tags may not be exact to the "
                "sample; use a vector length of %d",
                self.antennas,
            )
        tags = [tag._replace(at=tag.at * item_bytes // self._time_bytes) for tag in piece.tags]
        return self._place(piece.item * item_bytes, piece.payload, tags)

    def _place(self, position: int, payload: Bytes, tags: list[Tag]) -> list[Stretch]:
        """Hand on the whole sample times in bytes that start `position` bytes into the stream."""
        end = position + len(payload)
        if position == self._position and self._partial:
            position -= len(self._partial)
            payload, tags = self._partial + payload, self._partial_tags + tags
        skip = -position % self._time_bytes
        index, times = (position + skip) // self._time_bytes, max(len(payload) - skip, 0)
        times //= self._time_bytes
        stop = skip + times * self._time_bytes
        self._position, self._partial = end, bytes(payload[stop:])
        self._partial_tags = [tag for tag in tags if tag.at == index + times][-MAX_TAGS:]
        if not times:
            return []
        return [Payloads(index, [payload[skip:stop]], tags, self.antennas, self.datatype)]


def _is_key(part: Bytes) -> bool:
    """Tell a key, which is short text, from a header or samples sent as a part of their own."""
    try:
        return len(part) <= MAX_NAME_BYTES and str(part, "utf-8").isprintable()
    except UnicodeDecodeError:
        return False
