import logging
import os
from importlib import metadata, resources
from pathlib import Path

import click

from rx_aue.cli.base import FILE, Params, option, subcommand
from rx_aue.errors import RxAueError

log = logging.getLogger(__name__)


@subcommand(
    option(
        "directory", "Where Companion looks for blocks.  [default: its own]", FILE, metavar="DIR"
    ),
    option("flowgraphs", "Also copy the example flowgraphs here.", FILE, metavar="DIR"),
)
def command(params: Params) -> None:
    """Add the estimator and the synthetic source to GNU Radio Companion's block list.

    The flowgraphs that use them must run in a Python that can import rx_aue.
    """
    definitions = sorted(resources.files("rx_aue.gnuradio").iterdir(), key=lambda f: f.name)
    for directory in [params["directory"]] if params["directory"] else _companions_directories():
        directory.mkdir(parents=True, exist_ok=True)
        for definition in definitions:
            if definition.name.endswith(".block.yml"):
                (directory / definition.name).write_bytes(definition.read_bytes())
                click.echo(directory / definition.name)
    if params["flowgraphs"]:
        _copy_flowgraphs(params["flowgraphs"])


def _companions_directories() -> list[Path]:
    """From 3.10.11, Companion uses the newer place if it exists; before, only the older."""
    if named := os.environ.get("GRC_HIER_PATH"):
        return [Path(named)]
    state = os.environ.get("XDG_STATE_HOME")
    newer = Path(state or Path.home() / ".local/state") / "gnuradio"
    older = Path.home() / ".grc_gnuradio"
    # Making the newer beside the older would hide the user's own blocks.
    present = [path for path in (newer, older) if path.is_dir()]
    return present or ([newer, older] if state else [older])


def _copy_flowgraphs(directory: Path) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    for flowgraph in _flowgraphs():
        copy, text = directory / flowgraph.name, flowgraph.read_bytes()
        if copy.exists() and copy.read_bytes() != text:
            log.warning("kept %s, which differs from ours; remove it to get a new one", copy)
            continue
        copy.write_bytes(text)
        click.echo(copy)


def _flowgraphs() -> list[Path]:
    """Beside the package in a checkout, and under share/ where a wheel was installed."""
    root = Path(__file__).parents[3]
    if (root / "pyproject.toml").is_file():
        found = list(root.glob("flowgraphs/*.grc"))
    else:
        files = metadata.files("rx-aue") or ()
        found = [Path(file.locate()) for file in files if file.suffix == ".grc"]
    if not found:
        raise RxAueError("this install has no flowgraphs; they are in the source's flowgraphs/")
    return sorted(found)
