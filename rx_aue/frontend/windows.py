"""Copies windows of samples, and takes their sums: the work that is done on every frame.

The numpy is the definition. Where the install could build it, a kernel does the same for
single-precision samples.
"""

import bisect
import itertools

import numpy as np
from numpy.lib.stride_tricks import as_strided

from rx_aue.arrays import Floats, Integers, Samples
from rx_aue.datatypes import Bytes
from rx_aue.kernel import COMPILED

if COMPILED:
    from rx_aue.frontend import _kernel


def _suits_kernel(samples: Samples) -> bool:
    return COMPILED and samples.dtype == np.complex64 and samples.flags.carray


def from_array(samples: Samples, starts: Integers, length: int) -> Samples:
    """A copy of shape (starts, length, M), from samples of shape (times, M)."""
    shape = len(samples) - length + 1, length, *samples.shape[1:]
    strides = samples.strides[0], *samples.strides
    if samples.flags.c_contiguous:  # several times quicker to set up than as_strided
        return np.ndarray(shape, samples.dtype, samples, 0, strides)[starts]
    return np.ascontiguousarray(as_strided(samples, shape, strides)[starts])


def from_antennas(buffers: list[Samples], starts: Integers, out: Samples) -> None:
    """Fill `out`, of shape (starts, length, M), from a contiguous array for each antenna."""
    if _suits_kernel(out) and buffers[0].dtype == out.dtype:
        _kernel.from_antennas(buffers, starts.astype(np.int64, copy=False), out.shape[1], out)
    else:
        for antenna, buffer in enumerate(buffers):
            out[:, :, antenna] = from_array(buffer, starts, out.shape[1])


def from_messages(payloads: list[Bytes], starts: Integers, out: Integers) -> None:
    """Fill `out`, of shape (starts, bytes), from payloads that continue one another."""
    if COMPILED:
        _kernel.from_messages(payloads, starts.astype(np.int64, copy=False), out.shape[1], out)
        return
    edges, slices = [0, *itertools.accumulate(map(len, payloads))], []
    for start in starts.tolist():
        which, stop = bisect.bisect_right(edges, start) - 1, start + out.shape[1]
        while start < stop:
            slices.append(memoryview(payloads[which])[start - edges[which] : stop - edges[which]])
            which += 1
            start = edges[which]
    out[:] = np.frombuffer(b"".join(slices), np.uint8).reshape(out.shape)


def products(windows: Samples, pairs: Integers, dc: Samples) -> Samples:
    """Shape (windows, pairs): Σ (a − dc)·conj(b − dc) over two spans a and b of each window.

    Args:
        windows: Shape (windows, times, M).
        pairs: Shape (pairs, 2): where a and b start. Where they are one, the sum is an energy.
        dc: The DC offsets for each sample time of a span: shape (times, M), in double precision.
    """
    if _suits_kernel(windows):
        sums = np.empty((len(windows), len(pairs)), np.complex128)
        _kernel.products(windows, windows.shape[1], windows.shape[2], pairs, dc, sums)
        return sums
    spans = windows[:, pairs[..., np.newaxis] + np.arange(len(dc))] - dc
    return np.asarray(np.einsum("nptm,nptm->np", spans[:, :, 0], spans[:, :, 1].conj()))


def moments(windows: Samples, parts: int) -> tuple[Floats, Floats, Floats]:
    """The mean and variance of each antenna's I and Q, of shape (windows, 2M).

    And the power about that mean, over all antennas, in each of a window's equal parts.
    """
    count, times, antennas = windows.shape
    if _suits_kernel(windows):
        means, variances = np.empty((2, count, 2 * antennas))
        by_part = np.empty((count, parts))
        _kernel.moments(windows, times, antennas, parts, means, variances, by_part)
        return means, variances, by_part
    values = windows.astype(np.complex128).view(np.float64)
    means = values.mean(axis=1)
    spread = np.square(values - means[:, np.newaxis])
    edges = -(np.arange(parts + 1) * -times // parts)
    by_part = np.add.reduceat(spread.sum(axis=2), edges[:-1], axis=1) / np.diff(edges)
    return means, spread.mean(axis=1), by_part
