"""Opens a recording in any format, and reads it as chunks of samples."""

import dataclasses
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from rx_aue.datatypes import CF32
from rx_aue.errors import InputError, SettingsError, check_integer
from rx_aue.estimation.sums import check_antennas
from rx_aue.formats.recordings.matlab import open_mat
from rx_aue.formats.recordings.npy import open_npy
from rx_aue.formats.recordings.raw import open_raw
from rx_aue.formats.recordings.sigmf_files import find_sigmf
from rx_aue.formats.recordings.sigmf_reader import open_sigmf
from rx_aue.formats.recordings.source import FileLayout, Source, side_by_side
from rx_aue.frontend.chunks import Chunk

log = logging.getLogger(__name__)

_CHUNK_SAMPLES, _CHUNK_TIMES = 2**18, 2**15


class Recording:
    """One file, or one file for each antenna."""

    def __init__(self, paths: Sequence[Path], layout: FileLayout) -> None:
        self.name = str(paths[0])
        if layout.antennas is not None:
            check_integer("antennas", layout.antennas, 1)
        each = layout if len(paths) == 1 else dataclasses.replace(layout, antennas=1)
        self.source = source = side_by_side([_open(path, each) for path in paths])
        check_antennas(source.antennas)
        if layout.antennas not in (None, source.antennas):
            raise InputError(
                f"{self.name} has {source.antennas} antennas, but --antennas is {layout.antennas}"
            )
        if layout.datatype not in (None, source.datatype):
            raise InputError(f"{self.name} is {source.datatype.name}; leave out --datatype")

    def chunks(self) -> Iterator[Chunk]:
        """Read from the start, with sample times counted from the first."""
        source, origin, end = self.source, self.source.origin, 0
        for chunk in source.chunks(max(2, min(_CHUNK_TIMES, _CHUNK_SAMPLES // source.antennas))):
            if chunk.index < origin + end:
                log.warning("the sample index in %s goes back: the stream restarts", self.name)
                origin = min(origin, chunk.index)
            chunk.index -= origin
            chunk.tags = [tag._replace(at=tag.at - origin) for tag in chunk.tags]
            end = chunk.end
            yield chunk


def _open(path: Path, layout: FileLayout) -> Source:
    if sigmf_path := find_sigmf(path):
        return open_sigmf(sigmf_path, layout)
    if not path.is_file():
        raise InputError(f"{path} is a directory" if path.is_dir() else f"{path} does not exist")
    with path.open("rb") as file:
        start = file.read(6)
    # The content decides too, since a header read as raw samples would give plausible counts.
    suffix = path.suffix.lower()
    if suffix == ".npy" or start == b"\x93NUMPY":
        return open_npy(path, layout)
    if suffix == ".mat" or start == b"MATLAB":
        return open_mat(path, layout)
    if suffix in (".npz", ".wav", ".csv", ".json", ".txt", ".h5", ".hdf5", ".zip", ".gz"):
        raise InputError(f"cannot read a {suffix} file: use SigMF, .npy, .mat or raw samples")
    if layout.antennas is None:
        raise SettingsError(
            f"{path} is not SigMF, .npy or .mat. To read it as raw samples, give `antennas`, "
            "and `datatype` unless it is cf32_le"
        )
    return open_raw(path, layout.antennas, layout.datatype or CF32)
