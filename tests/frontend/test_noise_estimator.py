import numpy as np
import pytest

from tests.frontend.test_synchroniser import GIVEN, T, codes, fixed, lose
from tests.support.air import cut
from tests.support.channels import normal

FLAGS = GIVEN | {"silence": "-200:-30"}


def floors(batches):
    return np.array([batch.floor.noise_var.mean() for batch in batches for _ in batch.frames])


@pytest.mark.parametrize("silence", ["-200:-30", "-40:-30"])
@pytest.mark.parametrize("edge", [0, 100])
def test_zeros_never_become_the_floor(silence, edge):
    samples = fixed(3, 600)
    samples[128 * T + edge : 400 * T + edge] = 0
    batches = cut(samples, **FLAGS | {"silence": silence})
    assert floors(batches)[32:] == pytest.approx(0.1, rel=0.15)
    assert set(codes(batches)) == {""}


@pytest.mark.parametrize("antennas", [1, 4])
def test_traffic_in_the_silence_is_flagged_on_its_frames_and_is_not_the_floor(antennas):
    rng, samples = np.random.default_rng(0), fixed(3, 400, antennas=antennas)
    hit = rng.random(400) < 0.2
    hit[:3] = True, True, False  # the first floor needs one clear silence in three
    samples[: 400 * T].reshape(400, T, -1)[hit, :210] += normal(rng, hit.sum(), 210, antennas)
    batches = cut(samples, **FLAGS)
    assert codes(batches) == ["interference" if each else "" for each in hit]
    assert floors(batches) == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize(("gain", "code"), [(4, "interference"), (0.2, "level")])
def test_a_step_is_flagged_until_the_floor_has_followed(gain, code):
    samples = fixed(3, 200)
    samples[100 * T :] *= gain
    batches = cut(samples, **FLAGS)
    assert codes(batches) == [""] * 100 + [code] * 8 + [""] * 92
    assert floors(batches)[108:] == pytest.approx(0.1 * gain**2, rel=0.15)


def test_a_silence_that_is_loud_and_quiet_by_turns_is_flagged_until_it_rests():
    samples = fixed(3, 500)
    busy = np.flatnonzero(np.arange(200) % 40 >= 20)
    noise = normal(np.random.default_rng(0), len(busy), 210, 4)
    samples[: 500 * T].reshape(500, T, 4)[busy, :210] += 2 * noise
    found = codes(cut(samples, **FLAGS))
    assert all(found[60:200])
    assert not any(found[350:])


def test_an_idle_carrier_near_dc_is_not_somebody_in_the_silence():
    samples = fixed(3, 200, noise_var=0.01)
    samples += 0.3 * np.exp(2j * np.pi * 0.00234 * np.arange(len(samples)))[:, np.newaxis]
    assert set(codes(cut(samples, **FLAGS))) == {""}


def test_a_small_step_is_followed_without_a_code():
    samples = fixed(3, 600)
    samples[300 * T :] *= 1.2
    batches = cut(samples, **FLAGS)
    assert set(codes(batches)) == {""}
    assert floors(batches)[512:] == pytest.approx(0.144, rel=0.04)


def test_the_floor_is_measured_afresh_after_a_jump():
    samples = lose(fixed(3, 200), 100, 100)
    samples[100 * T :] *= 1.3
    batches = cut(samples, **FLAGS | {"offset": "auto", "silence": "-120:-30"})
    assert floors(batches)[101:] == pytest.approx(0.169, rel=0.1)
