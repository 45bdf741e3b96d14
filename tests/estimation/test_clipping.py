import numpy as np
import pytest

from rx_aue.datatypes import find_datatype
from rx_aue.estimation.clipping import Rail

CI16, PART = find_datatype("ci16_le"), np.dtype(np.float32)


def peaks(bits, shift, deviation):
    counts = np.random.default_rng(0).normal(0, deviation * 2 ** (bits - 1), (2000, 8)).round()
    stored = np.clip(counts, -(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
    reached = ((stored == 2 ** (bits - 1) - 1) | (stored <= 1 - 2 ** (bits - 1))).any(axis=1)
    return abs(stored).max(axis=1) * 2**shift / 32768, reached


@pytest.mark.parametrize("size", [1, 83, 2000])
@pytest.mark.parametrize(("bits", "shift"), [(12, 0), (12, 4), (14, 0), (14, 2), (16, 0)])
def test_the_rail_is_found_at_either_end_of_the_word(bits, shift, size):
    (values, reached), rail = peaks(bits, shift, 0.4), Rail(None, CI16)
    flags = np.concatenate([rail.clipped(values[at:][:size], PART) for at in range(0, 2000, size)])
    assert reached.sum() > 100
    assert not (flags & ~reached).any()
    assert (reached & ~flags).sum() <= 2


@pytest.mark.parametrize("deviation", [0.02, 0.06, 0.1])
def test_a_wide_adc_that_passes_those_values_is_not_clipping(deviation):
    assert not Rail(None, CI16).clipped(peaks(16, 0, deviation)[0], PART).any()


def test_a_level_in_counts_is_explained_and_set_aside():
    rail = Rail(2047, CI16)
    assert "--clip-level 2047" in rail.warning
    assert "0.0624695" in rail.warning
    assert rail.clipped(np.array([0.5, 1.0]), PART).tolist() == [False, True]
    assert Rail(2047, find_datatype("cf32_le")).warning is None
