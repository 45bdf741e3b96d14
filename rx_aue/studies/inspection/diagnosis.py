"""What a capture holds instead, where no known pilots are found in it."""

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.frontend.blind_estimation.capture import loudest
from rx_aue.frontend.blind_estimation.periodicity import MAIN_LOBE, correlation
from rx_aue.frontend.chunks import Chunk
from rx_aue.studies.inspection.study import Study

_MOST_SAMPLES, _MOST_ANTENNAS, _MOST_TRIED = 2**20, 64, 3
_NEIGHBOURS = 0.15  # our own samples are 0.47 like the next, and a third of that at −3 dB SNR
_BLOCK = 256  # sample times. Noise moves the power of so many by 0.3 dB, and never by 3
_FEWEST_BLOCKS = 16  # fewer leave a spectrum too rough to judge
_BURST, _LINE = 2, 6  # times the quiet blocks' power, and the median frequency's


def likely_antennas(capture: Chunk) -> list[int]:
    """Other numbers of antennas that the samples suggest.

    In a file of M interleaved antennas, each value is most like the one M further on.
    """
    told = capture.samples.shape[1]
    values = _clean(capture).reshape(-1, 1)
    if len(values) < _BLOCK or not values.any():
        return []
    alike = np.abs(correlation(values, values, _MOST_ANTENNAS + 1))
    alike = alike[1:] / alike[0]
    least = max(_NEIGHBOURS, alike[told - 1] if told <= _MOST_ANTENNAS else 1)
    return [int(at) + 1 for at in np.argsort(-alike)[:_MOST_TRIED] if alike[at] > least]


def regrouped(capture: Chunk, antennas: int) -> Chunk:
    index, skipped = divmod(-capture.index * capture.samples.shape[1], antennas)
    values = capture.samples.reshape(-1)[skipped:]
    return Chunk(-index, values[: len(values) // antennas * antennas].reshape(-1, antennas))


def describe(capture: Chunk, study: Study) -> str:
    samples = _clean(capture)
    if not samples.any():
        return "the samples never change, or are not finite, as if the radio were not running"
    if (cycle := study.cycle or 0) > 2 * MAIN_LOBE:
        return study.against_a_gapless(cycle) or (
            f"something comes again every {cycle} sample times, but not as two equal symbols"
        )
    if len(samples) < _FEWEST_BLOCKS * _BLOCK:
        return "the capture is too short to tell what it holds"
    blocks = samples[: len(samples) // _BLOCK * _BLOCK].reshape(-1, _BLOCK, samples.shape[1])
    power = np.mean(np.abs(blocks) ** 2, axis=(1, 2))
    if power.max() > _BURST * np.quantile(power, 0.1):
        return "a signal comes and goes, but it holds no two equal symbols at a steady period"
    spectra = np.fft.fft(blocks * np.hanning(_BLOCK)[:, np.newaxis], axis=1)
    spectrum = np.mean(np.abs(spectra) ** 2, axis=(0, 2))
    if spectrum.max() > _LINE * np.median(spectrum):
        return "a tone or a narrow signal is on, but nothing in it repeats as pilots do"
    if lags := study.lags[1:]:
        return (
            f"a signal is a little like itself after {lags[0]} sample times, as data or echoes are"
        )
    return "this looks like noise alone: its power is steady, and nothing in it repeats"


def _clean(capture: Chunk) -> Samples:
    """The loudest part, finite and without DC."""
    part = loudest(capture, max(_MOST_SAMPLES // capture.samples.shape[1], 1))
    samples = np.nan_to_num(part.samples, posinf=0, neginf=0).astype(np.complex128)
    return np.asarray(samples - samples.mean(axis=0))
