"""Opens a recording in any format, and reads it as chunks of samples."""

import contextlib
import dataclasses
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from rx_aue.errors import InputError, SettingsError
from rx_aue.estimation.sums import check_antennas
from rx_aue.formats.recordings import file_meta, kraken, sdriq
from rx_aue.formats.recordings.joining import shifted, side_by_side
from rx_aue.formats.recordings.matlab import open_mat
from rx_aue.formats.recordings.npy import open_npy
from rx_aue.formats.recordings.pipe import is_pipe, name_of, open_pipe, pipe_source
from rx_aue.formats.recordings.raw import open_behind_header, open_raw
from rx_aue.formats.recordings.recognising import START_BYTES, foreign_format
from rx_aue.formats.recordings.sigmf_files import find_sigmf
from rx_aue.formats.recordings.sigmf_reader import open_sigmf
from rx_aue.formats.recordings.source import FileLayout, Source
from rx_aue.frontend.chunks import Chunk

log = logging.getLogger(__name__)

_CHUNK_SAMPLES, _CHUNK_TIMES = 2**18, 2**15
_NOT_SAMPLES = (".npz", ".csv", ".json", ".txt", ".h5", ".hdf5", ".gz")


class Recording:
    """One file or pipe, one for each antenna, or KrakenSDR's one for each block."""

    def __init__(self, paths: Sequence[Path], layout: FileLayout) -> None:
        self.name = name_of(paths[0])
        if len(paths) == 1 and paths[0].is_dir() and not find_sigmf(paths[0]):
            paths = sorted(paths[0].glob(f"*{kraken.SUFFIX}")) or paths
        paths = distinct_recordings(paths)
        if len(paths) > 1 and _follow_in_time(paths, layout):
            self.source = kraken.open_kraken(paths)
        else:
            self.source = side_by_side(_open_each(paths, layout), layout)
        check_antennas(self.source.antennas)
        layout.check(self.name, self.source.antennas, self.source.datatype)

    def chunks(self) -> Iterator[Chunk]:
        """Read from the start, with sample times counted from the source's origin."""
        source, origin, end = self.source, self.source.origin, 0
        for chunk in source.chunks(max(2, min(_CHUNK_TIMES, _CHUNK_SAMPLES // source.antennas))):
            if chunk.index < origin + end:
                log.warning("the sample index in %s goes back: the stream restarts", self.name)
                origin = min(origin, chunk.index)
            end = chunk.end - origin
            yield shifted(chunk, -origin)


def distinct_recordings(paths: Sequence[Path]) -> list[Path]:
    """Without the second file of a pair, as a wildcard gives it."""
    first_names: dict[Path, Path] = {}
    for path in paths:
        detached = path.suffix.lower() == file_meta.DETACHED
        first_names.setdefault(path.with_suffix("") if detached else find_sigmf(path) or path, path)
    firsts = set(first_names.values())
    return [path for path in paths if path in firsts]


def _follow_in_time(paths: Sequence[Path], layout: FileLayout) -> bool:
    if layout.per_antenna or not kraken.are_krakens(paths):
        return False
    return layout.per_antenna is False or not all(map(kraken.holds_many_blocks, paths))


def _open_each(paths: Sequence[Path], layout: FileLayout) -> list[Source]:
    if len(paths) > 1:
        if layout.per_antenna is False:
            raise SettingsError(
                "give `per_antenna` if these files are one recording's antennas. If they are "
                "separate recordings, name one, or give estimate an `output_dir`"
            )
        layout = dataclasses.replace(layout, antennas=None, one_of_many=True)
        if any(is_pipe(path) and paths.count(path) > 1 for path in paths):
            raise SettingsError("a pipe can be read only once, so each antenna needs its own")
    with contextlib.ExitStack() as on_error:
        # One writer may feed several pipes, and then opens them all before it writes to any.
        pipes = [on_error.enter_context(open_pipe(p)) if is_pipe(p) else None for p in paths]
        sources = [
            pipe_source(name_of(path), pipe, layout) if pipe else _open(path, layout)
            for path, pipe in zip(paths, pipes, strict=True)
        ]
        on_error.pop_all()
    return sources


def _open(path: Path, layout: FileLayout) -> Source:
    if source := _open_described(path, layout):
        if layout.skip_bytes:
            log.warning("%s says where its samples start, so --skip-bytes does not apply", path)
        return source
    if layout.skip_bytes is None:
        if source := open_behind_header(path):
            return source
        if path.suffix.lower() == sdriq.SUFFIX:
            raise InputError(
                f"{path} lacks SDRangel's header, or its CRC is wrong. If only the header is "
                "damaged, give --skip-bytes 32 --antennas 1, and --datatype ci16_le or ci32_le"
            )
        if path.suffix.lower() == ".wav":
            raise InputError(f"{path} lacks a WAV header; for raw samples give --skip-bytes 0")
        remedy = (
            "use SigMF, WAV, .npy, .mat or raw samples, or pass over a header with --skip-bytes"
        )
        if kind := foreign_format(_start_of(path)):
            raise InputError(f"{path} is {kind}: {remedy}")
        if (suffix := path.suffix.lower()) in _NOT_SAMPLES:
            raise InputError(f"cannot read a {suffix} file: {remedy}")
    return open_raw(path, layout)


def _open_described(path: Path, layout: FileLayout) -> Source | None:
    if sigmf_path := find_sigmf(path):
        return open_sigmf(sigmf_path, layout)
    if not path.is_file():
        raise InputError(f"{path} is a directory" if path.is_dir() else f"{path} does not exist")
    # The content decides too, since a header read as raw samples would give plausible counts.
    start, suffix = _start_of(path), path.suffix.lower()
    if suffix == ".npy" or start.startswith(b"\x93NUMPY"):
        return open_npy(path, layout)
    if suffix == ".mat" or start.startswith(b"MATLAB"):
        return open_mat(path, layout)
    if start.startswith(kraken.SYNC):
        return kraken.open_kraken([path])
    if suffix == kraken.SUFFIX and layout.skip_bytes is None:
        raise InputError(f"{path} lacks KrakenSDR's sync word; for raw samples give --skip-bytes 0")
    if file_meta.starts_with_header(start):
        data = path.with_suffix("") if suffix == file_meta.DETACHED else path
        return file_meta.open_file_meta(data, path, layout)
    detached = path.with_name(path.name + file_meta.DETACHED)
    if detached.is_file() and file_meta.starts_with_header(_start_of(detached)):
        return file_meta.open_file_meta(path, detached, layout)
    return None


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(START_BYTES)
