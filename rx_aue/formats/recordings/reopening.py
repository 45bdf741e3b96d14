"""Files that hold no descriptor between reads. macOS allows 256, and an array may have more."""

import io
import os
from pathlib import Path
from typing import IO, Any


class _Reopening(io.RawIOBase):
    def __init__(self, path: Path) -> None:
        self._path, self._position = path.absolute(), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence != os.SEEK_SET:
            offset += self._position if whence == os.SEEK_CUR else self._path.stat().st_size
        self._position = offset
        return offset

    def readinto(self, buffer: Any) -> int:
        with self._path.open("rb", buffering=0) as file:
            file.seek(self._position)
            size = file.readinto(buffer)
        self._position += size
        return size


def open_sparingly(path: Path) -> IO[bytes]:
    """For reading, as `path.open("rb")`."""
    return io.BufferedReader(_Reopening(path))
