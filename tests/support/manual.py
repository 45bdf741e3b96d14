"""Follows a page of the manual as a reader would: saves its files, and types its commands.

Only the endpoints differ, so that tests can run side by side, and `rtl_sdr` is a simulated dongle.
"""

import contextlib
import json
import operator
import os
import re
import signal
import subprocess
import sys

from tests.support.commands import ROOT, run

# The flags that replace each command's default endpoints.
DEFAULT_PORTS = {
    "receive": {"--input": 5555, "--output": 5556},
    "record": {"--input": 5555},
    "detect": {"--input": 5556, "--preambles": 5557, "--output": 5558},
    "monitor": {"--input": 5556},
}
RX_AUE = f'exec "{sys.executable}" -m rx_aue "$@"'
RTL_SDR = """
length="--rate 100"
while getopts f:s:g:n: flag; do
    case $flag in s) rate=$OPTARG ;; n) length="--frames $((OPTARG / 512)) --rate 0" ;; esac
done
shift $((OPTIND - 1))
exec rx-aue transmit --quiet --free-running --users 2 --datatype cu8 --sample-rate $rate $length \
    --raw-output "$1"
"""
FIGURE = re.compile(r"[-+]?\d[\d.,]*(e[-+]\d+)?")


def section(page, title=None):
    """The text under a heading of the second level, or above the first such heading."""
    text = (ROOT / page).read_text()
    return (text.split(f"\n## {title}\n")[1] if title else text).split("\n## ")[0]


def wording(text):
    """Without the figures, which vary from run to run, and the spaces that line them up."""
    return re.sub(r"\s", "", FIGURE.sub("#", text))


class Reader:
    """Attributes:
    printed: What each command that ended printed, by its name; and the last Python example.
    monitored: For each monitor, its stream once that had users and was fully reported.
    """

    def __init__(self, folder, switch_on=None):
        """`switch_on(users, endpoint)` obeys a comment that says which transmitters are on."""
        self.folder, self._switch_on = folder, switch_on
        self.printed, self.monitored = {}, []
        programs = folder / "bin"
        programs.mkdir(exist_ok=True)
        for name, script in {"rx-aue": RX_AUE, "rtl_sdr": RTL_SDR}.items():
            (programs / name).write_text(f"#!/bin/sh\n{script}\n")
            (programs / name).chmod(0o755)
        path = f"{programs}{os.pathsep}{os.environ['PATH']}"
        self._where = {"cwd": folder, "env": os.environ | {"PATH": path, "MPLBACKEND": "agg"}}

    def follow(self, text):
        """A `text` block must be part of what the block before it printed, but for its figures."""
        printed = ""
        for prose, kind, block in re.findall(r"(.*?)```(\w+)\n(.*?)```", text, re.S):
            if kind == "toml":
                (self.folder / re.search(r"Save this as\s`(.*?)`", prose)[1]).write_text(block)
            elif kind == "sh":
                printed = self._type(block)
            elif kind == "python":
                done = run(sys.executable, "-c", block, **self._where)
                printed = self.printed["python"] = done.stdout
            else:
                for line in block.replace("...", "").splitlines():
                    assert wording(line) in wording(printed), f"{line}\nis not in\n{printed}"

    def _type(self, block):
        printed = ""
        with contextlib.ExitStack() as terminals:
            for line in block.replace("\\\n", "").replace("|\n", "|").splitlines():
                command, _, comment = line.replace("./run", "rx-aue").partition("# ")
                name = re.search(r"rx-aue (\S+)|$", command)[1]
                if comment.endswith(" on"):
                    users = re.findall(r"\d", comment.split("with")[-1]) or "012"
                    self._switch_on(",".join(users), f"ipc://{self.folder}/5555")
                if "terminal" in comment or name == "record":
                    command = self._with_own_endpoints(name, command)
                if "terminal" not in comment:
                    done = run("sh", "-c", command, **self._where)
                    printed = self.printed[name] = done.stderr + done.stdout
                    continue
                terminal = terminals.enter_context(self._terminal(command))
                if name == "monitor":
                    self.monitored.append(_once_reported(terminal.stdout))
        return printed

    def _with_own_endpoints(self, name, command):
        for flag, port in DEFAULT_PORTS[name].items():
            if f"{flag} " not in command:
                command += f" {flag} tcp://127.0.0.1:{port}"
        return command.replace("tcp://127.0.0.1:", "ipc://")

    @contextlib.contextmanager
    def _terminal(self, command):
        options = {"stdout": subprocess.PIPE, "start_new_session": True, **self._where}
        with subprocess.Popen(command, shell=True, **options) as process:
            try:
                yield process
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)


def _once_reported(lines, patience=60):
    """Counts come at once, but the lock and who is on wait for each service's next status."""
    at_first_users = None
    for _, line in zip(range(patience), lines, strict=False):
        snapshot = json.loads(line)
        frames_out = [each["frames_out"] if each else 0 for each in snapshot["receivers"].values()]
        for stream in snapshot["streams"].values():
            if stream["active"] and stream["k"]:
                at_first_users = at_first_users or frames_out
                if all(map(operator.gt, frames_out, at_first_users)):
                    return stream
    raise AssertionError("the monitor showed no users")
