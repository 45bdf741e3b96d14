"""Measures an array from a capture with no users and one with a known number."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from rx_aue.arrays import Flags, Floats, Samples
from rx_aue.errors import InputError, check_integer
from rx_aue.estimation.calibration.correction import Calibration
from rx_aue.estimation.settings import check_pilot
from rx_aue.estimation.sums import as_frames

MIN_FRAMES = 10
SHORT_FRAMES = 200
WHITENING_FRAMES_PER_ANTENNA = 20
DEAD_GAIN = 0.01  # of the median antenna's
CLIPPED_SHARE = 1e-3
FOLDS = 5


def calibrate(
    idle: ArrayLike,
    reference: ArrayLike,
    users: int,
    *,
    whiten: bool = False,
    pilot: tuple[complex, complex] = (1, 1),
) -> Calibration:
    """Measure each antenna's DC offset, noise and gain, and the power of one user.

    Args:
        idle: Frames of shape (frames, 2, M) with no user active.
        reference: Frames with exactly `users` active, over changing channels.
        users: K in the reference capture.
        whiten: Also remove the correlation between antennas, at O(M²) a frame.
        pilot: The two symbols that the users sent.
    """
    check_integer("users", users, 1)
    check_pilot(pilot)
    quiet, busy = _usable(idle, "idle"), _usable(reference, "reference")
    if quiet.shape[2] != busy.shape[2]:
        raise InputError(
            f"the idle capture has {quiet.shape[2]} antennas and the reference {busy.shape[2]}"
        )
    load = users * float(np.mean(np.abs(pilot) ** 2))  # the reference's power, in users
    dc_offset = quiet.mean(axis=(0, 1))
    noise = quiet.var(axis=(0, 1), ddof=1)
    signal = np.mean(np.abs(busy - dc_offset) ** 2, axis=(0, 1)) - noise
    live = _live_antennas(signal, noise, min(len(quiet), len(busy)))
    gain = np.maximum(signal, 0) / signal[live].mean()
    gain[live] = _shrink_gains(gain[live], len(busy))
    clipping, clip_level = _clipping_antennas(busy, live)

    draft = Calibration(
        dc_offset=dc_offset,
        antenna_noise_var=noise,
        gain=gain,
        user_power=float(np.mean(signal[live] / gain[live])) / load,
        noise_var=float(np.mean(noise[live] / gain[live])),
        effective_antennas=float(live.sum()),
        dead=tuple(np.flatnonzero(~live).tolist()),
        clipping=tuple(np.flatnonzero(clipping).tolist()),
        clip_level=clip_level,
        warnings=(
            *_antenna_warnings(live, clipping),
            *_length_warnings(len(quiet), len(busy), int(live.sum()) if whiten else 0),
        ),
    )
    quiet, busy = (draft.correct(draft.live_antennas(frames)) for frames in (quiet, busy))
    if not whiten:
        return dataclasses.replace(draft, effective_antennas=_effective_antennas(busy))
    whitening, effective = _whitening(busy, _covariance(quiet), draft.user_power * load)
    return dataclasses.replace(
        draft,
        whitening=whitening,
        noise_var=float(np.mean(np.abs(quiet @ whitening) ** 2)),
        effective_antennas=effective,
    )


def _usable(capture: ArrayLike, name: str) -> Samples:
    frames = as_frames(capture)[:, :, 0]
    valid = np.isfinite(frames).all(axis=(1, 2)) & frames.any(axis=(1, 2))
    if valid.sum() < MIN_FRAMES:
        raise InputError(
            f"the {name} capture has {valid.sum()} valid frames (finite, and not all zeros); "
            f"calibration needs {MIN_FRAMES}, and thousands are better"
        )
    return frames[valid].astype(np.complex128, copy=False)


def _live_antennas(signal: Floats, noise: Floats, frames: int) -> Flags:
    heard = signal > 4 * noise / np.sqrt(frames)  # four standard errors of the difference
    if not heard.any():
        raise InputError(
            "the reference capture is no stronger than the idle one on any antenna; "
            "are the two swapped, or the pilots elsewhere in the stream?"
        )
    return np.asarray(heard & (signal > DEAD_GAIN * np.median(signal[heard])))


def _shrink_gains(gain: Floats, frames: int) -> Floats:
    """Pull log-gains together by the share of their spread that is only sampling error."""
    log_gain = np.log(gain) - np.log(gain).mean()
    spread = float(log_gain.var())
    shrunk = np.exp(log_gain * max(1 - 1 / (frames * spread), 0.0)) if spread else gain
    return np.asarray(shrunk / shrunk.mean())


def _clipping_antennas(frames: Samples, live: Flags) -> tuple[Flags, float | None]:
    """A clipping antenna piles samples up at its extreme, where a Gaussian tail thins out."""
    parts = np.concatenate([frames.real, frames.imag]).reshape(-1, frames.shape[2])
    clipping, rails = np.zeros(len(live), np.bool_), []
    for antenna in np.flatnonzero(live):
        values, counts = np.unique(parts[:, antenna], return_counts=True)
        for edge, inside in ((0, 1), (-1, -2)) if len(values) > 1 else ():
            if counts[edge] > max(CLIPPED_SHARE * len(parts), 2 * counts[inside] + 4):
                clipping[antenna] = True
                rails.append(abs(float(values[edge])))
    # Antennas share a converter type; one that rails early must not flag the others' frames.
    unclipped_peak = np.abs(parts[:, live & ~clipping]).max(initial=0.0)
    return clipping, min((rail for rail in rails if rail >= unclipped_peak), default=None)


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


def _covariance(frames: Samples) -> Samples:
    rows = frames.reshape(-1, frames.shape[2])
    return np.asarray(rows.conj().T @ rows / len(rows))


def _effective_antennas(frames: Samples) -> float:
    """(tr C)² / ‖C‖², or less if the frames' power varies by more than that explains."""
    rows = frames[:, 0]  # a frame's two rows share their channels, so only one is a new sample
    power = np.sum(np.abs(rows) ** 2, axis=1)
    count = len(rows)
    # Leaving out each row's product with itself removes the bias of a short capture.
    squared_norm = np.sum(np.abs(rows.conj().T @ rows) ** 2) - np.sum(power**2)
    by_correlation = squared_norm / (count * (count - 1))
    by_power = power.var() / (1 + 2 * np.sqrt(2 / count))
    return float(
        np.clip(power.mean() ** 2 / max(by_correlation, by_power, 1e-300), 1, rows.shape[1])
    )


