import numpy as np
import pytest

from rx_aue import Estimates
from rx_aue.estimation.combining import combine
from rx_aue.estimation.fused import PowerVariance
from rx_aue.estimation.sum_counter import Aperture
from rx_aue.estimation.sums import valid_sums


def head(sums, antennas, **said):
    return Estimates(0, antennas, (), None, None, np.array(sums, float), **said), slice(None)


def test_heads_are_scaled_to_one_unit_and_weighted_by_their_effective_antennas():
    quiet = head([[10] * 4], 16, effective_antennas=10.0, noise_var=0.1, user_power=1.0)
    loud = head([[2000] * 4], 30, noise_var=50.0, user_power=100.0)
    sums, aperture = combine([quiet, loud], None, 1.0)
    assert sums[0].tolist() == [17.5] * 4
    assert aperture == pytest.approx(Aperture(46, 0.4, 1, 40))


def test_the_noise_is_unknown_unless_every_head_has_one():
    heads = [head([[1] * 4], 8, noise_var=noise) for noise in (0.1, None)]
    assert combine(heads, None, None)[1].noise_var is None
    assert combine(heads, 0.3, None)[1].noise_var == pytest.approx(0.2)


def test_any_sum_that_is_not_finite_makes_the_frame_invalid():
    sums, _ = combine([head([[1, 1, np.nan, 0], [1, 1, 1, 0]], 8)], None, None)
    assert valid_sums(sums).tolist() == [False, True]


def test_fading_averages_over_the_heads_and_an_error_of_power_does_not():
    said = {"effective_antennas": 4.0, "pilot_length": 64}
    heads = [head([[1] * 4], 4, power_variance=PowerVariance(0.25 + 0.6, 0.1), **said)] * 2
    aperture = combine(heads, None, None)[1]
    assert aperture.power_variance == pytest.approx((0.125 + 0.6, 0.1))
    assert aperture.pilot_length == 64
