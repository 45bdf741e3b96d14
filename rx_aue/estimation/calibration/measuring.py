"""Measures an array from a capture with no users and one with a known number."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rx_aue.arrays import Flags, Floats, Samples
from rx_aue.errors import InputError, SettingsError, check_integer
from rx_aue.estimation.calibration import captures, correlation, fluctuation
from rx_aue.estimation.calibration.correction import Calibration
from rx_aue.estimation.calibration.equaliser import Equaliser
from rx_aue.estimation.settings import check_pilot
from rx_aue.frontend.blind_estimation.levels import rails

SHORT_FRAMES = 200
WHITENING_FRAMES_PER_ANTENNA = 20
DEAD_GAIN = 0.01  # of the median antenna's
_LOOKS_STATIC = (
    "the reference's channels do not seem to change, so their fades were taken for the antennas' "
    "gains; on a fixed bench, calibrate with --static"
)


def calibrate(
    idle: ArrayLike,
    reference: ArrayLike,
    users: int,
    *,
    whiten: bool = False,
    pilot: tuple[complex, complex] = (1, 1),
    static: bool = False,
) -> Calibration:
    """`rx_aue.calibrate`, which takes the reference's number of users on trust."""
    check_integer("users", users, 1)
    check_pilot(pilot)
    if whiten and static:
        raise SettingsError("`whiten` would undo a `static` bench's own channels; leave it out")
    quiet, warnings = captures.quiet_frames(idle)
    busy = captures.usable_frames(reference, "reference")
    length, antennas = busy.shape[2:]
    warnings += captures.check_idle(quiet, busy, users)
    load = users * float(np.mean(np.abs(pilot) ** 2))  # the reference's power, in users
    dc_offset = quiet.mean(axis=(0, 1, 2))
    noise = quiet.var(axis=(0, 1, 2), ddof=1)
    signal = np.mean(np.abs(busy - dc_offset) ** 2, axis=(0, 1, 2)) - noise
    looks = min(looks_in(quiet), looks_in(busy))
    draft = level_antennas(busy, dc_offset, noise, signal, looks, users, static=static)
    short = _length_warnings(len(quiet), len(busy), len(draft.live) if whiten else 0)
    draft = dataclasses.replace(
        draft, user_power=draft.user_power / load, warnings=(*warnings, *draft.warnings, *short)
    )
    calibration = _with_correlation(draft, quiet, busy, users, load, whiten=whiten)
    symbols = np.reshape(pilot, (2, 1, 1)) * calibration.user_power**0.5
    if length > 1 or static:
        corrected = Equaliser(calibration, None, length, antennas).apply(busy) / symbols
        samples, variance = fluctuation.measure(
            corrected,
            users,
            calibration.effective_antennas,
            calibration.noise_var / calibration.user_power,
        )
        calibration = dataclasses.replace(
            calibration, effective_samples=samples, power_variance=variance
        )
    return calibration


