"""Starts rx-aue commands as child processes that cannot outlive their parent.

A child that is given --supervised prints its endpoints once its sockets are open, and stops
when its standard input closes, which happens however the parent ends.
"""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Mapping
from typing import IO, Self

from rx_aue.errors import RxAueError
from rx_aue.stop import Stop

FREE_PORT = "tcp://127.0.0.1:*"


def report_to_parent(endpoints: Mapping[str, str], stop: Stop) -> None:
    """The child's side."""

    def stop_at_end_of_input() -> None:
        while os.read(sys.stdin.fileno(), 1024):
            pass
        stop.request()

    print(json.dumps(endpoints), flush=True)
    threading.Thread(target=stop_at_end_of_input, daemon=True).start()


class Child:
    """A running `rx-aue` command. `endpoints` holds the addresses that it bound or connected."""

    def __init__(self, *arguments: object, stderr: IO[bytes] | int | None = None) -> None:
        self._name = arguments[0]
        self.process = subprocess.Popen(
            # -P: a directory named rx_aue where the user stands must not replace this package.
            [sys.executable, "-P", "-m", "rx_aue", *map(str, arguments), "--supervised"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=stderr,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,  # Ctrl-C goes to the parent, which stops its children in order
        )
        assert self.process.stdout is not None
        line = self.process.stdout.readline()
        if not line:
            self.close()
            raise RxAueError(
                f"{self._name} failed to start (exit status {self.process.returncode})"
            )
        self.endpoints: dict[str, str] = json.loads(line)

    def check(self) -> None:
        """Raise if it has failed."""
        if status := self.process.poll():
            raise RxAueError(f"the {self._name} process died (exit status {status})")

    def close(self) -> None:
        self.process.terminate()
        try:
            self.process.communicate(timeout=3)
        except (subprocess.TimeoutExpired, ValueError):  # stuck, or closed before
            self.process.kill()
            self.process.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()
