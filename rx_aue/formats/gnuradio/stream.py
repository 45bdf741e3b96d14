"""Messages from GNU Radio's stock ZeroMQ stream sinks: [key] [tag header] samples."""

import logging
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from rx_aue.datatypes import CF32, Bytes, Datatype, Message
from rx_aue.errors import InputError, SettingsError, check_integer
from rx_aue.formats.gnuradio import pmt
from rx_aue.formats.gnuradio.advice import Advice
from rx_aue.formats.gnuradio.runs import MAX_TAGS, Run
from rx_aue.formats.wire.frames import Reject
from rx_aue.frontend.chunks import AnyChunk, Tag
from rx_aue.frontend.framing import Framing
from rx_aue.limits import MAX_ANTENNAS, MAX_MESSAGE_SAMPLES, MAX_NAME_BYTES, MAX_PARTS

log = logging.getLogger(__name__)

STREAM_NAME = "gnuradio"
_MAX_HELD_MESSAGES = 8
HEADER = struct.Struct("=HBQQ")  # magic, version, the first item's index, how many tags
MAGIC = 0x5FF0
_HEADER_START = HEADER.pack(MAGIC, 1, 0, 0)[:3]
_MAX_KNOWN_TAG_BYTES = 128
_NO_TAG: tuple[bytes, Any, Any] = b"", None, None  # as it was sent, its key and its value
_UNPLACED = "its samples cannot be placed, as the headers do not show the item size; give --vlen"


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
        self.sample_rate: float | None = None  # the framer takes it from the tags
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
        self._max_bytes = MAX_MESSAGE_SAMPLES * datatype.sample_bytes
        self._advice = Advice(antennas, framing, datatype, vlen)
        self._run, self._last_tag = Run(antennas, datatype), _NO_TAG
        self._held: list[_Piece] = []
        self._reject: Reject = lambda error: None  # nothing is held before the first decode
        self._restart()

    def _restart(self) -> None:
        self._drop_held(0)
        self._item_bytes = self._stated_item_bytes
        self._previous: tuple[int, int] | None = None  # a message's first item, and its bytes
        self._implied_sizes: Counter[int] = Counter()
        self._run.restart()

    def decode(self, messages: Sequence[Message], reject: Reject) -> list[AnyChunk]:
        """One chunk for each run of messages that continue one another.

        A message of no parts says that the sender left.
        """
        self._reject, remaining = reject, iter(messages)
        message = next(remaining, None)
        while message is not None:
            try:
                if not message:
                    self._end_stream()
                elif piece := self._parse(message):
                    self._take(piece)
                    if self._item_bytes or not self._tagged:
                        message = self._take_plain(remaining, message[:-1])
                        continue
            except InputError as error:
                reject(error)
            message = next(remaining, None)
        self._advice.look_for_pilot_tag()
        return self._run.take()

    def flush(self, *, disconnected: bool) -> list[AnyChunk]:
        if disconnected:
            self._end_stream()
        else:
            self._release_if_usual()
        self._advice.look_for_pilot_tag()
        return self._run.take()

    def _end_stream(self) -> None:
        self._release_if_usual()
        self._advice.look_for_pilot_tag(last=True)
        if not self._tagged and self._run.end:
            log.warning(
                "the sender left. Without --tags, the next sample to come is taken as a new "
                "stream's first, which is right only if the flowgraph starts again"
            )
        self._restart()

    def _take_plain(self, messages: Iterator[Message], key: Message) -> Message | None:
        """The hot loop: take messages that only continue the last. Returns the first other."""
        if len(key) > 1 or (key and not self._key and not _is_key(key[0])):
            return next(messages, None)
        parts, tagged, read_header = len(key) + 1, self._tagged, HEADER.unpack_from
        skip, unit = HEADER.size if tagged else 0, self._item_bytes or self._unit_bytes
        first = item = self._run.end // unit
        payloads: list[Bytes] = []
        for message in messages:
            if len(message) != parts or (key and message[0] != key[0]):
                break
            data = message[-1]
            size = len(data) - skip
            if size % unit or not 0 < size <= self._max_bytes:
                break
            if read_header(data) != (MAGIC, 1, item, 0) if tagged else data[:3] == _HEADER_START:
                break
            payloads.append(data[skip:])
            item += size // unit
        else:
            message = None
        if payloads:
            self._run.add(first * unit, payloads, [])
            self._previous = item - len(payloads[-1]) // unit, len(payloads[-1])
            self._advice.note_implied_size(unit)
        return message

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
        has_header = len(data) >= HEADER.size and data[:3] == _HEADER_START
        if self._tagged and not has_header:
            raise InputError(
                "the message has no tag header: drop --tags, or set Pass Tags to Yes at the sink"
            )
        if not self._tagged and has_header and HEADER.unpack_from(data)[3] <= MAX_TAGS:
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
        if size > self._max_bytes:
            raise InputError(f"the message is past the limit of {MAX_MESSAGE_SAMPLES:,} samples")
        return piece

    def _read_header(self, data: memoryview) -> _Piece:
        _, _, item, count = HEADER.unpack_from(data)
        if count > MAX_TAGS:
            raise InputError(f"{count:,} tags is past the limit of {MAX_TAGS:,} a message")
        reader, tags = pmt.Reader(data, HEADER.size), []
        known, key, value = self._last_tag
        for _ in range(count):
            (at,), start = reader.unpack("=Q"), reader.position
            # A tag on M inputs comes M times, and a pilot's tag is the same in every period.
            if known and data[start : start + len(known)] == known:
                reader.position += len(known)
            else:
                key, value, _source = reader.read(), reader.read(), reader.read()
                size = reader.position - start
                plain = size <= _MAX_KNOWN_TAG_BYTES and isinstance(value, int | float | str | None)
                known = bytes(data[start : reader.position]) if plain else b""
                self._last_tag = (known, key, value) if plain else _NO_TAG
                self._advice.note_tag(key)
            if type(key) is str and key in self._used_tags:
                tags.append(Tag(at, key, value))
        return _Piece(item, tags, data[reader.position :])

    def _take(self, piece: _Piece) -> None:
        if not self._tagged:
            self._run.add(self._run.end, [piece.payload], [])
            return
        if self._previous and piece.item <= self._previous[0]:
            self._release_if_usual()
            self._restart()
        implied = 0
        if self._previous:
            implied, spare = divmod(self._previous[1], piece.item - self._previous[0])
            implied = 0 if spare or implied % self.datatype.part.itemsize else implied
            self._advice.note_implied_size(implied)
        else:
            self._advice.note_start(piece.item, piece.tags)
        if self._item_bytes and len(piece.payload) % self._item_bytes:
            raise InputError(
                f"{len(piece.payload):,} bytes is not whole items of {self._item_bytes} bytes, "
                "as the messages before it were"
            )
        self._previous = piece.item, len(piece.payload)
        # A drop between two headers makes the items look smaller than they are, never larger.
        if self._item_bytes and implied > self._item_bytes:
            if self._stated_item_bytes:
                raise InputError(
                    f"the sink's items are {implied} bytes, not {self._item_bytes}; check --vlen"
                )
            self._item_bytes = None
        if self._item_bytes:
            self._place(piece, self._item_bytes)
        elif piece.item == 0 and all(tag.at == 0 for tag in piece.tags):
            self._place(piece, 0)  # the start is 0 in any unit
        else:
            self._held.append(piece)
            self._drop_held(_MAX_HELD_MESSAGES)
            if implied:
                self._implied_sizes[implied] += 1
                if self._implied_sizes[max(self._implied_sizes)] > 1:
                    self._release()

    def _drop_held(self, keep: int) -> None:
        while len(self._held) > keep:
            del self._held[0]
            self._reject(InputError(_UNPLACED))

    def _release_if_usual(self) -> None:
        # One pair of headers may hide a drop, so alone it is trusted only for a usual size.
        size = max(self._implied_sizes, default=0)
        if size and (size % self._time_bytes == 0 or size in self._scalar_bytes):
            self._release()

    def _release(self) -> None:
        self._item_bytes = item_bytes = max(self._implied_sizes)
        self._advice.note_item_size(item_bytes)
        held, self._held = self._held, []
        self._implied_sizes.clear()
        for piece in held:
            if len(piece.payload) % item_bytes:
                self._reject(InputError(_UNPLACED))
            else:
                self._place(piece, item_bytes)

    def _place(self, piece: _Piece, item_bytes: int) -> None:
        position, tags = piece.item * item_bytes, []
        if piece.tags:
            if item_bytes > self._time_bytes and any(tag.at for tag in piece.tags):
                self._advice.note_coarse_tags()
            tags = [
                Tag(at * item_bytes // self._time_bytes, key, value)
                for at, key, value in piece.tags
                if 0 <= at * item_bytes - position < len(piece.payload)
            ]
        self._run.add(position, [piece.payload], tags)


def _is_key(part: Bytes) -> bool:
    """Tell a key, which is short text, from a header or samples sent as a part of their own."""
    try:
        return len(part) <= MAX_NAME_BYTES and str(part, "utf-8").isprintable()
    except UnicodeDecodeError:
        return False
