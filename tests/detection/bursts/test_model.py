"""The factored algebra and the correlator, against dense matrices in time."""

import numpy as np
import pytest

from rx_aue.detection.bursts.correlator import Correlator
from rx_aue.detection.bursts.dictionary import Dictionary, unit_spectra
from rx_aue.detection.bursts.model import Model
from rx_aue.detection.bursts.paths import DC, Paths
from rx_aue.detection.sequences import own_sequences
from tests.support.timed_radios import gaussian

P, S = 32, 40
SEQUENCES = own_sequences(5, P, S)
DICTIONARY = Dictionary(unit_spectra(SEQUENCES), S, 1.0, 0)
PATHS = Paths(*map(np.array, ([1, 1, 2], [0, 0, 3], [2.0, 5, 7], [0.3, 0.3, -0.8], [1, 0.2, 0.5])))


def literal(user, delay, cfo):
    """Shape (2, P), with the phase counted from the frame's middle."""
    times = np.add.outer([0, S], np.arange(P)) - (S + P - 1) / 2
    return np.roll(SEQUENCES[:, user], int(delay)) * np.exp(2j * np.pi * cfo * times / S)


def test_the_gains_and_the_remainder_are_the_gaussian_posteriors():
    frame, background = gaussian(np.random.default_rng(0), 2, P, 3), [[1, 0.3j], [-0.3j, 0.5]]
    paths = DC.joined_by(PATHS)
    model = Model(DICTIONARY, np.fft.fft(frame, axis=1, norm="ortho"), paths, np.array(background))
    columns = [literal(*each).ravel() for each in zip(*PATHS[1:4], strict=True)]
    atoms, samples = np.column_stack([np.ones(2 * P), *columns]), frame.reshape(2 * P, -1)
    covariance = np.kron(background, np.eye(P)) + atoms * paths.power @ atoms.conj().T
    gains = (atoms * paths.power).conj().T @ np.linalg.solve(covariance, samples)
    remainder = np.fft.ifft(model.remainder(), axis=1, norm="ortho").reshape(2 * P, -1)
    assert model.gains == pytest.approx(gains, abs=1e-5)
    assert remainder == pytest.approx(samples - atoms @ gains, abs=1e-5)


@pytest.mark.parametrize(("index", "field"), [(0, "delay"), (1, "cfo")])
def test_the_slopes_are_the_derivatives(index, field):
    before, after = (
        DICTIONARY.received(PATHS._replace(**{field: getattr(PATHS, field) + step}))
        for step in (-0.005, 0.005)
    )
    assert DICTIONARY.slopes(PATHS)[index] == pytest.approx((after - before) / 0.01, abs=2e-3)


@pytest.mark.parametrize("antennas", [1, 16])
def test_the_correlator_peaks_at_the_path(antennas):
    frame = literal(3, 7, -0.8)[..., None] * gaussian(np.random.default_rng(0), antennas)
    peaks = Correlator(DICTIONARY).peaks(np.fft.fft(frame, axis=1), np.eye(2))
    best = np.unravel_index(peaks.height.argmax(), peaks.height.shape)
    assert best[1] == 3
    assert peaks.delay[best] == pytest.approx(7, abs=0.5)
    assert peaks.cfo[best] == pytest.approx(-0.8, abs=0.03)


def test_the_correlators_two_methods_agree():
    """Silent antennas add nothing, but make the method by pairs the cheaper one."""
    frame, correlator = gaussian(np.random.default_rng(0), 2, P, 2), Correlator(DICTIONARY)
    padded = np.pad(frame, [(0, 0), (0, 0), (0, 30)])
    few, many = (np.array(correlator.peaks(each, np.eye(2))) for each in (frame, padded))
    assert many == pytest.approx(few, rel=1e-4)
