"""What cheap radios add to a signal. Left in, it would pass for noise, or for a stranger."""

import functools
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats, Samples, squared
from rx_aue.detection.gapless.codebook import conjugated
from rx_aue.detection.gapless.replicas import Replicas
from rx_aue.detection.single import energies, to_times
from rx_aue.detection.statistics import TINY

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
    overlap = (signal * residual).sum(axis=1)
    energy, noise = energies(signal) + TINY, energies(residual) / residual.shape[1]
    real = squared(overlap) > _SIGNIFICANT * energy * noise
    return np.asarray((real * overlap / energy)[:, None] * signal.conj())


def transmitter_flaws(replicas: Replicas, channels: Samples, residual: Samples) -> Flaws:
    """Fit each transmitter's phase noise, clock drift and IQ image to a whitened residual.

    `channels` has the shape (K, M, P), and `residual` (M, 2P). The terms are small and nearly
    orthogonal, so each is fitted alone, and kept if significant.
    """
    count, antennas, length = channels.shape
    noise = float(energies(residual).sum()) / residual.size
    shapes, spectra = _gain_shapes(2 * length), replicas.spectra
    ramp, carriers = shapes[0], replicas.carriers.reshape(count, 2 * length)
    sent = np.empty((3, count, length), np.complex64)
    sent[:] = spectra, spectra * replicas.codebook.frequencies, conjugated(spectra)
    # Axes: the signal, its slope and its image; transmitter; antenna; time.
    parts = to_times(sent[:, :, None] * channels)
    energy = 2 * energies(parts.reshape(3, count, antennas * length))[:, :, None] + TINY

    overlaps = np.zeros((3, count, 2, length), np.complex64)
    for antenna, symbols in enumerate(residual.conj().reshape(antennas, 2, length)):
        overlaps += parts[:, :, antenna, None] * symbols
    by_time = (overlaps.reshape(3, count, 2 * length) * carriers).conj()
    gain = by_time[0] @ shapes.T / energy[0]
    drift = by_time[1] @ ramp[:, None] / energy[1]
    image = by_time[2].sum(axis=1, keepdims=True) / energy[2]

    def kept(terms: Samples, energy: Floats) -> Samples:
        return np.asarray(terms * (squared(terms) * energy > _SIGNIFICANT * noise))

    changes = kept(gain, energy[0])
    envelopes = np.empty_like(by_time)
    envelopes[0] = changes @ shapes
    envelopes[1] = kept(drift, energy[1]) * ramp
    envelopes[2] = kept(image, energy[2])
    envelopes = (envelopes * carriers).reshape(overlaps.shape)
    waveform = np.empty((antennas, 2, length), np.complex64)
    for antenna in range(antennas):
        waveform[antenna] = (parts[:, :, antenna, None] * envelopes).sum(axis=(0, 1))

    cycles_per_radian = float((ramp[length] - ramp[0]).real) / (2 * np.pi)
    return Flaws(
        waveform.reshape(antennas, 2 * length),
        cycles_per_radian * gain[:, 0].imag,
        cycles_per_radian * np.sqrt(noise / (2 * energy[0, :, 0])),
        energies(changes),
    )


@functools.lru_cache(maxsize=4)
def _gain_shapes(times: int) -> Samples:
    """Orthogonal rows of power 1 and mean 0: a ramp, then cosines, which suit a random walk."""
    count = min(max(times // _SAMPLES_PER_GAIN_TERM, 1), _MOST_GAIN_TERMS)
    time = (np.arange(times) + 0.5) / times
    shapes = np.cos(np.pi * np.outer(time, np.arange(count + 1)))
    shapes[:, 1] = time
    basis, triangle = np.linalg.qr(shapes)
    return np.asarray((basis * np.sign(np.diag(triangle)) * times**0.5).T[1:], np.complex64, "C")
