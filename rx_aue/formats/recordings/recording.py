"""Opens a recording in any format, and reads it as chunks of samples."""

import dataclasses
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from rx_aue.errors import InputError, check_integer
from rx_aue.estimation.sums import check_antennas
from rx_aue.formats.recordings import file_meta, kraken
from rx_aue.formats.recordings.joining import shifted, side_by_side
from rx_aue.formats.recordings.matlab import open_mat
from rx_aue.formats.recordings.npy import open_npy
from rx_aue.formats.recordings.raw import open_raw
from rx_aue.formats.recordings.recognising import START_BYTES, foreign_format
from rx_aue.formats.recordings.sigmf_files import find_sigmf
from rx_aue.formats.recordings.sigmf_reader import open_sigmf
from rx_aue.formats.recordings.source import FileLayout, Source
from rx_aue.frontend.chunks import Chunk

log = logging.getLogger(__name__)

_CHUNK_SAMPLES, _CHUNK_TIMES = 2**18, 2**15
_NOT_SAMPLES = (".npz", ".wav", ".csv", ".json", ".txt", ".h5", ".hdf5", ".gz")


class Recording:
    """One file, or one file for each antenna."""

    def __init__(self, paths: Sequence[Path], layout: FileLayout) -> None:
        self.name = str(paths[0])
        if layout.antennas is not None:
            check_integer("antennas", layout.antennas, 1)
        if layout.skip_bytes is not None:
            check_integer("skip_bytes", layout.skip_bytes, 0)
        paths, each = distinct_recordings(paths), layout
        if len(paths) > 1:
            each = dataclasses.replace(layout, antennas=None, one_of_many=True)
        self.source = source = side_by_side([_open(path, each) for path in paths], layout)
        check_antennas(source.antennas)
        if layout.antennas not in (None, source.antennas):
            raise InputError(
                f"{self.name} has {source.antennas} antennas, but --antennas is {layout.antennas}"
            )
        stated = layout.datatype or source.datatype
        if stated.part.newbyteorder("<") != source.datatype.part.newbyteorder("<"):
            raise InputError(f"{self.name} is {source.datatype.name}; leave out --datatype")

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
    return [path for path in paths if path in first_names.values()]


def _open(path: Path, layout: FileLayout) -> Source:
    if source := _open_described(path, layout):
        if layout.skip_bytes:
            log.warning("%s says where its samples start, so --skip-bytes does not apply", path)
        return source
    if layout.skip_bytes is None:
        remedy = "use SigMF, .npy, .mat or raw samples, or pass over a header with --skip-bytes"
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
        return kraken.open_kraken(path)
    if suffix == ".iqf" and layout.skip_bytes is None:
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
