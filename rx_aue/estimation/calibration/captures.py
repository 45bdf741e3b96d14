"""Whether a calibration's captures hold what they are said to: nobody, and then steady users."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from rx_aue.arrays import Floats, Samples
from rx_aue.errors import InputError
from rx_aue.estimation.sums import as_frames
from rx_aue.frontend.correlator import LONG_PILOT

MIN_FRAMES = 10
_STEP_EVIDENCE = 25.0  # a log likelihood ratio; steady frames reach it under once in 10⁶
_STEP_RATIO = 1.25  # a receiver that warms up drifts by less than this 1 dB
_BLOCKS = 8
_NEGLIGIBLE = 0.02  # of a mean power
_MOST_TAPS, _MOST_ANTENNAS, _MOST_SAMPLES = 32, 8, 2**15  # enough to tell

_RADIO_ON = "a transmitter was on during the idle capture"
_RECORD_AGAIN = "switch every transmitter off, wait a second, and record it again"


def usable_frames(capture: ArrayLike, name: str) -> Samples:
    frames = as_frames(capture)
    valid = np.isfinite(frames).all(axis=(1, 2, 3)) & frames.any(axis=(1, 2, 3))
    if valid.sum() < MIN_FRAMES:
        raise InputError(
            f"the {name} capture has {valid.sum()} valid frames (finite, and not all zeros); "
            f"calibration needs {MIN_FRAMES}, and thousands are better"
        )
    return frames[valid].astype(np.complex128, copy=False)


def quiet_frames(idle: ArrayLike) -> tuple[Samples, list[str]]:
    """An idle capture without the frames that are plainly too loud, and a warning of any such."""
    frames, warnings = usable_frames(idle, "idle"), []
    if step := _step_in(_frame_powers(frames)):
        if step.ratio > 1:
            frames = frames[step.frame + 1 :]  # the next one may hold the signal's end
            where, cause = (
                f"before frame {step.frame:,}",
                "a stale start, or a transmitter still on",
            )
        else:
            where, cause = f"from frame {step.frame:,} on", "a transmitter that came on"
            frames = frames[: step.frame - 1]
        trouble = (
            f"the idle capture is {abs(10 * math.log10(step.ratio)):.1f} dB stronger "
            f"{where}, as from {cause}"
        )
        if len(frames) < MIN_FRAMES:
            raise InputError(f"{trouble}; {_RECORD_AGAIN}")
        warnings.append(f"{trouble}; those frames are left out")

    power = _frame_powers(frames)
    typical = np.median(power) or power.max()  # coarse integers can leave most frames at 0
    # White noise is this loud once in 10⁸ frames, even if all antennas hear the same.
    loud = power > typical * (3 + 10 / frames.shape[2])
    if loud.any() and power.mean() > (1 + _NEGLIGIBLE) * power[~loud].mean():
        frames = frames[~loud]
        warnings.append(
            f"something sends in {loud.sum():,} frames of the idle capture, from frame "
            f"{loud.argmax():,} on; those frames are left out"
        )
    return frames, warnings


def check_idle(quiet: Samples, busy: Samples, users: int) -> list[str]:
    """Warn of a transmitter in the idle capture, or refuse one that would spoil the result."""
    if quiet.shape[3] != busy.shape[3]:
        raise InputError(
            f"the idle capture has {quiet.shape[3]} antennas and the reference {busy.shape[3]}"
        )
    dc_offset = quiet.mean(axis=(0, 1, 2))
    quiet = quiet - dc_offset
    idle_power = np.mean(np.abs(quiet) ** 2, axis=(0, 1, 2))
    added = np.mean(np.abs(busy - dc_offset) ** 2, axis=(0, 1, 2)) - idle_power
    one_user = float(added.mean()) / users
    repeated = np.abs(np.mean(quiet[:, 0] * quiet[:, 1].conj(), axis=(0, 1)))
    # A tone of the receiver's own would be in the reference too.
    gone = (repeated > idle_power / 2) & (added < -idle_power / 4) & busy.any(axis=(0, 1, 2))

    heard_best = quiet[..., np.argsort(-repeated)[:_MOST_ANTENNAS]]
    if long_pilots := quiet.shape[2] >= LONG_PILOT:
        found = _wideband_repetition(heard_best) > 0
    else:
        # Here coloured noise repeats too, so speak only of what would change a count.
        found = _wideband_repetition(_across_frames(heard_best)) > max(one_user / 4, 0)

    if one_user <= 0 and (found or gone.any()):
        raise InputError(
            f"{_RADIO_ON}, and the reference is no stronger; unless the two are swapped, "
            f"{_RECORD_AGAIN}"
        )
    if not found and not gone.any():
        return []
    hides_users = np.any((added < repeated) & (repeated > idle_power / 4))
    spoils = long_pilots and (hides_users or repeated.mean() > one_user / 4)
    if gone.any() or spoils:
        raise InputError(f"{_RADIO_ON}, and would be taken for noise; {_RECORD_AGAIN}")
    return [
        "the idle capture's two symbols repeat, as when a transmitter is left on, so the noise "
        f"reads high and the counts low; {_RECORD_AGAIN}"
    ]


def check_steady(reference: Samples, name: str) -> list[str]:
    """Warn if the users did not all send throughout. Only for channels that do not fade."""
    step = _step_in(_frame_powers(reference))
    if step is None:
        return []
    return [
        f"the power of {name} steps by {-10 * math.log10(step.ratio):+.1f} dB at frame "
        f"{step.frame:,}, as after a stale start or when a transmitter comes or goes, so the "
        "user power is off; record it again"
    ]


def _frame_powers(frames: Samples) -> Floats:
    means = frames.mean(axis=(1, 2))
    dc_offset = np.median(means.real, axis=0) + 1j * np.median(means.imag, axis=0)
    return np.asarray(np.mean(np.abs(frames - dc_offset) ** 2, axis=(1, 2, 3)))


class _Step(NamedTuple):
    frame: int  # the first one after it
    ratio: float  # the power before, over that after


def _step_in(power: Floats) -> _Step | None:
    """The likeliest step in gamma-distributed powers, if it is sure and large."""
    if not power.any():
        return None
    power = power / power.mean() + 1e-12
    early = np.arange(1, len(power))
    late = len(power) - early
    before, after = np.cumsum(power)[:-1] / early, np.cumsum(power[::-1])[-2::-1] / late
    gain = -early * np.log(before) - late * np.log(after)
    best = int(gain.argmax())

    parts = np.split(power, [best + 1])
    wander = np.concatenate([part / part.mean() - 1 for part in parts])
    # Two tones that beat, or a gain that drifts, make the means of whole blocks vary.
    block = max(min(*map(len, parts), len(power) // _BLOCKS), 1)
    block_means = wander[: len(wander) // block * block].reshape(-1, block).mean(axis=1)
    evidence = gain[best] / max(wander.var(), block * block_means.var(), 1e-12)
    doubt_of_variance = 1 + 100 / len(wander)
    ratio, bias = float(before[best] / after[best]), abs(max(parts, key=len).mean() - 1)
    matters = max(ratio, 1 / ratio) > _STEP_RATIO and bias > _NEGLIGIBLE
    sure = evidence > _STEP_EVIDENCE * doubt_of_variance
    return _Step(best + 1, ratio) if sure and matters else None


def _across_frames(frames: Samples) -> Samples:
    """Long symbols made of one sample from each of many frames. A tone is still a tone there."""
    length = min(3 * _MOST_TAPS, len(frames))
    first_samples = frames[: len(frames) // length * length, :, 0]
    return first_samples.reshape(-1, length, 2, frames.shape[3]).swapaxes(1, 2)


def _wideband_repetition(frames: Samples) -> float:
    """The power that repeats from one symbol to the next and is no tone; 0 unless that is sure.

    Each antenna goes through its own prediction-error filter, which notches tones and whitens
    coloured noise. A sequence has more spectral lines than the filter has taps, so it passes.
    """
    length = frames.shape[2]
    taps = min(length // 3, _MOST_TAPS)
    frames = frames[:: max(len(frames) * length // _MOST_SAMPLES, 1)]
    powers, sure = [], False
    for symbols in np.moveaxis(frames, 3, 0):
        floor = 1e-6 * float(np.mean(np.abs(symbols) ** 2))  # for input with no noise at all
        if not floor:
            continue
        rows = sliding_window_view(symbols, taps + 1, axis=2).reshape(-1, taps + 1)
        covariance = rows.conj().T @ rows / len(rows) + floor * np.eye(taps + 1)
        predictor = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
        errors = (rows @ np.append(-predictor, 1)).reshape(len(frames), 2, -1)
        products = errors[:, 0] * errors[:, 1].conj()
        powers.append(abs(products.mean()))
        # A tone leaves at most 1/(4·taps) of the noise's power, so allow for six. Noise passes
        # five standard errors once in e²⁵ captures.
        by_tones = 1.5 / taps * (float(np.mean(np.abs(errors) ** 2)) + floor)
        sure |= powers[-1] > by_tones + 5 * np.linalg.norm(products) / products.size
    return float(np.mean(powers)) if sure else 0.0
