"""Frames that were cut with a silence count the same from a file and after a replay."""

import dataclasses

import numpy as np
import pytest

from rx_aue import Settings, calibrate
from rx_aue.datatypes import DATATYPES
from rx_aue.estimation.frame_counter import FrameCounter
from rx_aue.formats.wire.frames import NativeDecoder, encode_frames
from rx_aue.frontend.batch import Batch, NoiseFloor
from tests.support.wire import frame_message

RNG = np.random.default_rng(0)
DC_OFFSET = np.array([0.1 - 0.053j, -0.081, 0.062j, 0.09 + 0.09j])
NOISE_VAR = np.array([1, 2, 1, 3]) * 2e-4


def frames_of(users, count=300):
    def normal(*shape):
        return RNG.normal(scale=0.5**0.5, size=(*shape, 2)).view(complex)[..., 0]

    sent = 0.05 * users**0.5 * normal(count, 1, 16, 4)
    return sent + NOISE_VAR**0.5 * normal(count, 2, 16, 4) + DC_OFFSET


@pytest.mark.parametrize("name", ["cf32_le", "ci8"])
@pytest.mark.parametrize("calibrated", [True, False])
def test_the_dc_is_taken_off_once(name, calibrated):
    datatype, settings = DATATYPES[name], Settings(user_power=0.05**2)
    if calibrated:
        settings = Settings(calibration=calibrate(frames_of(0), frames_of(3), 3))
    frames = datatype.decode(datatype.encode(frames_of(2))).reshape(-1, 2, 16, 4)
    stored = Batch("lab", 0, frames, datatype, floor=NoiseFloor(DC_OFFSET, NOISE_VAR))
    messages = [m for part in stored.standing_alone().split(7) for m in encode_frames(part)]
    (replayed,) = NativeDecoder().decode(messages, pytest.fail)

    def counts(batch):
        parts = FrameCounter(settings).count(batch)
        assert not any(part.findings for part in parts)
        return np.concatenate([part.best for part in parts])

    assert counts(replayed).tolist() == counts(stored).tolist()
    assert counts(stored).mean() == pytest.approx(2, abs=0.1)
    if not calibrated:  # as for a reader that knows no floor
        assert counts(dataclasses.replace(replayed, floor=None)).mean() == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("floor", [7, [[0, 0, 1]], [[0, 0, -1]] * 4, [[1e300, 0, 1]] * 4, ["x"]])
def test_a_bad_floor_is_rejected(floor):
    errors, message = [], frame_message(np.ones((1, 2, 4), np.complex64), floor=floor)
    assert NativeDecoder().decode([message], errors.append) == []
    assert "key floor" in str(errors[0])
