"""Arrays in files, whose axes may come in any order."""

from collections.abc import Callable, Iterator

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.datatypes import CF32, CF64
from rx_aue.errors import InputError, SettingsError
from rx_aue.estimation.sums import check_complex
from rx_aue.formats.recordings.source import FileLayout, Source
from rx_aue.frontend.chunks import Chunk

FRAMED, CONTINUOUS = ("frame", "pilot", "antenna"), ("sample", "antenna")


def array_source(
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype[np.generic],
    read: Callable[[tuple[slice, ...]], Samples],
    layout: FileLayout,
    *,
    framed_by_convention: bool,
) -> Source:
    """`read` returns a slice of the stored array, so that only that much is in memory."""
    check_complex(dtype)
    axes = _choose_axes(name, shape, layout, framed_by_convention)
    wanted = FRAMED if len(axes) == 3 else CONTINUOUS
    order = [axes.index(axis) for axis in wanted]
    length, antennas = shape[order[0]], shape[order[-1]]
    times_each = 2 if wanted is FRAMED else 1
    if (wanted is FRAMED and shape[order[1]] != 2) or not antennas:
        raise InputError(f"{name} has shape {shape}, which does not fit the axes {','.join(axes)}")

    def chunks(max_times: int) -> Iterator[Chunk]:
        step = max(max_times // times_each, 1)
        for start in range(0, length, step):
            span = slice(start, start + step)
            piece = read(tuple(span if axis == wanted[0] else slice(None) for axis in axes))
            yield Chunk(start * times_each, piece.transpose(order).reshape(-1, antennas))

    return Source(
        chunks=chunks,
        antennas=antennas,
        times=length * times_each,
        datatype=CF32 if dtype.itemsize == 8 else CF64,
        first_seq=0 if wanted is FRAMED else None,
    )


def _choose_axes(
    name: str, shape: tuple[int, ...], layout: FileLayout, framed_by_convention: bool
) -> tuple[str, ...]:
    if layout.axes is not None:
        axes = tuple(axis.strip().removesuffix("s") for axis in layout.axes.split(","))
        if sorted(axes) not in (sorted(FRAMED), sorted(CONTINUOUS)):
            raise SettingsError(
                f"`axes` must be an order of {','.join(FRAMED)} or of {','.join(CONTINUOUS)}, "
                f"not {layout.axes!r}"
            )
        if len(axes) != len(shape):
            raise InputError(f"{name} has shape {shape}, but --axes names {len(axes)} axes")
        return axes
    if len(shape) == 3 and shape[1] == 2 and framed_by_convention:
        return FRAMED
    if len(shape) == 3 and shape[1] == 2 and shape[0] != shape[2] == layout.antennas:
        return FRAMED
    if len(shape) == 2 and shape.count(layout.antennas or -1) == 1:
        return CONTINUOUS if shape[1] == layout.antennas else CONTINUOUS[::-1]
    if len(shape) == 2:
        raise InputError(
            f"{name} has shape {shape}, not (frames, 2, M), and either axis could be the "
            "antennas: give --axes sample,antenna or --axes antenna,sample"
        )
    if len(shape) == 3 and 2 in shape:
        raise InputError(
            f"{name} has shape {shape}, whose axes are ambiguous: give their order, "
            "such as --axes frame,pilot,antenna for (frames, 2, M)"
        )
    raise InputError(f"{name} has shape {shape}; expected (frames, 2, M), or samples by antennas")
