"""MATLAB .mat files. Version 7.3 is HDF5 and streams; older ones must be loaded whole."""

import functools
import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rx_aue.arrays import Samples
from rx_aue.datatypes import CF64, DATATYPES, Datatype
from rx_aue.errors import InputError, RxAueError, import_extra
from rx_aue.formats.recordings import mat5
from rx_aue.formats.recordings.arrays import array_source, choose_axes
from rx_aue.formats.recordings.joining import side_by_side
from rx_aue.formats.recordings.source import FileLayout, Source
from rx_aue.formats.text import plain_text

MAX_VARIABLES = 2**14
_MAX_NAMED = 24
_PURPOSE = "Reading a .mat file"
_PAIR = ("real", "imag")
_HDF5_DAMAGE = (OSError, KeyError, ValueError, RuntimeError, TypeError)

Parts: TypeAlias = list[NDArray[Any]]


class Variable(NamedTuple):
    """An array, by the name that MATLAB would give it, such as capture.iq or rx{2}.

    Attributes:
        part: The type of its real part.
        read: Returns a slice's real part, and its imaginary part if it has one.
    """

    name: str
    shape: tuple[int, ...]
    part: np.dtype[Any]
    is_complex: bool
    read: Callable[[tuple[slice, ...]], Parts]

    def __str__(self) -> str:
        kind = f"{'complex ' * self.is_complex}{self.part.name}"
        return f"{plain_text(self.name)} ({'×'.join(map(str, self.shape)) or 1} {kind})"

    def load(self) -> NDArray[Any]:
        """The whole array, unscaled."""
        real, *imag = self.read((slice(None),) * len(self.shape))
        return real + 1j * imag[0] if imag else real.astype(self.part)


def list_variables(path: Path, only: list[str] | None = None) -> list[Variable]:
    """Every array, with those in structs and cells. `only` spares loading the other variables."""
    with path.open("rb") as file:
        start = file.read(mat5.HEADER_BYTES)
    h5py = import_extra("h5py", "matlab", _PURPOSE)
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                return list(itertools.islice(_walk_hdf5(path, file, "", 0), MAX_VARIABLES))
        arrays = mat5.read_arrays(path, only) if mat5.is_mat5(start) else _read_mat4(path, start)
        return list(map(_loaded, itertools.islice(arrays, MAX_VARIABLES)))
    except RxAueError:
        raise
    except Exception as error:  # the readers raise many kinds for a damaged file
        raise InputError(f"{path} is not a readable .mat file: {error}") from None


def open_mat(path: Path, layout: FileLayout) -> Source:
    only = re.findall(r"(?:^|,)[\s/]*(\w+)", layout.variable or "") or None
    variables = list_variables(path, only)
    chosen = _choose(path, variables if variables or not only else list_variables(path), layout)
    each = layout if len(chosen) == 1 else FileLayout(one_of_many=True)
    return side_by_side([_open_variable(path, variable, each) for variable in chosen], layout)


def _open_variable(path: Path, variable: Variable, layout: FileLayout) -> Source:
    name = f"{path}:{variable.name}"
    datatype = _datatype(name, variable.part)

    def read(index: tuple[slice, ...]) -> Samples:
        with np.errstate(invalid="ignore", over="ignore"):
            parts = np.stack(variable.read(index), axis=-1).astype(datatype.part, order="C")
        return datatype.decode(parts.tobytes()).reshape(parts.shape[:-1])

    axes = choose_axes(name, variable.shape, layout, framed_by_convention=False)
    return array_source(name, variable.shape, axes, datatype, read)


def _datatype(name: str, part: np.dtype[Any]) -> Datatype:
    for datatype in DATATYPES.values():
        if datatype.part == part.newbyteorder("<"):
            return datatype
    if part.kind not in "iuf":
        raise InputError(f"{name} holds {part.name}, which is not a number")
    return CF64  # no ADC gives 64-bit integers, so they have no full scale


