"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import logging
import math
import tokenize
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from rx_aue.arrays import Samples
from rx_aue.datatypes import CF32, CF64
from rx_aue.errors import InputError
from rx_aue.estimation.sums import check_complex
from rx_aue.formats.recordings.arrays import array_source, choose_axes
from rx_aue.formats.recordings.source import FileLayout, Source

log = logging.getLogger(__name__)

_DAMAGE = (ValueError, EOFError, SyntaxError, tokenize.TokenError, zipfile.BadZipFile, zlib.error)


def open_npy(path: Path, layout: FileLayout) -> Source:
    with path.open("rb") as file:
        try:
            if npy_format.read_magic(file) == (1, 0):
                shape, fortran, dtype = npy_format.read_array_header_1_0(file)
            else:
                shape, fortran, dtype = npy_format.read_array_header_2_0(file)
        except _DAMAGE as error:
            raise InputError(f"{path} is not a .npy file: {error}") from None
        start = file.tell()
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which are never loaded; save an array")
    check_complex(dtype)
    axes = choose_axes(str(path), shape, layout, framed_by_convention=True)

    stored = (path.stat().st_size - start) // dtype.itemsize
    if stored < math.prod(shape):
        # Only the slowest axis can be cut short, and only if it is time.
        slowest = len(shape) - 1 if fortran else 0
        if axes[slowest] != ("frame" if "frame" in axes else "sample"):
            raise InputError(f"{path} is truncated, and its layout leaves no frame whole")
        whole = stored * shape[slowest] // math.prod(shape)
        log.warning(
            "%s is truncated: reading %d of its %d %ss", path, whole, shape[slowest], axes[slowest]
        )
        shape = (*shape[:slowest], whole, *shape[slowest + 1 :])

    def read(index: tuple[slice, ...]) -> Samples:
        # A map that stayed open would keep every page that it had touched resident.
        mapped = np.memmap(path, dtype, "r", start, shape, "F" if fortran else "C")
        return np.array(mapped[index], dtype.newbyteorder("="))

    return array_source(str(path), shape, axes, CF32 if dtype.itemsize == 8 else CF64, read)


def load_arrays(path: Path, names: Sequence[str]) -> list[NDArray[Any]]:
    """The named arrays of a .npz file; for one name, a .npy file will do."""
    try:
        loaded = np.load(path, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            found = {names[0]: loaded} if len(names) == 1 else {}
        else:
            with loaded:
                found = {name: loaded[name] for name in names if name in loaded}
    except _DAMAGE:
        raise InputError(
            f"{path} is not a whole .npy or .npz file of plain arrays; pickles are never loaded"
        ) from None
    if missing := [name for name in names if name not in found]:
        raise InputError(f"{path} has no array named {' or '.join(missing)}")
    return [found[name] for name in names]
