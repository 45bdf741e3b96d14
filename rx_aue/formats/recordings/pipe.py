"""Standard input and FIFOs: bytes that come once, in pieces of any size."""

import contextlib
import itertools
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from io import FileIO
from pathlib import Path

from rx_aue.datatypes import Bytes, Datatype, Message
from rx_aue.errors import InputError, SettingsError
from rx_aue.estimation.sums import check_antennas
from rx_aue.formats.recordings import file_meta, kraken, raw, wav
from rx_aue.formats.recordings.headers import Header
from rx_aue.formats.recordings.recognising import START_BYTES, foreign_format
from rx_aue.formats.recordings.source import FileLayout, Source
from rx_aue.formats.wire.frames import Reject
from rx_aue.frontend.chunks import AnyChunk, Chunk

log = logging.getLogger(__name__)

STDIN = "-"
PIPE_BYTES = 2**20  # the most that Linux gives any user; its default is 64 KiB
MAX_HEADER_BYTES = 2**24
_PROBE_BYTES = 2**12


def is_pipe(path: Path | str) -> bool:
    with contextlib.suppress(OSError, ValueError):
        return str(path) == STDIN or Path(path).is_fifo()
    return False


def is_piped_input(address: str) -> bool:
    """Whether a live input is read as a pipe. A plain file is, since /dev/stdin may be one."""
    with contextlib.suppress(OSError):
        return "://" not in address and (is_pipe(address) or Path(address).is_file())
    return False


def name_of(path: Path | str) -> str:
    return "standard input" if str(path) == STDIN else str(path)


def open_pipe(path: Path | str) -> FileIO:
    """Each read gives what has come. A FIFO opens only once it has a writer."""
    pipe = _take_stdin() if str(path) == STDIN else FileIO(path)
    if sys.platform == "linux":
        import fcntl

        os.set_blocking(pipe.fileno(), True)
        with contextlib.suppress(OSError):  # standard input may be a file
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
    return pipe


def _take_stdin() -> FileIO:
    if sys.stdin is None or sys.stdin.closed:
        raise SettingsError("standard input can be read only once; use a FIFO for a second pipe")
    if sys.stdin.isatty():
        raise SettingsError("- is standard input, which is a terminal here: pipe samples into it")
    with sys.stdin:
        return FileIO(os.dup(sys.stdin.fileno()))


class _MoreNeededError(Exception):
    """The header goes on past the bytes that have come."""