def looks_in(frames: Samples) -> int:
    """About how many independent samples each antenna has, even if the noise is coloured."""
    return len(frames) * max(int(frames.shape[2]) // 4, 1)


def level_antennas(
    busy: Samples,
    dc_offset: Samples,
    noise: Floats,
    signal: Floats,
    looks: int,
    users: int,
    *,
    static: bool,
) -> Calibration:
    """Gains, and dead or clipping antennas, from each one's noise and its power of all users.

    The result's `user_power` is still that of all users together.
    """
    length, antennas = busy.shape[2:]
    live = _live_antennas(signal, noise, looks, 0.0 if static else DEAD_GAIN)
    gain = np.ones(antennas)
    if not static:
        gain = np.maximum(signal, 0) / signal[live].mean()
        gain[live] = _shrink_gains(gain[live], len(busy) * min(users, length))
    clipping, clip_level = _clipping_antennas(busy, live)
    return Calibration(
        dc_offset=dc_offset,
        antenna_noise_var=noise,
        gain=gain,
        user_power=float(np.mean(signal[live] / gain[live])),
        noise_var=float(np.mean(noise[live] / gain[live])),
        effective_antennas=float(live.sum()),
        dead=tuple(np.flatnonzero(~live).tolist()),
        clipping=tuple(np.flatnonzero(clipping).tolist()),
        clip_level=clip_level,
        pilot_length=length,
        static=static,
        warnings=tuple(_antenna_warnings(live, clipping)),
    )


def _with_correlation(
    draft: Calibration, quiet: Samples, busy: Samples, users: int, load: float, *, whiten: bool
) -> Calibration:
    if draft.static:
        return draft  # the covariance of a few fixed channels says nothing of the antennas
    quiet, busy = map(Equaliser(draft, None, 1, draft.antennas).apply, (quiet, busy))
    noise = correlation.covariance_of(quiet)
    if fluctuation.looks_static(busy, noise, users):
        draft = dataclasses.replace(draft, warnings=(*draft.warnings, _LOOKS_STATIC))
    if not whiten:
        return dataclasses.replace(draft, effective_antennas=correlation.effective_antennas(busy))
    whitening, effective = correlation.fit_whitening(busy, noise, draft.user_power * load)
    return dataclasses.replace(
        draft,
        whitening=whitening,
        noise_var=float(np.mean(np.abs(quiet @ whitening) ** 2)),
        effective_antennas=effective,
    )


def trims_db(calibration: Calibration, references: Sequence[Samples]) -> list[float]:
    """For one capture of each transmitter alone: the gain that brings it to their mean power."""
    equaliser = Equaliser(calibration, None, 1, calibration.antennas)
    powers = [
        float(np.mean(np.abs(equaliser.apply(captures.usable_frames(frames, "reference"))) ** 2))
        - calibration.noise_var
        for frames in references
    ]
    for index, (power, frames) in enumerate(zip(powers, references, strict=True)):
        if power <= 4 * calibration.noise_var / math.sqrt(len(frames) * frames.shape[2]):
            raise InputError(
                f"reference {index + 1} of {len(references)} is no stronger than the idle "
                "capture; was its transmitter on?"
            )
    return [10 * math.log10(sum(powers) / len(powers) / power) for power in powers]


def _live_antennas(signal: Floats, noise: Floats, looks: int, dead_gain: float) -> Flags:
    heard = signal > 4 * noise / np.sqrt(looks)  # four standard errors of the difference
    if not heard.any():
        raise InputError(
            "the reference capture is no stronger than the idle one on any antenna; "
            "are the two swapped, or the pilots elsewhere in the stream?"
        )
    return np.asarray(heard & (signal > dead_gain * np.median(signal[heard])))


def _shrink_gains(gain: Floats, frames: int) -> Floats:
    """Pull log-gains together by the share of their spread that is only sampling error."""
    log_gain = np.log(gain) - np.log(gain).mean()
    spread = float(log_gain.var())
    shrunk = np.exp(log_gain * max(1 - 1 / (frames * spread), 0.0)) if spread else gain
    return np.asarray(shrunk / shrunk.mean())


def _clipping_antennas(frames: Samples, live: Flags) -> tuple[Flags, float | None]:
    rows = frames.reshape(-1, frames.shape[3]).T
    parts = np.concatenate([rows.real, rows.imag], axis=1)
    found = [rails(antenna) if alive else [] for antenna, alive in zip(parts, live, strict=True)]
    clipping = np.array(list(map(bool, found)))
    # Antennas share a converter type; one that rails early must not flag the others' frames.
    unclipped_peak = np.abs(parts[live & ~clipping]).max(initial=0.0)
    return clipping, min((r for each in found for r in each if r >= unclipped_peak), default=None)


def _antenna_warnings(live: Flags, clipping: Flags) -> list[str]:
    troubles = {
        "dead antennas, which are left out: {}": ~live,
        "clipping antennas: {}; lower the gain and calibrate again": clipping,
    }
    return [
        text.format(", ".join(map(str, np.flatnonzero(which))))
        for text, which in troubles.items()
        if which.any()
    ]


def _length_warnings(idle_frames: int, reference_frames: int, whitened_antennas: int) -> list[str]:
    wanted = max(SHORT_FRAMES, WHITENING_FRAMES_PER_ANTENNA * whitened_antennas)
    found = []
    if idle_frames < SHORT_FRAMES:
        found.append(f"the idle capture is short: {idle_frames} frames; use {SHORT_FRAMES} or more")
    if reference_frames < wanted:
        found.append(
            f"the reference capture is short: {reference_frames} frames, so the result is "
            f"regularised and corrects less; use {wanted} or more"
        )
    return found
