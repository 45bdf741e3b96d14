"""The gapless search's arithmetic against literal versions, and what its constructor refuses."""

import numpy as np
import pytest

from rx_aue.detection.gapless import evidence
from rx_aue.detection.gapless.acquisition import Acquisition
from rx_aue.detection.gapless.codebook import Codebook
from rx_aue.detection.gapless.search import GaplessSearch
from rx_aue.detection.sequences import own_sequences
from rx_aue.detection.statistics import beta_surprise, gamma_surprise
from rx_aue.errors import InputError, SettingsError
from tests.support.radios import listen


def test_the_surface_is_the_literal_correlation():
    sequences, time = own_sequences(2, 32, 32), np.arange(64)
    frame = listen(np.random.default_rng(0), [], 1, 64).T
    cfos, power = Acquisition(Codebook(sequences), 1.5).surface(frame, 1)
    replicas = [
        [
            sequences[(time - delay) % 32, 1] * np.exp(2j * np.pi * cfo * time / 32)
            for delay in range(32)
        ]
        for cfo in cfos
    ]
    literal = np.abs(np.conj(replicas) @ frame[0]) ** 2
    assert cfos.tolist() == [step / 4 for step in range(-6, 7)]
    assert power == pytest.approx(literal / literal.mean(axis=1, keepdims=True), abs=1e-3)


def test_the_tails_are_those_of_drawn_numbers():
    draws = np.random.default_rng(0).exponential(size=(200_000, 12))
    sums = draws.cumsum(axis=1)
    assert gamma_surprise(8, 3) == pytest.approx(-np.log(np.mean(sums[:, 2] > 8)), abs=0.1)
    shares = np.array([0.3, 0.4, 0.5])
    drawn = np.mean(sums[:, :3] / sums[:, -1:] > shares, axis=0)
    assert beta_surprise(shares[None], [12])[0] == pytest.approx(-np.log(drawn), abs=0.1)


@pytest.mark.parametrize("length", [32, 128])
@pytest.mark.parametrize("tilt_db", [0, 40])
def test_noise_passes_no_more_often_than_stated(length, tilt_db):
    codebook, trials = Codebook(own_sequences(1, length, length)), 1500
    noise = listen(np.random.default_rng(0), [], 2 * length, trials).reshape(trials, 2, length)
    matched = noise * np.logspace(0, tilt_db / 20, length) * codebook.spectra[0].conj()
    surprise = evidence.surprise(codebook, np.zeros(trials, int), matched, np.zeros(trials))
    for chance in (0.1, 0.01):
        assert np.mean(surprise > -np.log(chance)) < 1.5 * chance


@pytest.mark.parametrize(("delay", "cfo"), [(0, 0), (17, 0), (40.5, 0), (3, -5)])
def test_sequences_that_are_shifts_of_each_other(delay, cfo):
    sequences = own_sequences(6, 64, 64)
    spectrum = np.fft.fft(sequences[:, 1]) * np.exp(-2j * np.pi * np.fft.fftfreq(64) * delay)
    sequences[:, 4] = 3j * np.fft.ifft(np.roll(spectrum, cfo))
    with pytest.raises(InputError, match=f"users 1 and 4 .* shifted by {delay:g} samples"):
        GaplessSearch(sequences, 64, 3)


def test_short_sequences_that_nearly_match_by_chance():
    with pytest.raises(InputError, match="users 0 and 5"):
        GaplessSearch(own_sequences(8, 16, 16), 16)


def test_a_shift_in_cfo_beyond_the_search_tells_users_apart():
    symbol = own_sequences(1, 64, 64)[:, 0]
    moved = symbol * np.exp(2j * np.pi * 9 * np.arange(64) / 64)
    search = GaplessSearch(np.stack([symbol, moved], axis=1), 64, 3)
    assert search.search(0, np.tile(moved, 2).reshape(2, 64, 1)).who.tolist() == [1]


@pytest.mark.parametrize(
    "sequences", [*(own_sequences(2, length, length) for length in (1, 2, 4, 8)), np.ones((256, 1))]
)
def test_sequences_too_short_to_name_anyone(sequences):
    with pytest.raises(InputError, match="too short"):
        GaplessSearch(sequences, len(sequences))


@pytest.mark.parametrize(
    ("shape", "cfo_max", "setting"),
    [
        ((4096, 100), None, "`cfo_max`"),
        ((2**16, 1), None, "`cfo_max`"),
        ((256, 10**6), 0, "`population`"),
        ((256, 2), -1, "`cfo_max`"),
    ],
)
def test_a_search_past_the_limits(shape, cfo_max, setting):
    with pytest.raises(SettingsError, match=setting):
        GaplessSearch(np.broadcast_to(1j, shape), shape[0], cfo_max)
