"""The native three-part message of frames: stream name, msgpack header, samples."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import msgpack

from rx_aue.datatypes import CF32, Bytes, Datatype, Message, find_datatype
from rx_aue.errors import InputError, brief
from rx_aue.faults import CODES, Finding, codes_of
from rx_aue.formats.noise_floor import floor_rows, read_floor
from rx_aue.formats.wire import headers
from rx_aue.frontend.batch import Batch, NoiseFloor
from rx_aue.limits import (
    MAX_ANTENNAS,
    MAX_HEADER_BYTES,
    MAX_MESSAGE_FRAMES,
    MAX_MESSAGE_SAMPLES,
    MAX_SEQ,
)

Reject: TypeAlias = Callable[[InputError], None]

PILOT_SYMBOLS = 2
JOIN_BELOW_BYTES = 64 * 1024
"""Smaller payloads are copied into one batch; for larger ones the copy costs more than it saves."""


class CutPreambles(Batch):
    """Preambles that a receiver cut from a stream and corrected, as it did their pilots."""

    __slots__ = ()


class Decoder(Protocol):
    """Turns an input's messages into batches."""

    topics: list[bytes]

    def decode(self, messages: Sequence[Message], reject: Reject) -> list[Batch]:
        """Each bad message goes to `reject`, and has no other effect."""

    def flush(self, *, disconnected: bool) -> list[Batch]:
        """The input has gone quiet: give up whatever was held back."""


