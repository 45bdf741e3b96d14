import numpy as np
import pytest

from rx_aue.frontend.alignment import Alignment
from rx_aue.frontend.framing import Framing

FRAMINGS = [Framing(), Framing(period=20), Framing(pilot_length=16, pilot_spacing=20, period=200.5)]


def stream(framing, level, rng):
    """Data as strong as the pilots fills the period, so only their repetition shows."""
    x = rng.normal(size=(round(400 * framing.pace), 4, 2)) @ [1, 1j]
    starts = np.rint(np.arange(399) * framing.pace).astype(int)
    first = np.add.outer(starts, range(framing.pilot_length))
    x[first + framing.spacing] = x[first]
    return level * x + rng.normal(size=(*x.shape, 2)) @ [1, 1j] + 3


@pytest.mark.parametrize("framing", FRAMINGS)
@pytest.mark.parametrize("lost", [0, 7])
def test_a_loss_is_told_from_none(framing, lost):
    x = stream(framing, 3, np.random.default_rng(0))
    half = len(x) // 2
    alignment = Alignment(x[:half], x[half + lost :], half, framing)
    assert (alignment.slipped, alignment.favour(7)) == (bool(lost), bool(lost))


@pytest.mark.parametrize("framing", FRAMINGS)
@pytest.mark.parametrize("levels", [(0, 0), (3, 0), (0, 3)])
def test_nothing_is_sure_while_either_side_is_idle(framing, levels):
    rng = np.random.default_rng(0)
    for _ in range(3):
        alignment = Alignment(*(stream(framing, level, rng) for level in levels), 0, framing)
        assert (alignment.slipped, alignment.favour(7)) == (False, None)


@pytest.mark.parametrize("value", [0, np.nan, 1e300])
def test_nothing_is_sure_without_samples_to_speak_of(value):
    x = np.full((99, 2), value, complex)
    assert Alignment(x, x, 0, Framing()).favour(1) is None
