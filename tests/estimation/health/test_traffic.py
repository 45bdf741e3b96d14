"""Other traffic gets its code on the frames that it spoils, and users who come and go get none."""

import numpy as np
import pytest

from rx_aue import Estimator, Receiver, Settings
from rx_aue.detection.sequences import own_sequences
from rx_aue.estimation.estimates import join
from tests.support import radios
from tests.support.channels import Loop, normal

FRAMES, SETTLED = 400, 150


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def traffic(rng, shape, power, band):
    """Bursts a fifth of the time that start and end anywhere. A band of 0 is a tone."""
    count, _, length, antennas = shape
    times = np.arange(count * 2 * length)
    busy = np.zeros(len(times), bool)
    for start in rng.integers(40 * length, len(times), count // 9):
        busy[start : start + rng.integers(length, 8 * length)] = True
    if band:
        inside = abs(np.fft.fftfreq(len(times)) - 0.05 * (band < 1)) <= band / 2
        signal = np.fft.ifft(inside * normal(rng, len(times)), norm="ortho") / band**0.5
    else:
        signal = np.exp(0.7j * times)
    heard = np.outer(power**0.5 * signal * busy, np.exp(2j * np.pi * rng.random(antennas)))
    return heard.reshape(shape).astype(np.complex64), busy.reshape(count, -1).any(axis=1)


def assert_flagged_where_spoiled(estimates, users, hit, share=0.95):
    flagged, wrong = estimates.flagged("interference"), hit & (estimates.best != users)
    assert estimates.health == ("interference",)
    assert not flagged[~hit].any()
    assert wrong[SETTLED:].sum() > 10
    assert flagged[SETTLED:][wrong[SETTLED:]].mean() > share


@pytest.mark.parametrize("band", [1, 0.4, 0.1, 0])
@pytest.mark.parametrize(("antennas", "power", "calibrated"), [(1, 1, False), (2, 10, True)])
def test_each_spoiled_frame_is_flagged(rng, band, antennas, power, calibrated):
    loop = Loop(rng, antennas)
    frames = loop.frames(np.tile([1, 0, 1], (FRAMES, 1)))
    other, hit = traffic(rng, frames.shape, power, band)
    told = Settings(calibration=loop.calibration()) if calibrated else loop.settings
    assert_flagged_where_spoiled(Estimator(told).update(frames + other), 2, hit)


@pytest.mark.parametrize(
    ("users", "options"),
    [(0, {}), (2, {"length": 64}), (2, {"band": 1}), (2, {"cfo": 12})],
    ids=["nobody", "short pilots", "pilots fill the band", "wide offsets"],
)
def test_traffic_weaker_than_a_user_is_flagged(rng, users, options):
    loop = Loop(rng, 1, **options)
    frames = loop.frames(np.tile(np.arange(3) < users, (FRAMES, 1)))
    other, hit = traffic(rng, frames.shape, 0.8, 1)
    share = 0.9 if "length" in options else 0.95  # P = 64 gives the band's edge only six samples
    assert_flagged_where_spoiled(Estimator(loop.settings).update(frames + other), users, hit, share)


def test_one_burst_is_flagged_while_the_users_change_in_every_frame(rng):
    loop = Loop(rng, 1, cfo=0.5)
    frames = loop.frames(rng.integers(2, size=(100, 3)))
    frames[70, 1, 100:200] += 2 * normal(rng, 100, 1)
    assert np.flatnonzero(Estimator(loop.settings).update(frames).flagged()).tolist() == [70]


def test_spoiled_frames_stay_out_of_the_window_however_they_are_batched(rng):
    loop = Loop(rng, 2, length=64)
    frames = loop.frames(np.tile([1, 0, 1], (FRAMES, 1)))
    frames += traffic(rng, frames.shape, 10, 1)[0]
    frames[250:300] += 3 * normal(rng, 50, 2, 64, 2)
    told = Settings(calibration=loop.calibration(), window=20)
    whole = Estimator(told).update(frames)
    assert (whole.best[~whole.flagged()] == 2).all()
    assert whole.k_std[~whole.flagged()][20:150].max() < 0.1  # the window never started again
    for size in (1, 37):
        estimator, buffer, parts = Estimator(told), np.empty_like(frames[:size]), []
        for at in range(0, FRAMES, size):
            run = buffer[: len(frames[at : at + size])]
            run[:] = frames[at : at + size]
            parts.append(estimator.update(run))
        np.testing.assert_array_equal(join(parts).flagged(), whole.flagged())
        np.testing.assert_array_equal(join(parts).soft_table, whole.soft_table)


@pytest.mark.parametrize("band", [5 / 8, 1])
@pytest.mark.parametrize("hold", [5, 40, 250])
def test_radios_whose_offsets_cancel_are_users_on_one_antenna(rng, band, hold):
    loop = Loop(rng, 1, band=band)
    loop.cfos = np.array([0.1, 3.01, -7.48])
    on = np.tile([[1, 0, 0], [1, 1, 1], [0, 0, 0], [0, 1, 1]], (200 // hold + 1, 1)).repeat(hold, 0)
    estimates = Estimator(Settings(calibration=loop.calibration())).update(loop.frames(on))
    assert estimates.health == ()
    assert np.mean(estimates.best == on.sum(axis=1)) > 0.95  # though what `fused` learned is stale


def test_identification_does_not_hide_a_burst_as_noise(rng):
    bench = radios.draw_radios(rng, own_sequences(3, 256, 256), {0: 0, 2: 0}, 1)
    frames = radios.listen_to_frames(rng, bench, 1, 256, 30)
    frames[20:23] += 3 * normal(rng, 3, 2, 256, 1)
    receiver = Receiver.from_flags(pilot_length=256, identify=True, population=3)
    estimates = join(receiver.push(frames.reshape(-1, 1)) + receiver.finish())
    assert np.flatnonzero(estimates.flagged("interference")).tolist() == [20, 21, 22]


def test_strong_bursts_raise_no_lasting_fault(rng):
    loop = Loop(rng, 1, length=64)
    frames = loop.frames(np.tile([1, 0, 0], (FRAMES, 1)))
    other, hit = traffic(rng, frames.shape, 100, 1)
    told = Settings(calibration=loop.calibration(), cfo_max=0.1)
    assert_flagged_where_spoiled(Estimator(told).update(frames + other), 1, hit)


def test_traffic_that_has_long_gone_casts_no_doubt_on_a_new_user(rng):
    loop = Loop(rng, 1, length=64)
    frames = loop.frames(np.repeat([[1, 0, 0], [1, 1, 0]], [4200, 20], axis=0))
    frames[50] += 3 * np.exp(0.7j * np.arange(128)).reshape(2, 64, 1)
    assert np.flatnonzero(Estimator(loop.settings).update(frames).flagged()).tolist() == [50]
