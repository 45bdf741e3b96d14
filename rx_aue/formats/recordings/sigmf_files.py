"""Finds the files of a SigMF recording, collection or archive."""

import contextlib
import gzip
import logging
import lzma
import posixpath
import tarfile
import unicodedata
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, Protocol

from rx_aue.errors import InputError, brief
from rx_aue.formats.recordings.reopening import open_sparingly
from rx_aue.formats.text import decode_text, parse_json_object
from rx_aue.limits import MAX_ANTENNAS

log = logging.getLogger(__name__)

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
MAX_METADATA_BYTES = 256 * 2**20
MAX_METADATA_ENTRIES, MAX_METADATA_VALUES = 1_500_000, 8_000_000
"""These keep the parsed whole within 1 GiB, and admit the densest part that `record` writes."""
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_PLAIN_ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.xz", ".tar.bz2")
_DAMAGE = (
    *(tarfile.TarError, zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError),
    *(EOFError, UnicodeError, RuntimeError),  # the last for a password, or an unknown method
)


class Folder(Protocol):
    """A directory or an archive. Archives are read in place, never unpacked."""

    def find(self, name: str) -> str | None:
        """The file's true name, if it is there in any mix of capitals."""

    def size(self, name: str) -> int: ...

    def open(self, name: str) -> contextlib.AbstractContextManager[IO[bytes]]: ...


class _Directory:
    def find(self, name: str) -> str | None:
        path = Path(name)
        with contextlib.suppress(OSError, ValueError):
            if path.is_file():
                return name
            return _only(p.as_posix() for p in path.parent.iterdir() if _alike(p.name, path.name))
        return None

    def size(self, name: str) -> int:
        return Path(name).stat().st_size

    def open(self, name: str) -> IO[bytes]:
        return open_sparingly(Path(name))


