import dataclasses
import logging
import math

import click

from rx_aue.chain.description import Chain
from rx_aue.chain.recorded import RecordedChain
from rx_aue.cli.base import FILE, Params, option, section, subcommand
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import files as file_flags
from rx_aue.estimation.calibration.correction import Calibration
from rx_aue.estimation.calibration.measuring import calibrate
from rx_aue.estimation.settings import parse_pilot
from rx_aue.formats.calibration_file import save_calibration
from rx_aue.formats.recordings.recording import Recording

log = logging.getLogger(__name__)

MAX_CAPTURE_SAMPLES = 2**24  # thousands of frames even on 1,024 antennas, and it fits in memory
_EACH = {"multiple": True, "required": True}


@subcommand(
    *section(
        "Calibration",
        option("idle", "A capture with no users. Repeat it for per-antenna files.", FILE, **_EACH),
        option("reference", "A capture with --users active. Likewise.", FILE, **_EACH),
        option("users", "K in the reference capture.", int, required=True),
        option("output", "The JSON file to write.", FILE, required=True),
        option("whiten", "Also remove correlation between antennas, at O(M²) a frame.", bool),
        chain_flags.PILOT,
    ),
    *file_flags.FILES,
    *chain_flags.FRAMING,
)
def command(params: Params) -> None:
    """Measure each antenna's DC offset, noise and gain, and the power of one user.

    \b
    rx-aue calibrate --idle idle.npy --reference ten.npy --users 10 --output array.json
    """
    layout, chain = file_flags.layout_from(params), Chain.from_flags(params)
    idle, reference = (Recording(params[name], layout) for name in ("idle", "reference"))
    calibration = calibrate(
        RecordedChain(chain, idle).frames(MAX_CAPTURE_SAMPLES),
        RecordedChain(chain, reference).frames(MAX_CAPTURE_SAMPLES),
        params["users"],
        whiten=params["whiten"],
        pilot=parse_pilot(params["pilot"]),
    )
    if calibration.clip_level is None:
        rail = reference.source.datatype.full_scale
        calibration = dataclasses.replace(calibration, clip_level=rail)
    save_calibration(calibration, params["output"])
    for warning in calibration.warnings:
        log.warning("%s", warning)
    click.echo(_summary(calibration))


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
    return "\n".join(f"{name:<20}{value}" for name, value in facts.items())
