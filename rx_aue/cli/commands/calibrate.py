import contextlib
import dataclasses
import logging
import math
from pathlib import Path

import click
import numpy as np

from rx_aue.chain.description import Chain
from rx_aue.chain.recorded import RecordedChain
from rx_aue.cli.base import FILE, Params, option, section, subcommand
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import files as file_flags
from rx_aue.errors import InputError, RxAueError
from rx_aue.estimation.calibration.correction import Calibration
from rx_aue.estimation.calibration.measuring import calibrate, trims_db
from rx_aue.formats.calibration_file import save_calibration
from rx_aue.formats.recordings.recording import Recording
from rx_aue.formats.recordings.source import FileLayout

log = logging.getLogger(__name__)

MAX_CAPTURE_SAMPLES = 2**24  # thousands of frames even on 1,024 antennas, and it fits in memory
_EACH = {"multiple": True, "required": True}


@subcommand(
    *section(
        "Calibration",
        option("idle", "A capture with no users. Repeat it for per-antenna files.", FILE, **_EACH),
        option(
            "reference",
            "A capture with --users active. Likewise, or with --users 1 once for each transmitter.",
            FILE,
            **_EACH,
        ),
        option("users", "K in the reference capture.", int, required=True),
        option("output", "The JSON file to write.", FILE, required=True),
        option("whiten", "Also remove correlation between antennas, at O(M²) a frame.", bool),
        option("static", "The channels never change, as on a bench.", bool),
        chain_flags.PILOT,
    ),
    *file_flags.FILES,
    *chain_flags.FRAMING,
)
def command(params: Params) -> None:
    """Measure each antenna's DC offset, noise and gain, and the power of one user.

    With one reference for each transmitter, it also says how many dB to trim each by.

    \b
    rx-aue calibrate --idle idle.npy --reference ten.npy --users 10 --output array.json
    rx-aue calibrate --idle idle --reference a --reference b --users 1 --static --output bench.json
    """
    layout, chain = file_flags.layout_from(params), Chain.from_flags(params)
    idle = Recording(params["idle"], layout)
    references = _references(params, layout, idle.source.antennas)
    captures = [
        RecordedChain(chain, each).frames(MAX_CAPTURE_SAMPLES // len(references))
        for each in references
    ]
    if len({frames.shape[2:] for frames in captures}) > 1:
        raise InputError("the references differ in their antennas or their pilots' length")
    shortest = min(map(len, captures))  # so that each transmitter weighs the same
    calibration = calibrate(
        RecordedChain(chain, idle).frames(MAX_CAPTURE_SAMPLES),
        np.concatenate([frames[:shortest] for frames in captures]),
        params["users"],
        whiten=params["whiten"],
        pilot=chain.settings.pilot,
        static=params["static"],
    )
    trims = trims_db(calibration, captures) if len(captures) > 1 else []
    if calibration.clip_level is None:
        rail = references[0].source.datatype.full_scale
        calibration = dataclasses.replace(calibration, clip_level=rail)
    save_calibration(calibration, params["output"])
    for warning in calibration.warnings:
        log.warning("%s", warning)
    click.echo(_summary(calibration))
    if trims:
        click.echo(
            "\nTrim each transmitter's gain by this much, and if it is far from 0 calibrate again:"
        )
        for path, trim in zip(params["reference"], trims, strict=True):
            click.echo(f"{trim:+6.1f} dB  {path}")


def _references(params: Params, layout: FileLayout, antennas: int) -> list[Recording]:
    """Several files are the antennas of one capture, unless each is a whole one of one user."""
    paths: tuple[Path, ...] = params["reference"]
    if params["users"] == 1 and len(params["idle"]) == 1 and len(paths) > 1:
        with contextlib.suppress(RxAueError):  # the one reading that is left will say why
            apart = [Recording([path], layout) for path in paths]
            if apart[0].source.antennas == antennas:
                return apart
    return [Recording(paths, layout)]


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
