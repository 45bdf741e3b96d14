"""Writes a stream of frames as SigMF that is valid at every moment."""

import json
import logging
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from rx_aue.errors import RxAueError
from rx_aue.formats.recordings.sigmf_files import DATA, META
from rx_aue.formats.recordings.sigmf_reader import (
    EXTENSION,
    FIRST_SEQ_KEY,
    NOISE_KEY,
    PILOT_LENGTH_KEY,
    STREAM_KEY,
)
from rx_aue.formats.text import replace_file
from rx_aue.frontend.batch import Batch

log = logging.getLogger(__name__)

MAX_CAPTURES = 10_000
"""The metadata is rewritten at each gap, so a recording with more goes on in a new part."""
_MAX_SPAN_FRAMES = 2**61  # SigMF's indices are signed 64-bit


class SigmfWriter:
    """M interleaved channels, two sample times a frame, and a new capture after each gap.

    A restart, or another M or datatype, starts a new part: STEM-2, STEM-3 and so on. Metadata
    reaches the disk before the samples that it describes, so a kill cannot hide a gap.
    """

    def __init__(self, path: Path, *, overwrite: bool = False) -> None:
        self._stem = str(path).removesuffix(META).removesuffix(DATA)
        self.parts: list[Path] = []
        self._overwrite = overwrite
        if not overwrite and self._taken(self._stem):
            raise RxAueError(f"{self._stem}{META} exists; choose another name, or use --overwrite")
        if not Path(self._stem).parent.is_dir():
            raise RxAueError(f"the directory {Path(self._stem).parent} does not exist")
        self._metadata: dict[str, Any] = {}
        self._metadata_changed = False
        self._pending: list[bytes] = []
        self._layout: object = None
        self._noise_var: float | None = None
        self._first_seq = self._next_seq = self._frames = self._part_number = 0

    @staticmethod
    def _taken(stem: str) -> bool:
        return any(Path(stem + suffix).exists() for suffix in (META, DATA))

    def add(self, batch: Batch) -> None:
        """Queue frames for the next `flush`."""
        layout = batch.frames.shape[2:], batch.datatype
        if (
            layout != self._layout
            or not self._next_seq <= batch.seq < self._first_seq + _MAX_SPAN_FRAMES
            or len(self._metadata["captures"]) >= MAX_CAPTURES
        ):
            self._start_part(batch)
            self._layout = layout
        if not self._frames or batch.seq != self._next_seq or batch.noise_var != self._noise_var:
            self._start_capture(batch)
        self._pending.append(batch.datatype.encode(batch.frames))
        self._frames += len(batch.frames)
        self._next_seq = batch.seq + len(batch.frames)

    def flush(self) -> None:
        if self._metadata_changed:
            replace_file(self.parts[-1], json.dumps(self._metadata, indent=2) + "\n")
            self._metadata_changed = False
        if self._pending:
            pending, self._pending = self._pending, []
            with self.parts[-1].with_suffix(DATA).open("ab") as file:
                file.writelines(pending)

    def _start_part(self, batch: Batch) -> None:
        self.flush()
        while True:
            self._part_number += 1
            stem = self._stem if self._part_number == 1 else f"{self._stem}-{self._part_number}"
            if self._overwrite or not self._taken(stem):
                break
        if self.parts:
            log.warning("the stream restarted or changed; recording goes on in %s%s", stem, META)
        self.parts.append(Path(stem + META))
        Path(stem + DATA).write_bytes(b"")
        self._first_seq, self._frames = batch.seq, 0
        self._metadata = {
            "global": {
                "core:version": "1.2.0",
                "core:datatype": batch.datatype.name,
                "core:num_channels": batch.frames.shape[3],
                "core:recorder": "rx-aue",
                "core:description": "Pilot frames: two samples a frame, one channel an antenna",
                "core:extensions": [EXTENSION],
                STREAM_KEY: batch.stream,
                FIRST_SEQ_KEY: batch.seq,
            },
            "captures": [],
            "annotations": [],
        }
        if (length := batch.frames.shape[2]) > 1:
            extensions = [EXTENSION | {"version": "1.1.0"}]
            self._metadata["global"] |= {"core:extensions": extensions, PILOT_LENGTH_KEY: length}

    def _start_capture(self, batch: Batch) -> None:
        times = 2 * batch.frames.shape[2]
        capture: dict[str, Any] = {
            "core:sample_start": times * self._frames,
            "core:global_index": times * (batch.seq - self._first_seq),
        }
        if batch.time_ns is not None:
            seconds, nanoseconds = divmod(batch.time_ns, 10**9)
            moment = datetime.fromtimestamp(seconds, UTC)
            capture["core:datetime"] = f"{moment:%Y-%m-%dT%H:%M:%S}.{nanoseconds:09d}Z"
        if batch.noise_var is not None:
            capture[NOISE_KEY] = batch.noise_var
        self._metadata["captures"].append(capture)
        self._noise_var, self._metadata_changed = batch.noise_var, True
