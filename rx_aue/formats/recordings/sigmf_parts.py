"""The files of a recording that is being made, which are valid SigMF after every flush."""

import json
import logging
from pathlib import Path
from typing import Any

from rx_aue.errors import RxAueError
from rx_aue.formats.recordings import sigmf_extension as extension
from rx_aue.formats.recordings.sigmf_files import DATA, META, stem_of
from rx_aue.formats.text import replace_file

log = logging.getLogger(__name__)

MAX_PART_METADATA_BYTES = 32 * 2**20
"""Readers hold the metadata in memory, so a recording with more goes on in a new part."""
_REWRITE_BELOW_BYTES = 2**16
_BETWEEN, _END = '\n  ],\n  "annotations": [', "\n  ]\n}\n"


class _List:
    """A JSON list that grows, and where in the file its saved entries end."""

    def __init__(self) -> None:
        self.text, self.saved, self.end_byte = bytearray(), 0, 0

    def add(self, entry: dict[str, Any]) -> None:
        self.text += f"{',' if self.text else ''}\n    {json.dumps(entry)}".encode()

    def take_unsaved(self) -> bytearray:
        unsaved, self.saved = self.text[self.saved :], len(self.text)
        self.end_byte += len(unsaved)
        return unsaved


class _Metadata:
    """Small metadata is replaced whole. Past that, new entries go into room left for them."""

    def __init__(self, path: Path, info: dict[str, Any]) -> None:
        self._path, self.info, self.keys = path, info, set[str]()
        self.captures, self.annotations = _List(), _List()
        self._saved_head, self._room_end = "", 0

    @property
    def size(self) -> int:
        return len(self.captures.text) + len(self.annotations.text)

    def save(self) -> None:
        captures, annotations = self.captures, self.annotations
        declared = {"core:extensions": [extension.declaration(self.keys | set(self.info))]}
        head = json.dumps({"global": self.info | declared}, indent=2)[:-2] + ',\n  "captures": ['
        if head == self._saved_head and self.size == captures.saved + annotations.saved:
            return
        small = self.size < _REWRITE_BELOW_BYTES
        if small or head != self._saved_head or len(head) + len(captures.text) > self._room_end:
            first = head + captures.text.decode()
            roomy = first + " " * (0 if small else self.size // 2)
            whole = roomy + _BETWEEN + annotations.text.decode()
            replace_file(self._path, whole + _END)
            self._saved_head, self._room_end = head, len(roomy)
            captures.saved, captures.end_byte = len(captures.text), len(first)
            annotations.saved, annotations.end_byte = len(annotations.text), len(whole)
            return
        with self._path.open("r+b") as file:
            for entries, end in ((captures, ""), (annotations, _END)):
                file.seek(entries.end_byte)
                file.write(entries.take_unsaved() + end.encode())


class SigmfParts:
    """STEM, STEM-2, STEM-3 and so on.

    Metadata reaches the disk before the samples that it describes, so a kill cannot hide a gap.
    """

    def __init__(self, path: Path, *, overwrite: bool = False) -> None:
        self._stem, self._overwrite = stem_of(str(path)), overwrite
        if not overwrite and _taken(self._stem):
            raise RxAueError(f"{self._stem}{META} exists; choose another name, or use --overwrite")
        if not Path(self._stem).parent.is_dir():
            raise RxAueError(f"the directory {Path(self._stem).parent} does not exist")
        self.paths: list[Path] = []
        self._metadata = _Metadata(path, {})
        self._pending: list[bytes] = []
        self._number = 0

    @property
    def is_full(self) -> bool:
        return self._metadata.size >= MAX_PART_METADATA_BYTES

    def start_part(self, info: dict[str, Any]) -> None:
        self.flush()
        while True:
            self._number += 1
            stem = self._stem if self._number == 1 else f"{self._stem}-{self._number}"
            if self._overwrite or not _taken(stem):
                break
        if self.paths:
            cause = "the metadata is full" if self.is_full else "the stream restarted or changed"
            log.warning("%s; recording goes on in %s%s", cause, stem, META)
        self.paths.append(Path(stem + META))
        Path(stem + DATA).write_bytes(b"")
        info = {"core:version": "1.2.0", "core:recorder": "rx-aue", **info}
        self._metadata = _Metadata(self.paths[-1], info)

    def describe(self, key: str, value: object) -> None:
        """Add a global key, unless the part has it."""
        self._metadata.info.setdefault(key, value)

    def add_capture(self, capture: dict[str, Any]) -> None:
        self._metadata.keys.update(capture)
        self._metadata.captures.add(capture)

    def add_annotation(self, annotation: dict[str, Any]) -> None:
        self._metadata.annotations.add(annotation)

    def add_samples(self, data: bytes) -> None:
        self._pending.append(data)

    def flush(self) -> None:
        if self._pending:
            self._metadata.save()
            pending, self._pending = self._pending, []
            with self.paths[-1].with_suffix(DATA).open("ab") as file:
                file.writelines(pending)


def _taken(stem: str) -> bool:
    return any(Path(stem + suffix).exists() for suffix in (META, DATA))
