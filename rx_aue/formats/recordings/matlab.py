"""MATLAB .mat files. Version 7.3 is HDF5 and streams; older ones must be loaded whole."""

import functools
import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rx_aue.arrays import Samples
from rx_aue.datatypes import CF64, DATATYPES, Datatype
from rx_aue.errors import InputError, RxAueError, import_extra
from rx_aue.formats.recordings.arrays import array_source, choose_axes
from rx_aue.formats.recordings.joining import side_by_side
from rx_aue.formats.recordings.source import FileLayout, Source
from rx_aue.formats.text import plain_text

MAX_DEPTH, MAX_VARIABLES = 8, 2**14
_MAX_NAMED = 24
_PURPOSE = "Reading a .mat file"
_HDF5_DAMAGE = (OSError, KeyError, ValueError, RuntimeError, TypeError)


class Variable(NamedTuple):
    """An array, by the name that MATLAB would give it, such as capture.iq or rx{2}.

    Attributes:
        part: The type of its real part.
        read: Returns a slice's real and imaginary parts. None unless it is complex.
    """

    name: str
    shape: tuple[int, ...]
    part: np.dtype[Any]
    read: Callable[[tuple[slice, ...]], tuple[NDArray[Any], NDArray[Any]]] | None

    def __str__(self) -> str:
        kind = f"{'complex ' * bool(self.read)}{self.part.name}"
        return f"{plain_text(self.name)} ({'×'.join(map(str, self.shape)) or 1} {kind})"


def list_variables(path: Path, only: list[str] | None = None) -> list[Variable]:
    """Every array, with those in structs and cells. `only` spares loading the other variables."""
    h5py = import_extra("h5py", "matlab", _PURPOSE)
    path.stat()  # so that a missing file is called that
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                return list(itertools.islice(_walk_hdf5(path, file, "", 0), MAX_VARIABLES))
        return list(itertools.islice(_walk_loaded(path, only), MAX_VARIABLES))
    except RxAueError:
        raise
    except Exception as error:  # both libraries raise many kinds for a damaged file
        raise InputError(f"{path} is not a readable .mat file: {error}") from None


def open_mat(path: Path, layout: FileLayout) -> Source:
    only = re.findall(r"(?:^|,)[\s/]*(\w+)", layout.variable or "") or None
    variables = list_variables(path, only)
    chosen = _choose(path, variables if variables or not only else list_variables(path), layout)
    each = layout if len(chosen) == 1 else FileLayout(one_of_many=True)
    return side_by_side([_open_variable(path, variable, each) for variable in chosen], layout)


def _open_variable(path: Path, variable: Variable, layout: FileLayout) -> Source:
    name, read_parts = f"{path}:{variable.name}", variable.read
    assert read_parts
    datatype = _datatype(name, variable.part)

    def read(index: tuple[slice, ...]) -> Samples:
        try:
            parts = np.stack(read_parts(index), axis=-1).astype(datatype.part, order="C")
        except _HDF5_DAMAGE as error:
            raise InputError(f"{name} is damaged: {error}") from None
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
    usable = [each for each in variables if each.read and math.prod(each.shape) > 1]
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


def _walk_loaded(path: Path, only: list[str] | None) -> Iterator[Variable]:
    loadmat = import_extra("scipy.io", "matlab", _PURPOSE).loadmat

    def arrays(**options: bool) -> Iterator[tuple[str, NDArray[Any]]]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            contents = loadmat(path, appendmat=False, variable_names=only, **options)
        for name, value in contents.items():
            if not name.startswith("__"):
                yield from _leaves(name, value, 0)

    @functools.cache
    def classes() -> dict[str, np.dtype[Any]]:
        # SciPy gives a complex array either its class or its imaginary part, never both.
        return {name: array.dtype for name, array in arrays(mat_dtype=True)}

    for name, array in arrays():
        if array.dtype.kind != "c":
            yield Variable(name, array.shape, array.dtype, None)
            continue
        some = array.real.flat[:1024]
        part = classes()[name].type(0).real.dtype if np.all(some == np.rint(some)) else some.dtype
        yield Variable(name, array.shape, part, functools.partial(_parts_of, array))


def _parts_of(array: Samples, index: tuple[slice, ...]) -> tuple[NDArray[Any], NDArray[Any]]:
    return array[index].real, array[index].imag


def _leaves(name: str, value: object, depth: int) -> Iterator[tuple[str, NDArray[Any]]]:
    if not isinstance(value, np.ndarray) or depth > MAX_DEPTH:
        return
    if not value.dtype.hasobject:
        yield name, value
        return
    for number, element in enumerate(value.ravel("F"), 1):
        if value.dtype.names is None:
            yield from _leaves(f"{name}{{{number}}}", element, depth + 1)
        for field in value.dtype.names or ():
            which = f"({number})" if value.size > 1 else ""
            yield from _leaves(f"{name}{which}.{field}", element[field], depth + 1)


def _walk_hdf5(path: Path, node: Any, name: str, depth: int) -> Iterator[Variable]:
    if depth > MAX_DEPTH:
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
    elif node.dtype.names == ("real", "imag") or node.dtype.kind == "c":
        read = functools.partial(_read_hdf5, path, node.name)
        part = node.dtype["real"] if node.dtype.names else np.finfo(node.dtype).dtype
        yield Variable(name, node.shape[::-1], part, read)  # MATLAB is column-major
    else:
        yield Variable(name, (node.shape or ())[::-1], node.dtype, None)


def _read_hdf5(
    path: Path, location: str, index: tuple[slice, ...]
) -> tuple[NDArray[Any], NDArray[Any]]:
    with import_extra("h5py", "matlab", _PURPOSE).File(path, "r") as file:
        stored = file[location][index[::-1]].T
    return (stored["real"], stored["imag"]) if stored.dtype.names else (stored.real, stored.imag)
