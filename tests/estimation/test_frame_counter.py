"""What identification takes from the counter, and gives back to it."""

import numpy as np
import pytest

from rx_aue.datatypes import CF64
from rx_aue.estimation.estimates import join
from rx_aue.estimation.frame_counter import FrameCounter
from rx_aue.estimation.settings import Settings
from rx_aue.estimation.sums import frame_sums
from rx_aue.frontend.batch import Batch

USER_POWER, NOISE_VAR, DC = 1e-4, 1e-5, np.array([0.02, -0.01j, 0.01, 0.03j])


def bench(frames, *, users=3, seed=0):
    """Users on fixed channels, in a converter's units, with a DC offset."""
    rng = np.random.default_rng(seed)
    symbols = np.exp(2j * np.pi * rng.random((users, 64)))
    channels = np.exp(2j * np.pi * rng.random((users, 4)))
    turns = np.exp(2j * np.pi * np.outer(np.arange(2 * frames), rng.uniform(0.05, 0.15, users)))
    signal = np.einsum("nk,kp,km->npm", turns, symbols, channels).reshape(frames, 2, 64, 4)
    noise = rng.normal(size=(*signal.shape, 2)) @ [1, 1j]
    return USER_POWER**0.5 * signal + (NOISE_VAR / 2) ** 0.5 * noise + DC


def count(counter, frames):
    return join(counter.count(Batch("", counter.next_seq, frames, CF64)))


def test_adopted_units_give_the_count_with_no_code():
    counter, frames = FrameCounter(Settings(window=4)), bench(1200)
    counter.adopt_units(None, None, None)
    assert "eig_sum" not in count(counter, frames[:10]).schemes
    counter.adopt_units(np.full(4, NOISE_VAR), DC, USER_POWER)
    estimates = count(counter, frames[10:])
    assert (estimates.best[4:] == 3).all()
    assert estimates.health == ()
    np.testing.assert_array_equal(counter.correction.apply(frames), frames)


def test_adopted_units_yield_to_the_settings():
    counter, frames = FrameCounter(Settings(noise_var=2e-5, user_power=3e-4)), bench(20)
    count(counter, frames[:10])
    counter.adopt_units(np.full(4, NOISE_VAR), DC, USER_POWER)
    estimates = count(counter, frames[10:])
    assert (estimates.noise_var, estimates.user_power) == (2e-5, 3e-4)
    np.testing.assert_allclose(estimates.cov, frame_sums(frames[10:] - DC))


def test_each_part_has_the_correction_behind_its_sums():
    frames = bench(600) - DC
    frames[..., 2] = 0
    counter = FrameCounter(Settings(noise_var=NOISE_VAR, user_power=USER_POWER))
    parts = counter.count(Batch("", 0, frames, CF64))
    assert [parts[0].correction.antennas, list(counter.correction.live)] == [4, [0, 1, 3]]
    for part in parts:
        corrected = part.correction.apply(frames[part.seq : part.seq + len(part)])
        np.testing.assert_allclose(part.cov, frame_sums(corrected))


@pytest.mark.parametrize("size", [1, 32, 77])
def test_each_frames_common_cfo_does_not_depend_on_batching(size):
    frames, settings = bench(300) - DC, Settings(noise_var=NOISE_VAR, user_power=USER_POWER)
    whole, counter = (
        count(FrameCounter(settings), frames).common_cfo_by_frame(),
        FrameCounter(settings),
    )
    parts = [count(counter, frames[at : at + size]) for at in range(0, 300, size)]
    assert [cfo for part in parts for cfo in part.common_cfo_by_frame()] == whole
    assert whole[0] is None
    assert len(set(whole)) > 3
