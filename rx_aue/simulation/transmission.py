"""What one real transmitter plays in a loop, and where a receiver then finds silence."""

import math
from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rx_aue.arrays import Samples
from rx_aue.detection.sequences import own_sequence
from rx_aue.errors import SettingsError, check_integer
from rx_aue.frontend.framing import Framing
from rx_aue.limits import MAX_PILOT_LENGTH
from rx_aue.simulation.scenario import check_burst
from rx_aue.simulation.waveforms import with_prefix

RMS = 0.2
"""Of full scale. It leaves room for the peaks between samples, which a radio's filters restore."""
_MAX_PEAK = 0.7
MAX_LOOP_TIMES = 2**24
_DMA_TIMES = 4  # a cyclic buffer is moved in whole words
_SILENCE_TIMES = range(16, 4097)


def is_gapless(framing: Framing) -> bool:
    """Whether one symbol follows another for ever, so that a frame may start anywhere."""
    return framing.pace == 2 * framing.spacing


def looped_waveform(
    user: int,
    framing: Framing,
    min_times: int,
    pilot: tuple[complex, complex] = (1, 1),
    signatures: Samples | None = None,
    sequences: Samples | None = None,
) -> Samples:
    """Whole periods, each a burst from its first prefix on. Burst i starts at i·period, rounded.

    `sequences`, of shape (P, N) and power 1, take the place of the users' own.
    """
    check_integer("user", user, 0, None if signatures is None else signatures.shape[1] - 1)
    check_integer("min_samples", min_times, 1, MAX_LOOP_TIMES)
    weights, peak = np.array(pilot), max(map(abs, pilot))
    if signatures is not None:
        weights, peak = np.append(weights, signatures[:, user]), max(peak, abs(signatures).max())
    check_burst(len(weights), framing.spacing, framing.pace)
    period = Fraction(str(framing.pace))
    unit = math.lcm(period.numerator, _DMA_TIMES)
    if unit > MAX_LOOP_TIMES:
        raise SettingsError(
            f"a file of whole periods of {framing.pace} would pass the limit of "
            f"{MAX_LOOP_TIMES:,} samples; give a shorter `pilot_spacing` or `period`, or a period "
            "with fewer decimals"
        )
    symbol = with_prefix(_sequence(user, framing, sequences), framing.spacing)
    burst = np.outer(weights * rms_for(sequences) / peak, symbol).ravel().astype(np.complex64)

    halves = 2 * np.arange(int(unit / period)) * period.numerator + period.denominator
    starts = halves // (2 * period.denominator)
    samples = np.zeros(unit, np.complex64)
    sliding_window_view(samples, len(burst), writeable=True)[starts] = burst
    return np.tile(samples, math.ceil(min_times / unit))


def rms_for(sequences: Samples | None) -> float:
    """Less than RMS if any user's peak would clip, so that all still have the same power."""
    return RMS if sequences is None else min(RMS, _MAX_PEAK / float(np.abs(sequences).max()))


def _sequence(user: int, framing: Framing, sequences: Samples | None) -> Samples:
    # Without a gap, a prefix would only break the signal's repetition.
    length = framing.spacing if is_gapless(framing) else framing.pilot_length
    if sequences is not None:
        check_integer("user", user, 0, sequences.shape[1] - 1)
        if length != framing.pilot_length:
            raise SettingsError("`sequences` behind a prefix need a `period` with a gap")
        return sequences[:, user]
    if length > MAX_PILOT_LENGTH:
        raise SettingsError(
            f"without a gap, each symbol is a sequence of `pilot_spacing` samples, and {length:,} "
            f"is past the limit of {MAX_PILOT_LENGTH:,}; give a `period` with a gap"
        )
    return own_sequence(user, length, framing.spacing)


def quiet_part(framing: Framing) -> tuple[int, int] | None:
    """A `silence` between bursts, with margins for late users, echoes and filters.

    It holds wherever in the prefix a frame starts. None if the gap is too short for one.
    """
    burst = (2 + framing.preamble_length) * framing.spacing
    prefix, gap = framing.spacing - framing.pilot_length, math.floor(framing.pace) - burst
    margin = max(prefix, 8) + gap // 8
    room = gap - prefix - 2 * margin
    if room < _SILENCE_TIMES[0]:
        return None
    return burst + margin, burst + margin + min(room, _SILENCE_TIMES[-1])
