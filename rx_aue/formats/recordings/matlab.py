"""MATLAB .mat files. Version 7.3 is HDF5 and streams; older ones must be loaded whole."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.datatypes import CF32, CF64
from rx_aue.errors import InputError, brief, import_extra
from rx_aue.formats.recordings.arrays import array_source, choose_axes
from rx_aue.formats.recordings.source import FileLayout, Source

_PURPOSE = "Reading a .mat file"


def open_mat(path: Path, layout: FileLayout) -> Source:
    if import_extra("h5py", "matlab", _PURPOSE).is_hdf5(path):
        return _open_hdf5(path, layout)
    scipy_io = import_extra("scipy.io", "matlab", _PURPOSE)
    try:
        contents = scipy_io.loadmat(path, variable_names=layout.variable and [layout.variable])
    except Exception as error:  # SciPy raises many kinds for a damaged file
        raise InputError(f"{path} is not a readable .mat file: {error}") from None
    arrays = {name: a for name, a in contents.items() if isinstance(a, np.ndarray) and a.size > 1}
    name = _choose(path, {name: a.dtype.kind == "c" for name, a in arrays.items()}, layout)
    array = arrays[name]
    axes = choose_axes(f"{path}:{name}", array.shape, layout, framed_by_convention=False)
    datatype = CF32 if array.itemsize == 8 else CF64
    return array_source(f"{path}:{name}", array.shape, axes, datatype, array.__getitem__)


def _open_hdf5(path: Path, layout: FileLayout) -> Source:
    h5py = import_extra("h5py", "matlab", _PURPOSE)
    with h5py.File(path, "r") as file:
        arrays = {k: v for k, v in file.items() if isinstance(v, h5py.Dataset) and v.size > 1}
        is_complex = {name: a.dtype.names == ("real", "imag") for name, a in arrays.items()}
        name = _choose(path, is_complex, layout)
        shape = arrays[name].shape[::-1]  # MATLAB is column-major
        dtype = np.result_type(arrays[name].dtype["real"], np.complex64)

    def read(index: tuple[slice, ...]) -> Samples:
        with h5py.File(path, "r") as file:
            stored = file[name][index[::-1]].T
        samples = np.empty(stored.shape, dtype)
        samples.real, samples.imag = stored["real"], stored["imag"]
        return samples

    axes = choose_axes(f"{path}:{name}", shape, layout, framed_by_convention=False)
    return array_source(f"{path}:{name}", shape, axes, CF32 if dtype.itemsize == 8 else CF64, read)


def _choose(path: Path, is_complex: Mapping[str, bool], layout: FileLayout) -> str:
    if layout.variable is not None and layout.variable not in is_complex:
        raise InputError(f"{path} has no array named {layout.variable!r}")
    usable = [name for name, ok in is_complex.items() if ok and layout.variable in (None, name)]
    if not usable:
        raise InputError(f"{path} holds real-valued arrays only, but the schemes need complex ones")
    if len(usable) > 1:
        raise InputError(f"{path} holds the complex arrays {brief(usable)}; choose with --variable")
    return usable[0]