def _whitening(frames: Samples, noise: Samples, signal_power: float) -> tuple[Samples, float]:
    """A matrix that decorrelates the antennas and keeps the users' power, and its M_eff.

    A whitener scores the frames that it was fitted on too low, which would bias K. So it is the
    mean of several, each scaled on the frames that it did not see.
    """
    antennas = frames.shape[2]
    folds = np.array_split(frames, FOLDS)
    covariances = [_covariance(fold) for fold in folds]
    floor = max(float(np.trace(noise).real) / antennas / signal_power, 0.01)
    shrinkage = antennas / (antennas + len(frames) / 2)
    weighting, unseen_power, unseen = np.zeros_like(noise), 0.0, []
    for fold, covariance in zip(folds, covariances, strict=True):
        others = (np.sum(covariances, axis=0) - covariance) / (FOLDS - 1)
        strength, directions = np.linalg.eigh((others - noise) / signal_power)
        strength = (1 - shrinkage) * np.maximum(strength, 0) + shrinkage
        # 1/λ where the users are strong, and back to 0 where there is only noise to amplify.
        root = directions * (np.sqrt(strength) / (strength + floor)) @ directions.conj().T
        weights = root @ root
        weighting += weights / FOLDS
        unseen_power += float(np.vdot(weights, covariance - noise).real) / (FOLDS * antennas)
        unseen.append(fold @ root)
    if unseen_power <= 0:
        raise InputError("the reference capture is too weak or short to whiten; leave that out")
    weight, directions = np.linalg.eigh(weighting * (signal_power / unseen_power))
    whitening = directions * np.sqrt(np.maximum(weight, 0)) @ directions.conj().T
    return whitening, _effective_antennas(np.concatenate(unseen))
