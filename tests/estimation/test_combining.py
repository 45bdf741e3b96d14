import numpy as np
import pytest

from rx_aue.estimation.combining import HeadSums, combine
from rx_aue.estimation.sums import valid_sums


def test_heads_are_scaled_to_one_unit_and_weighted_by_their_effective_antennas():
    quiet = HeadSums(np.full((1, 4), 10.0), 16, 10.0, 0.1, 1.0)
    loud = HeadSums(np.full((1, 4), 2000.0), 30, None, 50.0, 100.0)
    whole = combine([quiet, loud], None, 1.0)
    assert whole.sums[0].tolist() == [17.5] * 4
    assert whole[1:] == pytest.approx((46, 40, 0.4, 1))


def test_the_noise_is_unknown_unless_every_head_has_one():
    heads = [HeadSums(np.ones((1, 4)), 8, None, noise, None) for noise in (0.1, None)]
    assert combine(heads, None, None).noise_var is None
    assert combine(heads, 0.3, None).noise_var == pytest.approx(0.2)


def test_any_sum_that_is_not_finite_makes_the_frame_invalid():
    head = HeadSums(np.array([[1, 1, np.nan, 0], [1, 1, 1, 0]]), 8, None, None, None)
    assert valid_sums(combine([head], None, None).sums).tolist() == [False, True]