def encode_frames(batch: Batch) -> Iterator[list[bytes]]:
    """One message, or as many as it takes to stay inside the limits in any datatype."""
    count, symbols, length, antennas = batch.frames.shape
    max_frames = max(1, min(2**16, MAX_MESSAGE_SAMPLES // (2 * symbols * length * antennas)))
    corrected = isinstance(batch, CutPreambles)
    for part in batch.split(max_frames) if count else ():
        header: headers.Header = {"v": headers.VERSION, "seq": part.seq, "antennas": antennas}
        optional = {
            "preamble_length": symbols if corrected or symbols != PILOT_SYMBOLS else None,
            "corrected": corrected or None,
            "pilot_length": None if length == 1 else length,
            "dtype": None if part.datatype is CF32 else part.datatype.name,
            "time_ns": part.time_ns,
            "noise_var": part.noise_var,
            "floor": part.floor and floor_rows(part.floor),
            "k_true": part.k_true,
            "health": codes_of(part.findings) or None,
        }
        header.update((key, value) for key, value in optional.items() if value is not None)
        yield [part.stream.encode(), msgpack.packb(header), part.datatype.encode(part.frames)]


def _findings(codes: object) -> tuple[Finding, ...]:
    if type(codes) is not list:
        raise InputError(f"key health must list codes, not {brief(codes)}")
    return tuple(
        Finding(code, "the sender marked its frames so") for code in CODES if code in codes
    )


class _Layout(NamedTuple):
    """What messages must share to be joined."""

    frame_shape: tuple[int, int, int]
    datatype: Datatype
    noise_var: float | None
    has_truth: bool
    corrected: bool
    findings: tuple[Finding, ...]
    floor: NoiseFloor | None


class _Run:
    """Messages that continue one another, gathered before any numpy call is made."""

    __slots__ = ("end", "k_true", "layout", "payloads", "seq", "stream", "time_ns")

    def __init__(self, stream: str, seq: int, layout: _Layout) -> None:
        self.stream, self.seq, self.end, self.layout = stream, seq, seq, layout
        self.payloads: list[Bytes] = []
        self.k_true: list[int] = []
        self.time_ns: int | None = None

    def batch(self) -> Batch:
        layout, payloads = self.layout, self.payloads
        data = payloads[0] if len(payloads) == 1 else b"".join(payloads)
        frames = layout.datatype.decode(data).reshape(-1, *layout.frame_shape)
        kind = CutPreambles if layout.corrected else Batch
        batch = kind(self.stream, self.seq, frames, layout.datatype, layout.noise_var, self.time_ns)
        batch.k_true, batch.messages = self.k_true or None, len(payloads)
        batch.findings, batch.floor = layout.findings, layout.floor
        return batch


class NativeDecoder:
    """Checks native messages, and joins each stream's consecutive ones into one batch.

    Args:
        streams: Take only these, by exact name: a subscription to cell1 also brings cell10.
        preambles: Read the frames' length from the header, in place of the pilot's two symbols.
    """

    def __init__(self, streams: Collection[str] = (), *, preambles: bool = False) -> None:
        self._wanted = {name.encode() for name in streams}
        self._preambles = preambles
        self._layout: _Layout | None = None
        self._floor: tuple[object, NoiseFloor | None] = None, None
        self.topics = sorted(self._wanted) or [b""]

    def decode(self, messages: Sequence[Message], reject: Reject) -> list[Batch]:
        runs: list[_Run] = []
        open_runs: dict[bytes, _Run] = {}
        for message in messages:
            try:
                self._add(message, runs, open_runs)
            except InputError as error:
                reject(error)
        return list(map(_Run.batch, runs))

    def flush(self, *, disconnected: bool) -> list[Batch]:
        return []

    def _read_floor(self, header: headers.Header, antennas: int) -> NoiseFloor | None:
        """The same object for as long as it holds, since a counter adopts each new one."""
        if self._floor[0] != (stated := (header["floor"], antennas)):
            self._floor = stated, read_floor(header, "floor", antennas)
        return self._floor[1]

    def _add(self, message: Message, runs: list[_Run], open_runs: dict[bytes, _Run]) -> None:
        topic = bytes(message[0])
        if self._wanted and topic not in self._wanted:
            return
        if len(message) != 3:
            raise InputError(
                f"expected 3 parts (stream, header, samples), got {len(message)}; "
                "for a GNU Radio sink, use --input-format gnuradio"
            )
        header, payload = headers.unpack_map(message[1], MAX_HEADER_BYTES), message[2]
        headers.check_version(header)
        antennas = headers.integer(header, "antennas", 1, MAX_ANTENNAS)
        symbols, datatype, noise_var, time_ns, k_true = PILOT_SYMBOLS, CF32, None, None, None
        length, corrected, has_options = 1, False, len(header) > 3
        findings: tuple[Finding, ...] = ()
        floor = None
        if has_options:
            if "preamble_length" in header:
                if not self._preambles:
                    raise InputError("these are preambles, not pilots; send them to rx-aue detect")
                symbols = headers.integer(header, "preamble_length", 2, MAX_MESSAGE_SAMPLES)
                corrected = header.get("corrected") is True
            if (name := header.get("dtype")) is not None:
                datatype = find_datatype(name)
            length = headers.pilot_length(header)
            noise_var = headers.optional_number(header, "noise_var")
            time_ns = headers.optional_time(header)
            if (codes := header.get("health")) is not None:
                findings = _findings(codes)
            if header.get("floor") is not None:
                floor = self._read_floor(header, antennas)
        samples_each = symbols * length * antennas
        count, spare = divmod(len(payload), samples_each * datatype.sample_bytes)
        if spare or not count:
            raise InputError(
                f"{len(payload):,} bytes of samples is not one or more whole frames of "
                f"{symbols} × {length * antennas} {datatype.name} samples"
            )
        if count > MAX_MESSAGE_FRAMES or count * samples_each > MAX_MESSAGE_SAMPLES:
            raise InputError(
                f"{count:,} frames of {antennas} antennas is past the limit of "
                f"{MAX_MESSAGE_FRAMES:,} frames or {MAX_MESSAGE_SAMPLES:,} samples a message"
            )
        seq = headers.integer(header, "seq", 0, MAX_SEQ + 1 - count)
        if has_options:
            k_true = headers.optional_counts(header, count)

        shape = symbols, length, antennas
        fields = shape, datatype, noise_var, k_true is not None, corrected, findings, floor
        if self._layout is None or self._layout != fields:  # quicker than making one each time
            self._layout = _Layout(*fields)
        layout = self._layout
        small = len(payload) < JOIN_BELOW_BYTES
        run = open_runs.get(topic)
        # A time belongs to the first frame of a batch, so it starts a new one.
        if not (run and small and run.end == seq and time_ns is None and run.layout == layout):
            run = open_runs[topic] = _Run(headers.stream_name(topic), seq, layout)
            run.time_ns = time_ns
            runs.append(run)
            if not small:
                del open_runs[topic]
        run.end += count
        run.payloads.append(payload)
        if k_true:
            run.k_true += k_true
