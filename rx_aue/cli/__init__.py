"""The `rx-aue` command: a thin module for each subcommand, imported only when it is run."""

import difflib
import importlib
import os
import sys
from typing import NoReturn

import click

from rx_aue.cli.console import tolerate_any_console
from rx_aue.errors import RxAueError, SettingsError, describe
from rx_aue.stop import Stop

COMMANDS = {
    "loopback": "Run a transmitter, the receiver and a consumer, and score the counts.",
    "receive": "Count the users live: from a pipe, GNU Radio or ZeroMQ.",
    "transmit": "Stand in for radios, with simulated users.",
    "waveform": "Write what one transmitter sends.",
    "monitor": "Watch a running receiver.",
    "estimate": "Count the users in a recording.",
    "record": "Save a live stream as SigMF.",
    "replay": "Send a recording to a receiver.",
    "inspect": "Show what a stream holds, and the flags that would count it.",
    "calibrate": "Measure an array's offsets, noise and gains.",
    "detect": "Find which users are active, in a file or live.",
    "combine": "Join receivers that each see part of an array.",
    "plan": "Predict the accuracy, or the antennas needed for it.",
    "sweep": "Simulate accuracy or detection over your own settings.",
    "reproduce": "Make the paper's figures, or this project's tables.",
    "keygen": "Make a CURVE key pair.",
    "install-blocks": "Add the blocks to GNU Radio Companion.",
}
_SERVICES = ("receive", "transmit", "monitor", "record", "replay", "combine", "loopback", "detect")


def load_command(name: str) -> click.Command:
    module = importlib.import_module(f"rx_aue.cli.commands.{name.replace('-', '_')}")
    command: click.Command = module.command
    return command


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            close = difflib.get_close_matches(cmd_name.lower(), COMMANDS, n=1)
            if close and not ctx.resilient_parsing:
                ctx.fail(f"No such command {cmd_name!r}. Did you mean {close[0]}?")
            return None
        if cmd_name in _SERVICES:
            ctx.ensure_object(Stop).on_signals()  # before the slow imports
        return load_command(cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


def kernel_note() -> str:
    from rx_aue.kernel import COMPILED

    if COMPILED:
        return "the compiled kernel is in use"
    cause = "RX_AUE_NO_KERNEL is set"
    if not os.environ.get("RX_AUE_NO_KERNEL"):
        cause = "to build it, install again with a C compiler and Python's headers"
    return f"the compiled kernel is not in use, so numpy does its work more slowly; {cause}"


def _show_version(ctx: click.Context, _param: click.Parameter, wanted: bool) -> None:
    if wanted:
        from importlib import metadata

        click.echo(f"rx-aue, version {metadata.version('rx-aue')}\n{kernel_note()}")
        ctx.exit()


@click.group(
    cls=_Commands,
    invoke_without_command=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version, and whether the compiled kernel is in use.",
)
@click.pass_context
def _root(ctx: click.Context) -> None:
    """Count and name the radios that are on. Start with: rx-aue loopback --identify"""
    if ctx.invoked_subcommand is None:
        click.echo(ctx.get_help())


def main() -> NoReturn:
    # The matrices are small: BLAS threads only spin, and take the core that ZeroMQ needs.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    tolerate_any_console()
    try:
        status = _root.main(prog_name="rx-aue", standalone_mode=False)
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "rx-aue"
        _fail(f"{error.format_message()} See {path} --help.", 2)
    except (RxAueError, OSError) as error:
        _fail(describe(error), 2 if isinstance(error, SettingsError) else 1)
    except MemoryError:
        _fail("out of memory; use fewer frames, users or antennas", 1)
    except click.Abort:
        _fail("interrupted", 130)
    sys.exit(status or 0)


def _fail(message: str, status: int) -> NoReturn:
    from rx_aue.formats.text import plain_text

    click.echo(f"Error: {plain_text(' '.join(message.splitlines()))}", err=True)
    sys.exit(status)
