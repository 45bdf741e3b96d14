"""The flags that several commands share, and the objects that they describe."""

import dataclasses
import logging
from typing import Any

from rx_aue.cli.base import FILE, Params, option, section
from rx_aue.datatypes import Datatype, find_datatype
from rx_aue.errors import InputError, SettingsError
from rx_aue.estimation.cfo import CFO_MODELS
from rx_aue.estimation.settings import Settings, parse_pilot, parse_window
from rx_aue.formats.calibration_file import load_calibration
from rx_aue.formats.recordings.source import FileLayout
from rx_aue.frontend.framing import Framing

log = logging.getLogger(__name__)

PILOT = option("pilot", "The two pilot symbols, such as 1,-1 or 1,1j.", str, "1,1", metavar="A,B")
ESTIMATOR = section(
    "Estimator",
    option(
        "noise-var",
        "Noise variance on one antenna, in the samples' units. eig_sum, mle, fused and the "
        "interval need it.",
        float,
    ),
    option("user-power", "One user's received power on one antenna.  [default: 1]", float),
    option("cfo-max", "The largest CFO, in cycles per pilot spacing. eig_diff needs it.", float),
    option("cfo-model", "How the users' offsets are spread.", CFO_MODELS, "uniform"),
    option("max-users", "An upper bound on the counts.", int),
    option("window", "Average the sums over this many frames, or all.", str, "1", metavar="W"),
    option("forget", "Weigh each older frame by this factor, instead of a window.", float),
    option("calibration", "From calibrate; supplies --noise-var and --user-power.", FILE),
    PILOT,
    option("clip-level", "Flag frames whose I or Q reaches this. Integers imply one.", float),
)
FRAMING = section(
    "Finding the pilots in a continuous stream",
    option("period", "Sample times from one frame to the next.", int, 2),
    option("offset", "Sample times before the first frame, or after each tag.", int, 0),
    option("pilot-spacing", "Sample times between a frame's two pilot samples.", int, 1),
    option("pilot-tag", "Start a frame at each tag or SigMF label of this name.", metavar="KEY"),
    option("sample-rate", "In Hz, if the stream or file does not give it.", float),
)
CFO_HZ = section(
    "Estimator", option("cfo-max-hz", "--cfo-max in Hz, given the sample rate.", float)
)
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
WORKERS = section(
    "Workers",
    option("jobs", "Local processes.  [default: one for each core]", int),
    option("scheduler", "Run on the Dask cluster at this address instead.", metavar="ADDRESS"),
)


def settings_from(params: Params, framing: Framing | None = None) -> Settings:
    """With `framing`, --cfo-max-hz is applied too."""
    values: dict[str, Any] = {
        field.name: params[field.name]
        for field in dataclasses.fields(Settings)
        if field.name in params
    }
    if params.get("cfo_max_hz") is not None:
        if values["cfo_max"] is not None:
            raise SettingsError("give `cfo_max` or `cfo_max_hz`, not both")
        if framing:
            values["cfo_max"] = framing.cycles_per_spacing(params["cfo_max_hz"])
    if values.get("calibration"):
        values["calibration"] = load_calibration(values["calibration"])
    values["window"] = parse_window(params.get("window", "1"))
    values["pilot"] = parse_pilot(params.get("pilot", "1,1"))
    return Settings(**values)


def note_missing_schemes(settings: Settings) -> None:
    if settings.corrected_noise_var() is None:
        log.info("without --noise-var or --calibration: no eig_sum, mle, fused or interval")
    if settings.cfo_max is None:
        log.info("without --cfo-max: no eig_diff")


def framing_from(params: Params) -> Framing:
    return Framing(**{field.name: params[field.name] for field in dataclasses.fields(Framing)})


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
