"""What a residual holds besides noise: tones, and transmitters that are none of the users."""

import math

import numpy as np

from rx_aue.arrays import Floats, Samples, squared
from rx_aue.detection.gapless.codebook import TONE
from rx_aue.detection.gapless.fit import Fit
from rx_aue.detection.gapless.replicas import Track
from rx_aue.detection.single import energies, to_bins, to_times
from rx_aue.detection.statistics import (
    FALSE_ALARM,
    TINY,
    gamma_surprise,
    principal_beams,
)

_PADDING = 4
_TONE_HEIGHT = 25.0  # over the bins around it: out of reach of noise, and of a sequence's lines
_GUARD, _AROUND = 3, 24  # bins of the frame's own FFT, on either side
_STRANGER_SURPRISE = -math.log(FALSE_ALARM)
_EMPTY_BEAM = 1e-3  # the product of a full beam's two symbols' energies is 1/4
_ROUNDING = 1e-6
_MODULATED = 0.1  # of a tone's power, in its gain's changes: far more than phase noise gives
_SAME_FRAME = 0.99  # a frame that is given twice repeats even its noise
_OWN_FLAWS = 10 ** (-24 / 10)
"""Of the users' power: what distortion, or an image that the fit does not model, may leave."""
_CLIPPING_FLAWS = 10 ** (-6 / 10)  # the same, for a receiver that clips hard
_CLIPPED_SHARE, _FEWEST_CLIPPED = 0.01, 12  # fewer values at the rails distort too little to tell


def strongest_tone(residual: Samples) -> Track | None:
    """A bare carrier, if one stands out. Fitted, it neither hides users nor counts as noise."""
    times = residual.shape[1]
    power = squared(np.fft.fft(_levelled(residual), _PADDING * times)).sum(axis=0)
    peak = int(power.argmax())
    side = np.arange(_PADDING * _GUARD, _PADDING * min(_AROUND, times // 2))
    around = max(power.take(peak + sign * side, mode="wrap").mean() for sign in (-1, 1))
    if power[peak] <= _TONE_HEIGHT * around:
        return None
    return Track(TONE, float(np.fft.fftfreq(len(power))[peak] * times / 2), 0.0, (0,))


def tone_is_there(fit: Fit, index: int) -> bool:
    height = fit.frame.shape[1] * np.mean(fit.power[index] / (fit.noise_var + TINY))
    return bool(height > _TONE_HEIGHT / 2)


def hears_stranger(fit: Fit) -> bool:
    """Whether the residual repeats from one symbol to the next, by more than the users' flaws."""
    return (
        exceeds_flaws(fit, float(np.abs(_repeating(fit)).sum()))
        and _repetition_surprise(fit) > _STRANGER_SURPRISE
    )


def hears_interferer(fit: Fit) -> bool:
    """Whether a narrow signal that is no bare tone outweighs the noise. It need not repeat."""
    left, is_tone = float(fit.noise_var.sum()), fit.users == TONE
    hump = fit.colour.hump_share() * left
    # A modulated carrier is fitted in part, as a tone whose gain wanders.
    modulated = is_tone & (fit.flaws.wander > _MODULATED)
    narrow = hump + float(fit.power[modulated].sum())
    return narrow > left - hump and exceeds_flaws(fit, narrow)


def recurs(fit: Fit, earlier: Samples) -> bool:
    """Whether the residual is a delayed copy of an earlier frame's, in part.

    This shows what one frame cannot: several strangers whose CFOs cancel from one symbol to the
    next, and a signal whose period is not P.
    """
    if not exceeds_flaws(fit, float(fit.noise_var.sum())):
        return False
    now, then = to_bins(_levelled(np.array([fit.residual, earlier])))
    coherence = squared(to_times((now * then.conj()).sum(axis=0))) * (now.shape[1] / len(now) ** 2)
    peak, lags = float(coherence.max()), len(coherence)
    # The other lags are the yardstick, since a tone or coloured noise raises them all.
    surprise = peak / (coherence.mean() + TINY) - math.log(lags)
    return bool(
        surprise > _STRANGER_SURPRISE
        and peak < _SAME_FRAME
        and exceeds_flaws(fit, peak**0.5 * float(fit.noise_var.sum()))
    )


def noise_beside_stranger(fit: Fit) -> Floats:
    """Each antenna's noise variance, without the strongest stranger."""
    return fit.noise_var_nulling(np.exp(1j * np.angle(_repeating(fit).sum())))


def _repetition_surprise(fit: Fit) -> float:
    length = fit.codebook.length
    beams = principal_beams(_levelled(fit.residual), most=4)
    symbols = to_bins(beams.reshape(len(beams), 2, length))
    products = symbols[:, 1] * symbols[:, 0].conj()
    # Each tap takes some noise that repeats out of the residual, which leaves the opposite.
    taken = fit.replicas.tap_counts @ np.exp(2j * np.pi * fit.replicas.cfos)
    repeating = products.sum(axis=1) + taken / (2 * fit.freedom)
    energy = energies(symbols).prod(axis=1) + _EMPTY_BEAM
    coherence = np.minimum(squared(repeating) / energy, 1 - _ROUNDING)
    # Coloured noise fills fewer bins than white, and so is coherent by chance more often.
    bins = energy / (energies(products) + _EMPTY_BEAM)
    score = -np.sum(np.maximum(bins - 1, 0) * np.log1p(-coherence))
    return gamma_surprise(float(score), len(beams))


def exceeds_flaws(fit: Fit, power: float) -> bool:
    """Whether so much power is more than the users' own flaws could leave."""
    users = float(fit.power.sum())
    if power <= _OWN_FLAWS * users:
        return False
    return power > _CLIPPING_FLAWS * users or not _is_clipped(fit.frame)


def _is_clipped(frame: Samples) -> bool:
    parts = np.stack([frame.real, frame.imag])
    railed = (parts == parts.max(axis=2, keepdims=True)) | (
        parts == parts.min(axis=2, keepdims=True)
    )
    most = railed.sum(axis=(0, 2)).max()
    return bool(most >= max(_CLIPPED_SHARE * 2 * frame.shape[1], _FEWEST_CLIPPED))


def _repeating(fit: Fit) -> Samples:
    first, second = fit.residual.reshape(-1, 2, fit.codebook.length).swapaxes(0, 1)
    return np.asarray(2 * (second * first.conj()).sum(axis=1) / fit.freedom)


def _levelled(rows: Samples) -> Samples:
    return np.asarray(rows / (np.sqrt(energies(rows))[..., None] + TINY))
