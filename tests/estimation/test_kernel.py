"""The compiled kernel against the numpy functions that define it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rx_aue.estimation import fused, schemes, sums
from rx_aue.estimation.health import change_detector, screen
from tests.support import paper
from tests.support.channels import normal

kernel = pytest.importorskip("rx_aue.estimation._kernel", reason="the kernel was not compiled")


@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 70)),
    dtype=st.sampled_from([np.complex64, np.complex128]),
    shift=st.integers(0, 7),
    corrected=st.booleans(),
)
def test_sums_and_peaks_agree_at_any_size_and_alignment(shape, dtype, shift, corrected):
    length, antennas = shape
    frames = paper.random_frames(9, length * antennas, dtype=dtype).reshape(9, 2, *shape)
    frames[3], frames[4, 1, 0, 0] = 0, np.nan
    unaligned = np.frombuffer(bytes(shift) + frames.tobytes(), dtype, offset=shift)
    correction = sums.ColumnCorrection.of(frames[0, 0, 0], abs(frames[1, 0, 0]), length)
    correction = correction if corrected else None
    result, peaks = np.empty((9, 4)), np.empty(9)
    kernel.frame_sums(unaligned, result, *correction or ())
    kernel.frame_peaks(unaligned, peaks)
    expected = sums.frame_sums(frames, correction)
    np.testing.assert_allclose(result, expected, rtol=1e-12, atol=1e-10)
    np.testing.assert_array_equal(peaks, sums.frame_peaks(frames))


@given(
    users=st.sampled_from([0, 1, 25, 300]),
    antennas=st.sampled_from([1, 7, 32]),
    windowed=st.booleans(),
    noise_var=st.sampled_from([0.0, 0.1, 10.0]),
    angle=st.floats(-3, 3),
    model=st.tuples(st.floats(0, 1), st.floats(0, 0.3), st.floats(1, 50), st.floats(0, 3000)),
    own_power=st.sampled_from([(0.0, 0.0), (0.2, 0.0), (0.01, 0.6)]),
    span=st.tuples(st.integers(0, 70), st.integers(71, 200)),
)
def test_schemes_agree(users, antennas, windowed, noise_var, angle, model, own_power, span):
    frames = paper.random_frames(200, antennas, users)
    frames[80], frames[81, 0, 0], frames[82, 1, 0] = 0, np.nan, np.inf
    frames[83] *= 1e9
    own = sums.frame_sums(frames)
    means, looks = (own * 1.1, antennas * np.linspace(1, 600, 200)) if windowed else (own, None)
    told = schemes.Parameters(0.7, noise_var, 0.86, 2.0**53 if users else 5.0, antennas, *own_power)
    learned = fused.StreamModel(np.cos(angle), np.sin(angle), *model)
    results = []
    for evaluate in (kernel.evaluate, schemes.evaluate):
        results.append((np.ones(9), np.zeros((7, 200), np.int64), np.zeros((2, 200))))
        evaluate(own, means, looks, told, learned, *results[-1], *span)
    (moments, counts, soft), expected = results
    np.testing.assert_array_equal(moments, expected[0])
    np.testing.assert_array_equal(counts, expected[1])
    np.testing.assert_allclose(soft, expected[2], rtol=1e-7, atol=1e-9)


def test_arrays_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="sizes"):
        kernel.frame_sums(paper.random_frames(3, 5), np.empty((4, 4)))


@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 9)),
    dtype=st.sampled_from([np.complex64, np.complex128]),
    corrected=st.booleans(),
)
def test_change_detectors_agree(shape, dtype, corrected):
    length, antennas = shape
    frames = paper.random_frames(160, length * antennas, 4, dtype=dtype).reshape(10, 16, 2, *shape)
    frames[1, 3], frames[2, 4, 1, 0, 0], frames[7] = 0, np.nan, 0
    frames[4:, ..., 0] *= 30
    correction = sums.ColumnCorrection.of(frames[0, 0, 0, 0], abs(frames[0, 1, 0, 0]), length)
    correction = correction if corrected else None
    compiled, defined = change_detector.new_memory(antennas), change_detector.new_memory(antennas)
    for run in frames:
        surprised = kernel.detect_change(run, len(run), compiled, *correction or ())
        assert surprised == change_detector.detect_change(run, defined, correction)
        np.testing.assert_allclose(compiled, defined, rtol=1e-7, atol=1e-7)


@given(
    shape=st.tuples(st.sampled_from([16, 31, 32, 75]), st.integers(1, 5)),
    dtype=st.sampled_from([np.complex64, np.complex128]),
    noise_var=st.sampled_from([0.0, 0.01, 5.0]),
    least=st.sampled_from([0.1, 3.0]),
)
def test_screens_agree(shape, dtype, noise_var, least):
    rng = np.random.default_rng(0)
    frames = (normal(rng, 60, 2, 1, shape[1]) + 0.1 * normal(rng, 60, 2, *shape)).astype(dtype)
    frames[[20, 21, 50]] += normal(rng, 3, 2, *shape)
    frames[5], frames[6, 1, 0, 0] = 0, np.nan
    own, levels = sums.frame_sums(frames), screen.Levels(noise_var, least, 0.1)
    taps = screen.edge_taps(shape[0], np.linspace(1, 2, shape[1]))
    compiled, defined, at = screen.new_memory(), screen.new_memory(), 0
    compiled[screen.USERS_VARIANCE] = defined[screen.USERS_VARIANCE] = 1
    while at < 60:
        stopped = kernel.screen(frames, own, taps, levels, compiled, at)
        assert stopped == screen.screen(frames, own, taps, levels, defined, at)
        np.testing.assert_allclose(compiled, defined, rtol=1e-9, atol=1e-12)
        at = stopped + 1
