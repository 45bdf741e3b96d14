import contextlib
import dataclasses
import logging
import math
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

from rx_aue.arrays import Samples
from rx_aue.chain.calibrating import Pilot, UserLevel, calibrate_identified, checked
from rx_aue.chain.description import Chain
from rx_aue.chain.recorded import RecordedChain
from rx_aue.cli.base import FILE, Params, option, section, subcommand
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import files as file_flags
from rx_aue.cli.flags.detection import IDENTIFY
from rx_aue.errors import InputError, RxAueError, SettingsError
from rx_aue.estimation.calibration.correction import Calibration
from rx_aue.estimation.calibration.measuring import calibrate, trims_db
from rx_aue.formats.calibration_file import save_calibration
from rx_aue.formats.recordings.recording import Recording
from rx_aue.formats.recordings.source import FileLayout

log = logging.getLogger(__name__)

MAX_CAPTURE_SAMPLES = 2**24  # thousands of frames even on 1,024 antennas, and it fits in memory
_CLEAN_SNR_DB = 30  # a cheap radio's phase noise and distortion are about this far down


@subcommand(
    *section(
        "Calibration",
        option(
            "reference",
            "A capture with the users on. Repeat it for per-antenna files, or with --users 1 once "
            "for each transmitter.",
            FILE,
            multiple=True,
            required=True,
        ),
        option("idle", "A capture with no users. --identify needs none.", FILE, multiple=True),
        option("users", "K in the reference capture. --identify needs none.", int),
        option("output", "The JSON file to write. With --identify it may be left out.", FILE),
        option("whiten", "Also remove correlation between antennas, at O(M²) a frame.", bool),
        option("static", "The channels never change, as on a bench. --identify sees that.", bool),
        chain_flags.PILOT,
    ),
    *IDENTIFY,
    *section("Identifying the users", chain_flags.CFO_MAX, *chain_flags.CFO_HZ),
    *file_flags.FILES,
    *chain_flags.FRAMING,
)
def command(params: Params) -> None:
    """Measure each antenna's DC offset, noise and gain, and the power of one user.

    With --identify, one capture with everything on is enough, and it says how many dB to trim
    each transmitter by. Otherwise it needs an idle capture too, and users of equal power.

    \b
    rx-aue calibrate --identify --pilot-length 256 --reference all --output bench.json
    rx-aue calibrate --idle idle.npy --reference ten.npy --users 10 --output array.json
    rx-aue calibrate --idle idle --reference a --reference b --users 1 --static --output bench.json
    """
    _check_flags(params)
    file_flags.check_output(params["output"], (*params["reference"], *params["idle"]))
    layout = file_flags.layout_from(params)
    # A settings file may hold a CFO for other commands, which only the search has a use for here.
    unused = () if params["identify"] else ("cfo_max", "cfo_max_hz")
    chain = Chain.from_flags({name: params[name] for name in params if name not in unused})
    idle = None
    if params["idle"]:
        idle = RecordedChain(chain, Recording(params["idle"], layout)).frames(MAX_CAPTURE_SAMPLES)
    references, rail, population = {}, None, None
    for name, recording, share in _references(params, layout, idle):
        opened = RecordedChain(chain, recording)
        references[name] = opened.frames(int(MAX_CAPTURE_SAMPLES * share))
        rail, population = recording.source.datatype.full_scale, opened.chain.identify
    if len({frames.shape[2:] for frames in references.values()}) > 1:
        raise InputError("the references differ in their antennas or their pilots' length")

    if population:
        calibration, levels = calibrate_identified(
            references,
            population,
            idle=idle,
            stated_users=params["users"],
            pilot=chain.settings.pilot,
            static=params["static"],
        )
        trims = _trims_of_users(levels)
        if idle is None and max(level.snr_db for level in levels) > _CLEAN_SNR_DB:
            log.info("at this SNR the transmitters' own flaws pass for noise; --idle measures it")
    else:
        assert idle is not None
        calibration, trims = _by_power(params, idle, references, chain.settings.pilot)
    if calibration.clip_level is None:
        calibration = dataclasses.replace(calibration, clip_level=rail)
    if params["output"]:
        save_calibration(calibration, params["output"])
    for warning in calibration.warnings:
        log.warning("%s", warning)
    click.echo("\n".join([_summary(calibration), *trims]))


def _check_flags(params: Params) -> None:
    if params["identify"] and params["whiten"]:
        raise SettingsError("`whiten` needs `idle` and `users`, and does not go with `identify`")
    for name in () if params["identify"] else ("idle", "users", "output"):
        if params[name] in (None, ()):
            raise click.UsageError(f"Missing option '--{name}'. Only --identify does without it.")


def _references(
    params: Params, layout: FileLayout, idle: Samples | None
) -> Iterator[tuple[str, Recording, float]]:
    """Each one's name, and its share of the memory. They open in turn, since they may be pipes.

    Several files are the antennas of one capture, unless each is a whole one of one user.
    """
    paths: tuple[Path, ...] = params["reference"]
    first = None
    if params["users"] == 1 and len(params["idle"]) <= 1 and len(paths) > 1:
        with contextlib.suppress(RxAueError):  # the one reading that is left will say why
            first = Recording(paths[:1], layout)
    if first is None or (idle is not None and first.source.antennas != idle.shape[-1]):
        yield "the reference", Recording(paths, layout), 1.0
        return
    for index, path in enumerate(paths):
        yield str(path), Recording([path], layout) if index else first, 1 / len(paths)


def _by_power(
    params: Params, idle: Samples, references: dict[str, Samples], pilot: Pilot
) -> tuple[Calibration, list[str]]:
    captures, users = list(references.values()), params["users"]
    shortest = min(map(len, captures))  # so that each transmitter weighs the same
    calibration = calibrate(
        idle,
        np.concatenate([frames[:shortest] for frames in captures]),
        users,
        whiten=params["whiten"],
        pilot=pilot,
        static=params["static"],
    )
    lines = []
    if len(captures) > 1:
        trims = zip(references, trims_db(calibration, captures), strict=True)
        lines = [
            "\nTrim each transmitter's gain by this much, and if it is far from 0 calibrate again:",
            *(f"{trim:+6.1f} dB  {name}" for name, trim in trims),
        ]
    return checked(calibration, references, users, pilot, params["pilot_spacing"]), lines


def _trims_of_users(levels: list[UserLevel]) -> list[str]:
    return [
        "\nAdd each trim to that transmitter's gain, and it will count as one user:",
        *(
            f"user {user:<4}trim {-power_db:+z5.1f} dB   "
            f"power {power_db:+z5.1f} dB   SNR {snr_db:z5.1f} dB"
            for user, power_db, snr_db in levels
        ),
    ]


def _summary(calibration: Calibration) -> str:
    gains = [gain for index, gain in enumerate(calibration.gain) if index not in calibration.dead]
    snr = calibration.user_power / calibration.noise_var if calibration.noise_var else math.inf
    facts = {
        "antennas": f"{len(gains)} live of {calibration.antennas}",
        "effective antennas": f"{calibration.effective_antennas:.1f}",
        "gain spread": f"{10 * math.log10(max(gains) / min(gains)):.1f} dB",
        "user power": f"{calibration.user_power:.4g}",
        "noise variance": f"{calibration.noise_var:.4g}",
        "SNR of one user": f"{10 * math.log10(snr):.1f} dB",
    }
    if variance := calibration.power_variance:
        facts["one user's power"] = f"varies by {math.sqrt(sum(variance)):.0%}"
    return "\n".join(f"{name:<20}{value}" for name, value in facts.items())
