"""ZeroMQ CURVE keys. The side that binds is the server, and admits only listed clients."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import zmq
import zmq.auth

from rx_aue.errors import InputError, RxAueError, SettingsError
from rx_aue.formats.text import decode_text

_Path: TypeAlias = str | PathLike[str]
_Z85_KEY = r"[-0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#]{40}"


@dataclass(frozen=True, repr=False)
class KeyRing:
    """The keys themselves, for the package's own sockets."""

    secret: bytes
    public: bytes
    servers: list[bytes]
    allowed: set[bytes]

    def secure(self, socket: zmq.Socket[bytes], *, bind: bool, server: int) -> None:
        if bind and not self.allowed:
            raise SettingsError("to bind with `key`, list the clients' public keys with `allow`")
        if not bind and not (len(self.servers) == 1 or server < len(self.servers)):
            raise SettingsError(
                "to connect with `key`, give `server_key` once, or once for each connection"
            )
        socket.curve_secretkey, socket.curve_publickey = self.secret, self.public
        if bind:
            socket.curve_server = True
        else:
            socket.curve_serverkey = self.servers[min(server, len(self.servers) - 1)]


class Keys:
    """Key files as `rx-aue keygen` writes them.

    Args:
        key: This side's NAME.key_secret.
        allow: To bind: the NAME.key files of the clients to admit, or directories of them.
        server_key: To connect: the server's NAME.key, or one for each endpoint in order.
    """

    def __init__(
        self,
        key: _Path,
        *,
        allow: _Path | Sequence[_Path] = (),
        server_key: _Path | Sequence[_Path] = (),
    ) -> None:
        self.ring = KeyRing(
            secret=_read_key(Path(key), "secret"),
            public=_read_key(Path(key), "public"),
            servers=[_read_key(path, "public") for path in _paths(server_key)],
            allowed={
                _read_key(file, "public")
                for path in _paths(allow)
                for file in (sorted(path.glob("*.key")) if path.is_dir() else [path])
            },
        )


def _paths(given: _Path | Sequence[_Path]) -> list[Path]:
    return [Path(given)] if isinstance(given, str | PathLike) else [Path(path) for path in given]


def _read_key(path: Path, kind: str) -> bytes:
    # pyzmq's own reader takes neither a byte-order mark nor a damaged key gracefully.
    text = decode_text(path.read_bytes(), str(path))
    found = re.search(rf"""^\s*{kind}-key\s*=\s*["']({_Z85_KEY})["']""", text, re.MULTILINE)
    if not found:
        suffix = ".key_secret" if kind == "secret" else ".key"
        raise InputError(f"{path} holds no {kind} key; give a {suffix} file from rx-aue keygen")
    return found[1].encode()


def make_keys(stem: Path) -> tuple[str, str]:
    """Write STEM.key and STEM.key_secret, readable by their owner alone."""
    for suffix in (".key", ".key_secret"):
        if Path(f"{stem}{suffix}").exists():
            raise RxAueError(f"{stem}{suffix} exists, and a key is never overwritten")
    stem.parent.mkdir(parents=True, exist_ok=True)
    umask = os.umask(0o077)
    try:
        public, secret = zmq.auth.create_certificates(stem.parent, stem.name)
    finally:
        os.umask(umask)
    Path(public).chmod(0o666 & ~umask)
    return public, secret
