import dataclasses
import logging
import os
from typing import Any

import click
from click.core import ParameterSource

from rx_aue.cli.base import FILE, Params, option, section, subcommand
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import detection as detection_flags
from rx_aue.datatypes import CF32, Datatype, datatype_of_name, find_datatype
from rx_aue.errors import InputError, SettingsError, check_integer
from rx_aue.estimation.settings import check_pilot, parse_pilot
from rx_aue.formats.waveform_file import check_waveform_name, save_settings, save_waveform
from rx_aue.frontend.framing import Framing
from rx_aue.simulation.scenario import Scenario
from rx_aue.simulation.transmission import RMS, is_gapless, looped_waveform, quiet_part

log = logging.getLogger(__name__)

_SHORTEST_DISTINCT = 16


@subcommand(
    *section(
        "Waveform",
        option("user", "Which transmitter, from 0. Each has its own sequence.", int, required=True),
        chain_flags.PILOT_LENGTH,
        chain_flags.PILOT_SPACING,
        option("period", "Sample times from one burst to the next.  [default: no gaps]", float),
        chain_flags.PILOT,
    ),
    *section(
        "Files",
        option("output", "Raw samples; or named .npy or .sigmf-meta.", FILE, required=True),
        option("datatype", "Such as ci16_le.  [default: by name, or cf32_le]", metavar="TYPE"),
        option("min-samples", "Repeat whole periods until the file has this many.", int, 2**18),
        option("sample-rate", "In Hz, to note in SigMF and in the settings.", float),
        option("write-settings", "Also write the receiver's matching --config file.", FILE),
        option("overwrite", "Replace a settings file that disagrees.", bool),
    ),
    *section(
        "Detection",
        option("preamble-length", "Send this many signature symbols behind the pilots.", int),
        *detection_flags.SIGNATURES[1:],
        detection_flags.POPULATION,
    ),
)
def command(params: Params) -> None:
    """Write what one transmitter sends, to be played in a loop.

    Without --period it has no gaps, and the transmitters need no common time. With one, each
    burst starts at its prefix, and all transmitters must start their files together.

    \b
    rx-aue waveform --user 0 --pilot-length 256 --output user0.cf32 --write-settings lab.toml

    \b
    UHD     .cf32  tx_samples_from_file --file FILE --type float --repeat
    HackRF  .cs8   hackrf_transfer -t FILE -R
    Pluto   .cs16  iio_writedev -c -b SAMPLES cf-ad9361-dds-core-lpc < FILE
    """
    user, signatures, pilot = params["user"], None, parse_pilot(params["pilot"])
    check_pilot(pilot)
    check_integer("user", user, 0)
    if params["signatures"] or params["preamble_length"] is not None:
        population = params["population"] or Scenario().total_users
        signatures = detection_flags.signatures_from(params, population)
        if user >= signatures.shape[1]:
            remedy = "" if params["signatures"] else "; raise `population`, at the receiver too"
            raise SettingsError(f"only users below {signatures.shape[1]} have a signature{remedy}")
    names = ("pilot_length", "pilot_spacing", "period", "sample_rate")
    framing = Framing(
        **{name: params[name] for name in names},
        preamble_length=0 if signatures is None else len(signatures),
    )
    if is_gapless(framing) and pilot[0] != pilot[1]:
        raise SettingsError("a `pilot` of two different symbols needs a `period` with a gap")
    path, datatype = params["output"], _datatype(params)
    check_waveform_name(path, datatype)
    samples = looped_waveform(user, framing, params["min_samples"], pilot, signatures)
    if params["write_settings"]:
        settings = _receivers_settings(framing, params)
        save_settings(params["write_settings"], settings, overwrite=params["overwrite"])

    shape = "no gaps" if is_gapless(framing) else f"a burst every {framing.pace:.12g}"
    about = f"user {user}, P = {framing.pilot_length}, S = {framing.spacing}, {shape}"
    save_waveform(path, samples, datatype, f"Pilots to loop: {about}", framing.sample_rate)
    if framing.pilot_length < _SHORTEST_DISTINCT:
        log.warning(
            "pilots this short cannot give users sequences of their own, so the count needs "
            "channels that fade; on a bench, use --pilot-length 256"
        )
    log.info(
        "wrote %s: %d samples of %s; %s; RMS %g and peak %.2f of full scale",
        *(path, len(samples), datatype.name, about, RMS, abs(samples).max()),
    )


def _datatype(params: Params) -> Datatype:
    """A shared settings file's datatype is the receiver's, so the file's name comes before it."""
    named = datatype_of_name(params["output"].name)
    source = click.get_current_context().get_parameter_source("datatype")
    if source is not ParameterSource.COMMANDLINE:
        return named or CF32
    try:
        datatype = find_datatype(params["datatype"])
    except InputError as error:
        raise SettingsError(str(error)) from None
    if named not in (None, datatype):
        log.warning("%s will hold %s, despite its name", params["output"], datatype.name)
    return datatype


def _receivers_settings(framing: Framing, params: Params) -> dict[str, Any]:
    settings: dict[str, Any] = {
        "pilot-length": framing.pilot_length,
        "pilot-spacing": None if framing.spacing == framing.pilot_length else framing.spacing,
        "period": None,
        "silence": None,
    }
    if not is_gapless(framing):
        silence = quiet_part(framing)
        dataclasses.replace(framing, offset="auto", silence=silence)  # as the receiver checks them
        if not silence:
            log.warning("the gap between bursts is too short to measure the noise in")
        settings |= {
            "period": int(framing.pace) if framing.pace % 1 == 0 else framing.pace,
            "offset": "auto",
            "silence": silence and "{}:{}".format(*silence),
        }
    if params["signatures"]:  # a settings file's paths count from its own folder
        folder = params["write_settings"].resolve().parent
        settings["signatures"] = os.path.relpath(params["signatures"].resolve(), folder)
    given = ["sample_rate"]
    if framing.preamble_length:
        settings["preamble-length"] = framing.preamble_length
        given += [] if params["signatures"] else ["signature_seed", "population"]
    if params["pilot"] != chain_flags.PILOT.default:
        given.append("pilot")
    return settings | {name.replace("_", "-"): params[name] for name in given if params[name]}
