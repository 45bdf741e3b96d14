"""The flags for recordings that do not describe themselves."""

from collections.abc import Iterable
from pathlib import Path

import click

from rx_aue.chain.files import file_layout
from rx_aue.cli.base import Params, option, section
from rx_aue.datatypes import Datatype, find_datatype
from rx_aue.errors import InputError, SettingsError
from rx_aue.formats.recordings.matlab import list_variables
from rx_aue.formats.recordings.sigmf_files import DATA, META
from rx_aue.formats.recordings.source import FileLayout

DATATYPE_HELP = (
    "Raw samples' type: cu8 (RTL-SDR), ci8 (HackRF), ci16_le and so on.  [default: cf32_le]"
)
SKIP_BYTES = option(
    "skip-bytes", "Pass over a header of this size, and read the rest as raw samples.", int
)
FILES = section(
    "Files that do not describe themselves",
    option("antennas", "How many antennas a raw file or an array holds.", int),
    option("datatype", DATATYPE_HELP, metavar="NAME"),
    option(
        "axes",
        "The axes in order, such as antenna,sample (one channel after another) or "
        "frame,pilot,sample,antenna.",
        metavar="NAMES",
    ),
    SKIP_BYTES,
    option("variable", "Which array of a .mat file to read, such as capture.iq.", metavar="NAME"),
    option("list-variables", "Only list the arrays in a .mat file.", bool),
    option(
        "datetimes",
        "Whether a file's times are exact to the sample, and so show gaps and late starts.",
        ("auto", "exact", "ignore"),
        "auto",
    ),
    option(
        "labels-from",
        "Where SigMF labels count from: the file's start, or the stream's, with core:offset.",
        ("file", "stream"),
    ),
)


def datatype_from(params: Params) -> Datatype | None:
    try:
        return None if params["datatype"] is None else find_datatype(params["datatype"])
    except InputError as error:
        raise SettingsError(f"--{error}") from None


def layout_from(params: Params) -> FileLayout:
    if params["list_variables"]:
        _list_variables_and_exit(params)
    return file_layout(params)


def check_output(output: Path | None, recordings: Iterable[Path]) -> None:
    if not (output and output.exists()):
        return
    is_input = any(path.exists() and output.samefile(path) for path in recordings)
    if is_input or output.suffix.lower() in (META, DATA):
        raise SettingsError(f"`output` {output} would overwrite a recording")


def _list_variables_and_exit(params: Params) -> None:
    given = (each for v in params.values() for each in (v if isinstance(v, tuple) else [v]))
    paths = [each for each in given if isinstance(each, Path) and each.suffix.lower() == ".mat"]
    if not paths:
        raise SettingsError("`list_variables` needs a .mat file")
    for path in paths:
        for variable in list_variables(path):
            click.echo(f"{path}: {variable}" if len(paths) > 1 else str(variable))
    click.get_current_context().exit()
