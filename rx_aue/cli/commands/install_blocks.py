import os
from importlib import resources
from pathlib import Path

import click

from rx_aue.cli.base import FILE, Params, option, subcommand


@subcommand(
    option(
        "directory", "Where Companion looks for blocks.  [default: its own]", FILE, metavar="DIR"
    )
)
def command(params: Params) -> None:
    """Add the estimator and the synthetic source to GNU Radio Companion's block list.

    The flowgraphs that use them must run in a Python that can import rx_aue.
    """
    directory: Path = params["directory"] or _companions_directory()
    directory.mkdir(parents=True, exist_ok=True)
    for definition in sorted(resources.files("rx_aue.gnuradio").iterdir(), key=lambda f: f.name):
        if definition.name.endswith(".block.yml"):
            (directory / definition.name).write_bytes(definition.read_bytes())
            click.echo(directory / definition.name)


def _companions_directory() -> Path:
    """Later 3.10 releases keep their state in a new place, and use the old one only without it."""
    newer = Path.home() / ".local/state/gnuradio"
    default = newer if newer.is_dir() else Path.home() / ".grc_gnuradio"
    return Path(os.environ.get("GRC_HIER_PATH") or default)