class PipeParser:
    """Bytes in, chunks out. How the bytes are cut up changes no sample.

    Attributes:
        header: None until the first bytes have shown what they are.
    """

    def __init__(self, name: str, layout: FileLayout) -> None:
        self._name, self._layout = name, layout
        self.header: Header | None = None
        self._held = bytearray()
        self._to_skip = layout.skip_bytes or 0
        self._to_stated_end: int | None = None
        self._index, self._past_the_samples = 0, False

    def push(self, data: Bytes) -> list[Chunk]:
        skipped = min(self._to_skip, len(data))
        self._to_skip -= skipped
        if not self._past_the_samples:
            self._held += memoryview(data)[skipped:]
        return self._take(ended=False) if self.header or len(self._held) >= _PROBE_BYTES else []

    def pause(self) -> list[Chunk]:
        """The pipe is quiet: make do with a short start."""
        return self._take(ended=False) if len(self._held) >= START_BYTES else []

    def finish(self) -> list[Chunk]:
        if not self.header and not self._held:
            raise InputError(f"{self._name} ended with no samples; did its writer fail?")
        chunks = self._take(ended=True)
        if self._held:
            log.warning(
                "%s ends inside a sample time: ignoring its last %d bytes",
                self._name,
                len(self._held),
            )
            self._held.clear()
        return chunks

    def _take(self, *, ended: bool) -> list[Chunk]:
        try:
            header = self.header = self.header or self._take_header(ended)
        except _MoreNeededError:
            return []
        held, end = self._held, self._to_stated_end
        if end is not None and (ended or len(held) >= end + wav.CHUNK_HEADER_BYTES):
            if wav.samples_end_before(bytes(held[end : end + wav.CHUNK_HEADER_BYTES])):
                self._past_the_samples = True
                del held[end:]
            end = None
        times = (len(held) if end is None else min(len(held), end)) // header.time_bytes
        size = times * header.time_bytes
        self._to_stated_end = None if end is None else end - size
        if not times:
            return []
        chunk = Chunk(self._index, header.stored.decode(held[:size]).reshape(times, -1))
        del held[:size]
        self._index = chunk.end
        return [chunk]

    def _take_header(self, ended: bool) -> Header:
        def read(at: int, size: int) -> bytes:
            if at + size > MAX_HEADER_BYTES:
                raise InputError(
                    f"{name} has a header past the limit of {MAX_HEADER_BYTES >> 20} MiB on a pipe"
                )
            if at + size > len(self._held) and not ended:
                raise _MoreNeededError
            return bytes(self._held[at : at + size])

        name, layout, start = self._name, self._layout, bytes(self._held[:_PROBE_BYTES])
        if layout.skip_bytes is None:
            if header := raw.read_header(name, start, read):
                check_antennas(header.antennas)
                layout.check(name, header.antennas, header.datatype)
                self._to_stated_end = header.size
                del self._held[: header.start_byte]
                return header
            if kind := _other_format(start):
                raise InputError(
                    f"{name} is {kind}, but a pipe must bring raw samples, WAV or .sdriq: "
                    "name a file, or pass over a header with --skip-bytes"
                )
        datatype = raw.choose_datatype(name, layout.datatype, start[: len(start) // 16 * 16])
        antennas = raw.choose_antennas(name, layout, datatype)
        check_antennas(antennas)
        if antennas > 1 and raw.is_planar(name, layout):
            raise SettingsError("on a pipe, the antennas must be interleaved: leave out `axes`")
        return Header(antennas, datatype, 0)


class PipeDecoder:
    """The parser behind a live input. What it refuses is raised, since nothing sound can follow.

    What the samples are is known only once a chunk has come out.
    """

    def __init__(self, name: str, layout: FileLayout) -> None:
        self.topics: list[bytes] = []
        self._parser, self._stated_rate = PipeParser(name, layout), layout.framing.sample_rate

    @property
    def _header(self) -> Header:
        assert self._parser.header
        return self._parser.header

    @property
    def antennas(self) -> int:
        return self._header.antennas

    @property
    def datatype(self) -> Datatype:
        return self._header.datatype

    @property
    def sample_rate(self) -> float | None:
        return self._stated_rate or self._header.sample_rate

    def bytes_per_s(self) -> float | None:
        rate = self.sample_rate if self._parser.header else None
        return rate and rate * self._header.time_bytes

    def decode(self, messages: Sequence[Message], reject: Reject) -> list[AnyChunk]:
        """A message of no parts is the end."""
        chunks: list[AnyChunk] = []
        for message in messages:
            chunks += self._parser.push(message[0]) if message else self._parser.finish()
        return chunks

    def flush(self, *, disconnected: bool) -> list[AnyChunk]:
        return [*self._parser.pause()]


def _other_format(start: bytes) -> str | None:
    if start.startswith((b"\x93NUMPY", b"MATLAB")):
        return "a .npy or .mat file"
    if start.startswith(kraken.SYNC):
        return "KrakenSDR's blocks"
    if file_meta.starts_with_header(start):
        return "a File Meta Sink's"
    return foreign_format(start[:START_BYTES])


def pipe_source(name: str, pipe: FileIO, layout: FileLayout) -> Source:
    """Reads as far as the first samples. Its `chunks` can be called once."""
    parser = PipeParser(name, layout)

    def read() -> Iterator[Chunk]:
        with pipe:
            while data := pipe.read(PIPE_BYTES):
                yield from parser.push(data)
        yield from parser.finish()

    rest = read()
    first = next(rest, None)
    if not first or not (header := parser.header):
        raise InputError(f"{name} ended with no samples; did its writer fail?")
    unread = [itertools.chain([first], rest)]

    def chunks(max_times: int) -> Iterator[Chunk]:
        if not unread:
            raise InputError(f"{name} is a pipe, which can be read only once; save it to a file")
        for chunk in unread.pop():
            for at in range(0, chunk.times, max_times):
                yield Chunk(chunk.index + at, chunk.samples[at : at + max_times])

    return Source(
        chunks=chunks,
        antennas=header.antennas,
        times=None,
        datatype=header.datatype,
        sample_rate=header.sample_rate,
    )
