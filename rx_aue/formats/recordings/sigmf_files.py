"""Finds the files of a SigMF recording, collection or archive."""

import contextlib
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Protocol

from rx_aue.errors import InputError, brief
from rx_aue.formats.text import parse_json_object

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError)


class Folder(Protocol):
    """A directory or an archive. Archives are read in place, never unpacked."""

    def size(self, name: str) -> int: ...

    def open(self, name: str) -> contextlib.AbstractContextManager[IO[bytes]]: ...


class _Directory:
    def size(self, name: str) -> int:
        return Path(name).stat().st_size

    def open(self, name: str) -> IO[bytes]:
        return Path(name).open("rb")


class _Archive:
    def __init__(self, path: Path) -> None:
        self._path, self._is_zip = path, path.suffix == ".zip"
        self._members: dict[str, tarfile.TarInfo] = {}
        with self._damage_explained():
            if self._is_zip:
                with zipfile.ZipFile(path) as zipped:
                    self.sizes = {entry.filename: entry.file_size for entry in zipped.infolist()}
            else:
                with tarfile.open(path) as tar:
                    self._members = {str(PurePosixPath(m.name)): m for m in tar if m.isfile()}
                self.sizes = {name: member.size for name, member in self._members.items()}

    @contextlib.contextmanager
    def _damage_explained(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE:
            raise InputError(f"{self._path} is truncated, or is not a SigMF archive") from None

    def size(self, name: str) -> int:
        if name not in self.sizes:
            raise InputError(f"{self._path} lacks {brief(name)}")
        return self.sizes[name]

    @contextlib.contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        self.size(name)
        with self._damage_explained():
            if self._is_zip:
                with zipfile.ZipFile(self._path) as zipped, zipped.open(name) as file:
                    yield file
            else:
                with tarfile.open(self._path) as tar:
                    member = tar.extractfile(self._members[name])
                    assert member is not None  # only regular files are listed
                    yield member


def find_sigmf(path: Path) -> Path | None:
    """The file to open for a path that names any SigMF file, or their stem."""
    if path.name.endswith((META, COLLECTION, *ARCHIVES)):
        return path
    if path.name.endswith(DATA):
        return path.with_suffix(META)
    if not path.is_file():
        for suffix in (COLLECTION, META, *ARCHIVES):
            if (named := Path(f"{str(path).removesuffix('.')}{suffix}")).is_file():
                return named
    return None


def locate_recordings(path: Path) -> tuple[Folder, list[str]]:
    """The metadata files to read side by side, in the order of their antennas."""
    folder: Folder = _Directory()
    entry = path.as_posix()
    if path.name.endswith(ARCHIVES):
        folder = archive = _Archive(path)
        # macOS adds a hidden twin of each file to the archives that it makes.
        names = [name for name in archive.sizes if not PurePosixPath(name).name.startswith("._")]
        found = [n for n in names if n.endswith(COLLECTION)] or [
            n for n in names if n.endswith(META)
        ]
        if len(found) != 1:
            raise InputError(
                f"{path} holds {len(found)} recordings, and no one collection to say how they "
                "belong together; unpack it, and name the files with --per-antenna"
            )
        entry = found[0]
    if entry.endswith(META):
        return folder, [entry]

    with folder.open(entry) as file:
        document = parse_json_object(file.read(), entry)
    try:
        streams = document["collection"]["core:streams"]
        stems = [str(s["name"] if isinstance(s, dict) else s[0]) for s in streams]
    except (KeyError, TypeError, IndexError):
        stems = []
    if not stems:
        raise InputError(f"{entry} lists no recordings under core:streams")
    metas = []
    for stem in (stem.removesuffix(META) for stem in stems):
        beside = PurePosixPath(entry).parent / f"{stem}{META}"
        # In an archive, each recording may have a directory of its own.
        nested = str(beside.parent / stem / beside.name)
        metas.append(nested if nested in getattr(folder, "sizes", ()) else str(beside))
    return folder, metas
