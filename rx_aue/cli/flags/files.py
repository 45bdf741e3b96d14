"""The flags for recordings that do not describe themselves."""

from rx_aue.cli.base import Params, option, section
from rx_aue.datatypes import Datatype, find_datatype
from rx_aue.errors import InputError, SettingsError
from rx_aue.formats.recordings.source import FileLayout

DATATYPE_HELP = "Raw samples' SigMF datatype, such as ci16_le.  [default: cf32_le]"
FILES = section(
    "Files that do not describe themselves",
    option("antennas", "M, for raw samples, or to tell which axis has the antennas.", int),
    option("datatype", DATATYPE_HELP, metavar="NAME"),
    option(
        "axes",
        "An array's axes in order, such as antenna,sample or frame,pilot,antenna.",
        metavar="NAMES",
    ),
    option("variable", "Which array of a .mat file to read.", metavar="NAME"),
)


def datatype_from(params: Params) -> Datatype | None:
    try:
        return None if params["datatype"] is None else find_datatype(params["datatype"])
    except InputError as error:
        raise SettingsError(f"--{error}") from None


def layout_from(params: Params) -> FileLayout:
    return FileLayout(
        antennas=params["antennas"],
        datatype=datatype_from(params),
        axes=params["axes"],
        variable=params["variable"],
    )
