from importlib import resources
from pathlib import Path

import click

from rx_aue.cli.base import FILE, Params, option, subcommand


@subcommand(
    option("directory", "Where Companion looks for blocks.", FILE, "~/.grc_gnuradio", metavar="DIR")
)
def command(params: Params) -> None:
    """Add the estimator and the synthetic source to GNU Radio Companion's block list.

    The flowgraphs that use them must run in a Python that can import rx_aue.
    """
    directory: Path = params["directory"].expanduser()
    directory.mkdir(parents=True, exist_ok=True)
    for definition in sorted(resources.files("rx_aue.gnuradio").iterdir(), key=lambda f: f.name):
        if definition.name.endswith(".block.yml"):
            (directory / definition.name).write_bytes(definition.read_bytes())
            click.echo(directory / definition.name)
