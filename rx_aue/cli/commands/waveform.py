import dataclasses
import logging
import os
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from rx_aue.arrays import Samples
from rx_aue.chain.population import MIN_PILOT_LENGTH, Population
from rx_aue.cli.base import FILE, Params, is_typed, option, section, subcommand
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import detection as detection_flags
from rx_aue.cli.views.players import players
from rx_aue.datatypes import CF32, Datatype, datatype_of_name, find_datatype
from rx_aue.errors import InputError, SettingsError, check_integer, check_number
from rx_aue.estimation.settings import check_pilot, parse_pilot
from rx_aue.formats.sequences_file import load_sequences
from rx_aue.formats.waveform_file import (
    check_waveform_name,
    raw_samples_of,
    save_settings,
    save_waveform,
)
from rx_aue.frontend.framing import Framing
from rx_aue.limits import DEFAULT_POPULATION
from rx_aue.simulation.scenario import Scenario
from rx_aue.simulation.transmission import is_gapless, looped_waveform, quiet_part, rms_for

log = logging.getLogger(__name__)


@subcommand(
    *section(
        "Waveform",
        option("user", "Which transmitter, from 0. Each has its own sequence.", int, required=True),
        chain_flags.PILOT_LENGTH,
        chain_flags.PILOT_SPACING,
        option("period", "Sample times from one burst to the next.  [default: no gaps]", float),
        chain_flags.PILOT,
        detection_flags.POPULATION,
        detection_flags.SEQUENCES,
    ),
    *section(
        "Files",
        option("output", "Raw samples; or named .npy or .sigmf-meta.", FILE, required=True),
        option("datatype", "Such as ci16_le.  [default: by name, or cf32_le]", metavar="TYPE"),
        option("min-samples", "Repeat whole periods until the file has this many.", int, 2**18),
        option("sample-rate", "In Hz, for the player's line, SigMF and the settings.", float),
        option("frequency", "The carrier in Hz, for the player's line.", float),
        option("write-settings", "Also write the receiver's matching --config file.", FILE),
        option("overwrite", "Replace a settings file that disagrees.", bool),
    ),
    *section(
        "Detection",
        option("preamble-length", "Send this many signature symbols behind the pilots.", int),
        *detection_flags.SIGNATURES[1:],
    ),
)
def command(params: Params) -> None:
    """Write what one transmitter sends, and print the line that plays it in a loop.

    Without --period it has no gaps, and the transmitters need no common time. With one, each
    burst starts at its prefix, and all transmitters must start their files together.

    \b
    rx-aue waveform --user 0 --population 8 --pilot-length 256 --output user0.cs8 \\
        --sample-rate 2.4e6 --frequency 915e6 --write-settings lab.toml

    \b
    The file's name chooses the radio. For a Pluto, iio_attr first sets the rate and frequency.
    .cf32  tx_samples_from_file --file FILE --type float --rate RATE --freq HZ --repeat
    .cs8   hackrf_transfer -t FILE -s RATE -f HZ -R
    .cs16  iio_writedev -u URI -c -b SAMPLES cf-ad9361-dds-core-lpc voltage0 voltage1 < FILE
    """
    user, signatures, pilot = params["user"], None, parse_pilot(params["pilot"])
    check_pilot(pilot)
    check_integer("user", user, 0)
    if params["population"] is not None:
        check_integer("population", params["population"], 1)
    if params["frequency"] is not None:
        check_number("frequency", params["frequency"], 0, 1e12, above=True)
    sequences = _sequences(params)
    if params["signatures"] or params["preamble_length"] is not None:
        population = params["population"] or Scenario().total_users
        signatures = detection_flags.signatures_from(params, population)
        if user >= signatures.shape[1]:
            remedy = "" if params["signatures"] else "; raise `population`, at the receiver too"
            raise SettingsError(f"only users below {signatures.shape[1]} have a signature{remedy}")
    names = ("pilot_spacing", "period", "sample_rate")
    framing = Framing(
        **{name: params[name] for name in names},
        pilot_length=params["pilot_length"] if sequences is None else len(sequences),
        preamble_length=0 if signatures is None else len(signatures),
    )
    if is_gapless(framing) and pilot[0] != pilot[1]:
        raise SettingsError("a `pilot` of two different symbols needs a `period` with a gap")
    path, datatype = params["output"], _datatype(params)
    check_waveform_name(path, datatype)
    samples = looped_waveform(user, framing, params["min_samples"], pilot, signatures, sequences)
    if params["write_settings"]:
        settings = _receivers_settings(framing, params)
        save_settings(params["write_settings"], settings, overwrite=params["overwrite"])

    shape = "no gaps" if is_gapless(framing) else f"a burst every {framing.pace:.12g}"
    about = f"user {user}, P = {framing.pilot_length}, S = {framing.spacing}, {shape}"
    save_waveform(path, samples, datatype, f"Pilots to loop: {about}", framing.sample_rate)
    if framing.pilot_length < MIN_PILOT_LENGTH and sequences is None:
        log.warning(
            "pilots this short cannot give users sequences of their own, so the count needs "
            "channels that fade; on a bench, use --pilot-length 256"
        )
    log.info(
        "wrote %s: %d samples of %s; %s; RMS %.2g and peak %.2f of full scale",
        *(path, len(samples), datatype.name, about, rms_for(sequences), abs(samples).max()),
    )
    if sequences is None and signatures is None:
        _check_identifiable(user, framing, params["population"])
    _show_players(path, datatype, len(samples), framing, params["frequency"])


