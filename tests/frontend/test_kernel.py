"""The front end's kernel against the numpy that defines it."""

import numpy as np
import pytest

from rx_aue.frontend import windows

pytestmark = pytest.mark.skipif(not windows.COMPILED, reason="the kernel is not in use")


@pytest.fixture(params=[1, 3, 4, 9])
def samples(request):
    parts = np.random.default_rng(0).normal(3, size=(200, 2 * request.param))
    return parts.astype(np.float32).view(np.complex64)


@pytest.fixture
def both(monkeypatch):
    def both(function):
        compiled = function()
        monkeypatch.setattr(windows, "COMPILED", False)
        return compiled, function()

    return both


STARTS = np.array([5, 0, 163, 90, 91])


def test_windows_from_each_antennas_buffer(samples, both):
    def gather():
        out = np.empty((len(STARTS), 37, samples.shape[1]), np.complex64)
        windows.from_antennas([row.copy() for row in samples.T], STARTS, out)
        return out.tolist()

    assert both(gather) == (windows.from_array(samples, STARTS, 37).tolist(),) * 2


def test_windows_from_messages_that_split_samples(samples, both):
    data, size = samples.tobytes(), samples[0].nbytes
    payloads = [data[:3], b"", memoryview(data)[3:701], bytearray(data[701:])]

    def gather():
        out = np.empty((len(STARTS), 37 * size), np.uint8)
        windows.from_messages(payloads, STARTS * size, out)
        return out.tobytes()

    assert both(gather) == (windows.from_array(samples, STARTS, 37).tobytes(),) * 2


def test_products_and_moments(samples, both):
    cut, pairs = samples.reshape(4, 50, -1), np.array([[0, 37], [9, 9], [20, 2]])
    dc = np.tile(samples.mean(axis=0, dtype=complex), (13, 1))
    compiled, plain = both(lambda: (windows.products(cut, pairs, dc), *windows.moments(cut, 8)))
    for ours, definition in zip(compiled, plain, strict=True):
        np.testing.assert_allclose(ours, definition, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("start", [-1, 164, 2**62])
def test_the_kernel_reads_nothing_outside_its_arrays(samples, start):
    starts, rows = np.array([0, start]), [row.copy() for row in samples.T]
    dc = np.zeros((37, len(rows)), complex)
    for call in (
        lambda: windows.from_antennas(rows, starts, np.empty((2, 37, len(rows)), np.complex64)),
        lambda: windows.from_messages([bytes(150), bytes(50)], starts, np.empty((2, 37), np.uint8)),
        lambda: windows.products(samples[np.newaxis], starts[np.newaxis], dc),
    ):
        with pytest.raises(ValueError, match="out of range"):
            call()