def _choose(path: Path, variables: list[Variable], layout: FileLayout) -> list[Variable]:
    """One array, or the vectors of a cell or a struct as its antennas."""
    usable = [each for each in variables if each.is_complex and math.prod(each.shape) > 1]
    if layout.variable is None:
        found = [each for each in usable if re.fullmatch(r"\w+", each.name)] or usable
        if not found:
            raise InputError(
                f"{path} holds real-valued arrays only, but the schemes need complex ones: "
                f"{_named(variables)}"
            )
        # Cells could as well be separate captures, so their number must be the antennas'.
        families = {re.sub(r"\{\d+\}|\(\d+\)", "", each.name) for each in found}
        joined = len(families) == 1 and len(found) == layout.antennas
    else:
        wanted = [name.strip().strip("/").replace("/", ".") for name in layout.variable.split(",")]
        found, joined = [], True
        for name in wanted:
            inside = re.compile(re.escape(name) + r"($|[.{(])").match
            if not any(inside(each.name) for each in variables):
                raise InputError(f"{path} has no array named {name!r}, only {_named(variables)}")
            if not any(inside(each.name) for each in usable):
                raise InputError(f"{path}:{name} is real-valued, but the schemes need complex ones")
            found += [each for each in usable if inside(each.name)]
    lengths = {max(each.shape) if max(each.shape) == math.prod(each.shape) else 0 for each in found}
    if len(found) > 1 and not (joined and len(lengths) == 1 and 0 not in lengths):
        raise InputError(f"{path} holds the arrays {_named(found)}; choose with --variable")
    return found


def _named(variables: list[Variable]) -> str:
    more = len(variables) - _MAX_NAMED
    rest = f" and {more} more, which --list-variables shows" if more > 0 else ""
    return (", ".join(map(str, variables[:_MAX_NAMED])) or "nothing") + rest


def _read_mat4(path: Path, start: bytes) -> Iterator[mat5.Array]:
    """SciPy reads this version in plain Python, so damage only raises."""
    if 0 not in start[:4]:
        raise ValueError("it has no header")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        contents = import_extra("scipy.io", "matlab", _PURPOSE).loadmat(path, appendmat=False)
    for name, array in contents.items():
        if isinstance(array, np.ndarray) and array.dtype.kind in "iufc":
            imag = array.imag if array.dtype.kind == "c" else None
            yield mat5.Array(name, array.real.dtype, array.real, imag)


def _loaded(array: mat5.Array) -> Variable:
    parts = [array.real] if array.imag is None else [array.real, array.imag]

    def read(index: tuple[slice, ...]) -> Parts:
        return [part[index] for part in parts]

    return Variable(array.name, array.real.shape, array.part, len(parts) == 2, read)


def _walk_hdf5(path: Path, node: Any, name: str, depth: int) -> Iterator[Variable]:
    if depth > mat5.MAX_DEPTH:
        return
    if hasattr(node, "keys"):
        for key in node:
            # MATLAB keeps what cells hold in #refs#, and writes no links to other files.
            if not key.startswith("#") and not hasattr(node.get(key, getlink=True), "path"):
                yield from _walk_hdf5(path, node[key], f"{name}.{key}".lstrip("."), depth + 1)
    elif node.dtype.kind == "O" and node.size <= MAX_VARIABLES:
        # A struct array is a struct whose fields are lists with no class of their own.
        parent, _, field = name.rpartition(".")
        is_field = parent and "MATLAB_class" not in node.attrs
        for number, reference in enumerate(np.ravel(node[()]), 1):
            inner = f"{parent}({number}).{field}" if is_field else f"{name}{{{number}}}"
            if reference and not isinstance(reference, bytes | np.ndarray):
                yield from _walk_hdf5(path, node.file[reference], inner, depth + 1)
    else:
        part, is_complex = node.dtype, node.dtype.names == _PAIR or node.dtype.kind == "c"
        if is_complex:
            part = node.dtype["real"] if node.dtype.names else np.finfo(node.dtype).dtype
        read = functools.partial(_read_hdf5, path, node.name)
        shape = (node.shape or ())[::-1]  # MATLAB is column-major
        yield Variable(name, shape, part, is_complex, read)


def _read_hdf5(path: Path, location: str, index: tuple[slice, ...]) -> Parts:
    try:
        with import_extra("h5py", "matlab", _PURPOSE).File(path, "r") as file:
            stored = file[location][index[::-1]].T
    except _HDF5_DAMAGE as error:
        raise InputError(f"{path}:{location} is damaged: {error}") from None
    if stored.dtype.names == _PAIR:
        return [stored[part] for part in _PAIR]
    return [stored.real, stored.imag] if stored.dtype.kind == "c" else [stored]