def _sequences(params: Params) -> Samples | None:
    """They give the pilots' length, unless that is given too."""
    if not params["sequences"]:
        return None
    sequences = load_sequences(params["sequences"])
    if click.get_current_context().get_parameter_source("pilot_length") is ParameterSource.DEFAULT:
        return sequences
    return Population(sequences=sequences).sequences_for(params["pilot_length"])


def _check_identifiable(user: int, framing: Framing, population: int | None) -> None:
    if user >= (population or DEFAULT_POPULATION):
        log.warning("--identify will look for user %d only if you raise --population", user)
    if population and is_gapless(framing) and framing.spacing > framing.pilot_length:
        log.warning(
            "without a gap, the sequence fills the spacing: for --identify, give the receiver "
            "--pilot-length %d",
            framing.spacing,
        )


def _show_players(
    path: Path, datatype: Datatype, times: int, framing: Framing, frequency: float | None
) -> None:
    raw, rate, timed = raw_samples_of(path), framing.sample_rate, not is_gapless(framing)
    if raw and not raw.is_file():  # the samples themselves may be on standard output
        return
    found = players(raw, datatype, times, rate, frequency, timed=timed) if raw else []
    for player in found:
        click.echo("\n".join([f"# {player.name}", *player.lines]))
        if rate and player.rates and not player.rates[0] <= rate <= player.rates[1]:
            log.warning(
                "a %s plays only from %d to %d samples a second: choose another --sample-rate, "
                "for the receiver too",
                *(player.name, *player.rates),
            )
        if timed and not player.starts_on_time:
            log.warning(
                "a %s cannot start at a set time, so its bursts will not meet another radio's; "
                "leave out --period, and none need to",
                player.name,
            )
    if not found:
        log.info("for a player's line, name the file .cf32 (USRP), .cs8 (HackRF) or .cs16 (Pluto)")
    elif not (rate and frequency):
        log.info("--sample-rate and --frequency fill in RATE and FREQUENCY: use the receiver's")


def _datatype(params: Params) -> Datatype:
    """A shared settings file's datatype is the receiver's, so the file's name comes before it."""
    named = datatype_of_name(params["output"].name)
    if not is_typed("datatype"):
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
        "sequences": None,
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
    folder = params["write_settings"].resolve().parent  # a settings file's paths count from there
    for name in ("signatures", "sequences"):
        if params[name]:
            settings[name] = os.path.relpath(params[name].resolve(), folder)
    given = ["sample_rate", "population"]
    if framing.preamble_length:
        settings["preamble-length"] = framing.preamble_length
        given += [] if params["signatures"] else ["signature_seed"]
    if params["pilot"] != chain_flags.PILOT.default:
        given.append("pilot")
    return settings | {name.replace("_", "-"): params[name] for name in given if params[name]}
