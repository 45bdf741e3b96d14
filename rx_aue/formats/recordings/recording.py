"""Opens a recording in any format, and reads it as batches of frames."""

import dataclasses
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.datatypes import CF32
from rx_aue.errors import InputError, SettingsError, check_integer
from rx_aue.estimation.sums import check_antennas
from rx_aue.formats.recordings.matlab import open_mat
from rx_aue.formats.recordings.npy import open_npy
from rx_aue.formats.recordings.raw import open_raw
from rx_aue.formats.recordings.sigmf_files import find_sigmf
from rx_aue.formats.recordings.sigmf_reader import open_sigmf
from rx_aue.formats.recordings.source import FileLayout, Source, side_by_side
from rx_aue.frontend.batch import DEFAULT_STREAM, Batch
from rx_aue.frontend.framing import Framer, Framing

log = logging.getLogger(__name__)

_CHUNK_SAMPLES, _CHUNK_TIMES = 2**18, 2**14


class Recording:
    """One file, or one file for each antenna."""

    def __init__(self, paths: Sequence[Path], layout: FileLayout, framing: Framing) -> None:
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
        if source.first_seq is not None and framing.searches:
            raise SettingsError(
                f"{self.name} holds ready-made frames, so `period`, `offset` and `pilot_tag` "
                "do not apply"
            )
        self.framing = framing
        if framing.sample_rate is None and source.sample_rate:
            self.framing = dataclasses.replace(framing, sample_rate=source.sample_rate)

    def batches(self, progress: Callable[[int], None] = lambda times: None) -> Iterator[Batch]:
        """Read from the start. `progress` gets each step's share of `source.times`."""
        source, origin, found, end = self.source, self.source.origin, False, 0
        framing = self.framing if source.first_seq is None else Framing()
        framer = Framer(
            framing, source.stream or DEFAULT_STREAM, source.datatype, source.first_seq or 0
        )
        for chunk in source.chunks(max(2, min(_CHUNK_TIMES, _CHUNK_SAMPLES // source.antennas))):
            if chunk.index < origin + end:
                log.warning("the sample index in %s goes back: the stream restarts", self.name)
                origin = min(origin, chunk.index)
            chunk.index -= origin
            chunk.tags = [tag._replace(at=tag.at - origin) for tag in chunk.tags]
            for batch in framer.push(chunk):
                found = True
                yield batch
            end = chunk.end
            progress(len(chunk.samples))
        if not found:
            where = f" at a tag or label {framing.pilot_tag!r}" if framing.pilot_tag else ""
            raise InputError(f"{self.name} holds no whole frame{where}")
        if not framing.searches and end % 2:
            log.warning("%s is truncated: it ends half way through a frame", self.name)

    def load(self, max_samples: int) -> Samples:
        """The frames as one array, or the first of them if the file is longer than that."""
        limit = max_samples // (2 * self.source.antennas)
        pieces, count = [], 0
        for batch in self.batches():
            pieces.append(batch.frames)
            count += len(batch.frames)
            if count > limit:
                log.info("using the first %d frames of %s", limit, self.name)
                break
        return np.concatenate(pieces)[:limit]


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
