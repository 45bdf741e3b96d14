"""What cheap radios add to a signal. Left in, it would pass for noise, or for a stranger."""

import functools
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.detection.gapless.codebook import Codebook, conjugated
from rx_aue.detection.statistics import TINY, squared

_SIGNIFICANT = 7.0  # in noise variances: noise alone passes for one term in 1,100
_MOST_GAIN_TERMS, _SAMPLES_PER_GAIN_TERM = 16, 32


class Flaws(NamedTuple):
    """`waveform` is all the transmitters' flaws, shape (M, 2P). For each transmitter:

    Attributes:
        cfo_error: What to add to its CFO: a Gauss-Newton step.
        cfo_spread: The standard deviation that noise gives that step.
        wander: The power of its gain's changes within the frame, over that of its mean.
    """

    waveform: Samples
    cfo_error: Floats
    cfo_spread: Floats
    wander: Floats


def receiver_image(signal: Samples, residual: Samples) -> Samples:
    """The mirror image of `signal` that each antenna's IQ imbalance leaves in `residual`."""
    overlap = np.sum(signal * residual, axis=1)
    energy = squared(signal).sum(axis=1) + TINY
    real = squared(overlap) > _SIGNIFICANT * energy * squared(residual).mean(axis=1)
    return np.asarray((real * overlap / energy)[:, None] * signal.conj())


def transmitter_flaws(
    codebook: Codebook, spectra: Samples, channels: Samples, carriers: Samples, residual: Samples
) -> Flaws:
    """Fit each transmitter's phase noise, clock drift and IQ image to a whitened residual.

    Shapes: `spectra` (K, P), `channels` (K, M, P), `carriers` (K, 2, P), `residual` (M, 2P).
    The terms are small and nearly orthogonal, so each is fitted alone, and kept if significant.
    """
    count, antennas, length = channels.shape
    noise = squared(residual).mean()
    shapes = _gain_shapes(2 * length)
    ramp = shapes[0].reshape(2, length)
    sent = np.stack([spectra, spectra * codebook.frequencies, conjugated(spectra)], axis=1)
    # Axes: transmitter; the signal, its slope and its image; antenna; time.
    parts = np.fft.ifft(sent[:, :, None] * channels[:, None])
    energies = 2 * squared(parts).sum(axis=(2, 3))[:, :, None] + TINY
    symbols = residual.reshape(antennas, 2, length).swapaxes(0, 1)
    overlaps = (parts.conj()[:, :, None] * symbols).sum(axis=3)
    overlaps *= carriers.conj()[:, None]

    def kept(terms: Samples, energy: Floats) -> Samples:
        return np.where(squared(terms) * energy > _SIGNIFICANT * noise, terms, 0)

    gain = overlaps[:, 0].reshape(count, 2 * length) @ shapes.T / energies[:, 0]
    drift = (overlaps[:, 1] * ramp).sum(axis=(1, 2))[:, None] / energies[:, 1]
    image = overlaps[:, 2].sum(axis=(1, 2))[:, None] / energies[:, 2]
    changes = kept(gain, energies[:, 0])
    envelopes = np.empty_like(overlaps)
    envelopes[:, 0] = (changes @ shapes).reshape(count, 2, length)
    envelopes[:, 1] = kept(drift, energies[:, 1])[:, :, None] * ramp
    envelopes[:, 2] = kept(image, energies[:, 2])[:, :, None]
    envelopes *= carriers[:, None]
    waveform = (parts[:, :, :, None] * envelopes[:, :, None]).sum(axis=(0, 1))

    cycles_per_radian = (ramp[1, 0] - ramp[0, 0]) / (2 * np.pi)
    return Flaws(
        waveform.reshape(antennas, 2 * length),
        cycles_per_radian * gain[:, 0].imag,
        cycles_per_radian * np.sqrt(noise / (2 * energies[:, 0, 0])),
        squared(changes).sum(axis=1),
    )


@functools.lru_cache(maxsize=4)
def _gain_shapes(times: int) -> Floats:
    """Orthogonal rows of power 1 and mean 0: a ramp, then cosines, which suit a random walk."""
    count = min(max(times // _SAMPLES_PER_GAIN_TERM, 1), _MOST_GAIN_TERMS)
    time = (np.arange(times) + 0.5) / times
    shapes = np.cos(np.pi * np.outer(time, np.arange(count + 1)))
    shapes[:, 1] = time
    basis, triangle = np.linalg.qr(shapes)
    return np.asarray((basis * np.sign(np.diag(triangle)) * times**0.5).T[1:])
