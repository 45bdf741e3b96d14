"""Arrays in files, whose axes may come in any order."""

from collections.abc import Callable, Iterator

from rx_aue.arrays import Samples
from rx_aue.datatypes import Datatype
from rx_aue.errors import InputError, SettingsError
from rx_aue.formats.recordings.source import FileLayout, Source
from rx_aue.frontend.chunks import Chunk

LONE, CONTINUOUS = ("sample",), ("sample", "antenna")
FRAMED, LONG = ("frame", "pilot", "antenna"), ("frame", "pilot", "sample", "antenna")
_IN_ORDER = {len(axes): axes for axes in (LONE, CONTINUOUS, FRAMED, LONG)}
_SYNONYMS = {"subcarrier": "sample", "time": "sample", "symbol": "pilot", "channel": "antenna"}


def array_source(
    name: str,
    shape: tuple[int, ...],
    axes: tuple[str, ...],
    datatype: Datatype,
    read: Callable[[tuple[slice, ...]], Samples],
) -> Source:
    """`read` returns a slice of the stored array, so that only that much is in memory."""
    wanted, sizes = _IN_ORDER[len(axes)], dict(zip(axes, shape, strict=True))
    order = [axes.index(axis) for axis in wanted]
    length, antennas, framed = sizes[wanted[0]], sizes.get("antenna", 1), "frame" in sizes
    pilot_length = sizes["sample"] if wanted is LONG else 1
    times_each = 2 * pilot_length if framed else 1
    if sizes.get("pilot", 2) != 2 or not antennas or not pilot_length:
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
        datatype=datatype,
        first_seq=0 if framed else None,
        pilot_length=pilot_length,
    )


def parse_axes(text: str) -> tuple[str, ...]:
    names = (axis.strip().lower().removesuffix("s") for axis in text.split(","))
    axes = tuple(_SYNONYMS.get(name, name) for name in names)
    if sorted(axes) != sorted(_IN_ORDER.get(len(axes), ())):
        orders = " or of ".join(",".join(each) for each in (FRAMED, LONG, CONTINUOUS))
        raise SettingsError(f"`axes` must be an order of {orders}, not {text!r}")
    return axes


def in_time_order(axes: tuple[str, ...]) -> bool:
    """Whether, the antennas aside, the samples are stored in the order in which they came."""
    stored, wanted = ([a for a in each if a != "antenna"] for each in (axes, _IN_ORDER[len(axes)]))
    return stored == wanted


def choose_axes(
    name: str, shape: tuple[int, ...], layout: FileLayout, *, framed_by_convention: bool
) -> tuple[str, ...]:
    if len(shape) == 1:
        return LONE
    if layout.axes is not None:
        if len(axes := parse_axes(layout.axes)) != len(shape):
            raise InputError(f"{name} has shape {shape}, but --axes names {len(axes)} axes")
        return axes
    if len(shape) == 4 and shape[1] == 2 and (framed_by_convention or shape[0] != 2):
        return LONG
    if len(shape) == 3 and shape[1] == 2 and framed_by_convention:
        return FRAMED
    if len(shape) == 3 and shape[1] == 2 and shape[0] != shape[2] == layout.antennas_if_unstated:
        return FRAMED
    if len(shape) == 2 and shape.count(antennas := layout.antennas or 1) == 1:
        return CONTINUOUS if shape[1] == antennas else CONTINUOUS[::-1]
    if len(shape) == 2:
        raise InputError(
            f"{name} has shape {shape}, not (frames, 2, M), and either axis could be the "
            "antennas: give --axes sample,antenna or --axes antenna,sample"
        )
    if len(shape) in (3, 4) and 2 in shape:
        usual = "(frames, 2, M)" if len(shape) == 3 else "(frames, 2, P, M)"
        raise InputError(
            f"{name} has shape {shape}, whose axes are ambiguous: give their order, "
            f"such as --axes {','.join(_IN_ORDER[len(shape)])} for {usual}"
        )
    raise InputError(
        f"{name} has shape {shape}; expected (frames, 2, M), (frames, 2, P, M), "
        "or samples by antennas"
    )
