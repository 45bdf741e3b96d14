import numpy as np
import pytest

from rx_aue.frontend.blind_estimation import periodicity
from rx_aue.frontend.blind_estimation.capture import longest_unbroken
from rx_aue.frontend.chunks import Chunk, Tag
from rx_aue.frontend.clock import RadioClock
from tests.support.air import bursts
from tests.support.channels import normal


def test_only_consecutive_samples_are_studied():
    ramp = np.arange(100, dtype=np.complex64)[:, None]
    chunks = [Chunk(0, ramp[:20]), Chunk(25, ramp[25:], [Tag(40, "rx_slip")])]
    capture = longest_unbroken(chunks, 80, RadioClock(None, print))
    assert (capture.index, capture.samples.tolist()) == (40, ramp[40:85].tolist())


def test_correlation_is_the_literal_sum():
    first, second = normal(np.random.default_rng(0), 2, 40, 3)
    literal = [np.vdot(first[:9], second[lag : lag + 9]) for lag in range(20)]
    assert periodicity.correlation(first[:9], second, 20) == pytest.approx(literal, abs=1e-4)


def test_tones_and_dc_go_and_a_repeated_sequence_stays():
    rng, times = np.random.default_rng(0), np.arange(64 * 100)
    sequence = np.tile(np.fft.ifft(8 * 1j ** rng.integers(4, size=(64, 2)), axis=0), (100, 1))
    sequence -= sequence.mean(axis=0)
    tones = np.exp(2j * np.pi * np.outer(times, [0.1234, -0.3])) @ normal(rng, 2, 2)
    assert np.var(periodicity.without_tones(sequence + tones + 3) - sequence) < 0.01


def test_two_users_who_cancel_after_one_symbol_do_not_double_its_length():
    rng, times = np.random.default_rng(0), np.arange(128 * 60)
    sent = np.tile(normal(rng, 128, 2), (60, 1)) * np.exp(
        1j * np.pi * np.outer(times, [0, 1]) / 128
    )
    assert periodicity.cycle(periodicity.likeness(sent @ np.array([[1, 1], [1, -1]]))) == 128


@pytest.mark.parametrize("period", [600, 600.5, 777.25])
def test_the_period_is_exact_to_a_sample_over_the_capture(period):
    samples = bursts([2] * 40, antennas=1, period=period).samples
    assert periodicity.burst_period(samples, []) == pytest.approx(period, abs=1 / 40)