class _Archive:
    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            is_zip = file.read(4) == b"PK\3\4"
        members: list[tuple[str, int, zipfile.ZipInfo | tarfile.TarInfo]]
        with self._damage_explained():
            if is_zip:
                with zipfile.ZipFile(path) as zipped:
                    members = [(m.filename, m.file_size, m) for m in zipped.infolist()]
            else:
                with tarfile.open(path) as tar:
                    members = [(m.name, m.size, m) for m in tar if m.isfile()]
        self._members = {_tidy(name): (size, member) for name, size, member in members}
        # macOS adds a hidden twin of each file to the archives that it makes.
        self.names = [n for n in self._members if not PurePosixPath(n).name.startswith("._")]

    @contextlib.contextmanager
    def _damage_explained(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE:
            raise InputError(f"{self._path} is truncated, or is not a SigMF archive") from None

    def find(self, name: str) -> str | None:
        """Or in another directory, since tools differ in where they put a collection's files."""
        if (name := _tidy(name)) in self._members:
            return name
        last = PurePosixPath(name).name
        return _only(n for n in self.names if _alike(n, name)) or _only(
            n for n in self.names if _alike(PurePosixPath(n).name, last)
        )

    def size(self, name: str) -> int:
        return self._members[name][0]

    @contextlib.contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        member = self._members[name][1]
        with self._damage_explained(), open_sparingly(self._path) as archive:
            if isinstance(member, zipfile.ZipInfo):
                with zipfile.ZipFile(archive) as zipped, zipped.open(member) as file:
                    yield file
            else:
                with tarfile.open(fileobj=archive) as tar:
                    extracted = tar.extractfile(member)
                    assert extracted is not None  # only regular files are listed
                    yield extracted


def _tidy(name: str) -> str:
    return posixpath.normpath(name.replace("\\", "/"))


def _alike(one: str, other: str) -> bool:
    # macOS stores an accented letter as two characters, and most editors as one.
    return len({unicodedata.normalize("NFC", name).casefold() for name in (one, other)}) == 1


def _only(names: Iterable[str]) -> str | None:
    return found[0] if len(found := list(names)) == 1 else None


def _ends(name: str, *suffixes: str) -> bool:
    return name.lower().endswith(suffixes)


def stem_of(name: str) -> str:
    """A recording's name, given with either file's extension or none."""
    return name[: -len(META)] if _ends(name, META, DATA) else name


def find_sigmf(path: Path) -> Path | None:
    """The file to open for a path that names any SigMF file, or their stem."""
    if _ends(path.name, META, COLLECTION, *ARCHIVES, *_PLAIN_ARCHIVES):
        return path
    if _ends(path.name, DATA):
        meta = stem_of(str(path)) + META
        return Path(_Directory().find(meta) or meta)
    if not path.is_file():
        for suffix in (COLLECTION, META, *ARCHIVES):
            if named := _Directory().find(f"{str(path).removesuffix('.')}{suffix}"):
                return Path(named)
    return None


def read_json(folder: Folder, name: str) -> dict[str, Any]:
    if folder.size(name) > MAX_METADATA_BYTES:
        raise InputError(f"{name} is past the limit of {MAX_METADATA_BYTES >> 20} MiB for metadata")
    with folder.open(name) as file:
        text = decode_text(file.read(), name)
    entries, values = text.count("{"), text.count(",") + text.count("[")
    if entries > MAX_METADATA_ENTRIES or values > MAX_METADATA_VALUES:
        raise InputError(
            f"{name} is past the limit of {MAX_METADATA_ENTRIES:,} annotations and captures, or "
            f"{MAX_METADATA_VALUES:,} values in all; split the recording, or drop its annotations"
        )
    return parse_json_object(text, name)


def locate_recordings(path: Path) -> tuple[Folder, list[str]]:
    """The metadata files to read side by side, in the order of their antennas."""
    folder: Folder = _Directory()
    entry = path.as_posix()
    if not _ends(entry, META, COLLECTION):
        folder = archive = _Archive(path)
        found = [n for n in archive.names if _ends(n, COLLECTION)] or [
            n for n in archive.names if _ends(n, META)
        ]
        if not found:
            raise InputError(f"{path} holds no SigMF recording; unpack it, and name a file in it")
        if len(found) != 1:
            raise InputError(
                f"{path} holds {len(found)} recordings, and no one collection to say how they "
                "belong together; unpack it, and name the files with --per-antenna"
            )
        entry = found[0]
    if _ends(entry, META):
        return folder, [entry]
    return folder, [_find_member(folder, entry, stem) for stem in _member_stems(folder, entry)]


def _member_stems(folder: Folder, collection: str) -> list[str]:
    document = read_json(folder, collection)
    try:
        streams = document.get("collection", document)["core:streams"]
        names = [s["name"] if type(s) is dict else s[0] if type(s) is list else s for s in streams]
    except (KeyError, TypeError, IndexError):
        streams = names = []
    if not names or type(streams) is not list:
        raise InputError(f"{collection} lists no recordings under core:streams")
    if len(names) > MAX_ANTENNAS:
        raise InputError(f"{collection} is past the limit of {MAX_ANTENNAS:,} recordings")
    stems = [stem_of(str(name).strip()) for name in names]
    if len(set(stems)) < len(stems):
        log.warning("%s lists a recording twice, so two antennas are the same", collection)
    return stems


def _find_member(folder: Folder, collection: str, stem: str) -> str:
    """Beside the collection as named, in a directory of its own, or moved there from elsewhere."""
    home, last = PurePosixPath(collection).parent, PurePosixPath(_tidy(stem)).name
    for place in (stem, _tidy(stem), f"{_tidy(stem)}/{last}", last):
        if found := folder.find(f"{home / place}{META}"):
            return found
    if "\ufffd" in stem:
        raise InputError(f"{collection} has a name that is not UTF-8; save the file as UTF-8")
    raise InputError(f"{collection} lists {brief(stem)}, but {brief(last + META)} is not with it")
