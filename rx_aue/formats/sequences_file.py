"""Reads the users' own pilot symbols: an array of shape (P, N) in a .npy, .npz or .mat file."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rx_aue.arrays import Samples
from rx_aue.errors import InputError
from rx_aue.formats.recordings.matlab import list_variables
from rx_aue.formats.recordings.npy import load_arrays

NAME = "sequences"
"""The array to take, in a file that has several."""


def load_sequences(path: Path) -> Samples:
    read = _from_mat if path.suffix.lower() == ".mat" else _from_numpy
    return as_sequences(read(path), str(path))


def as_sequences(sequences: ArrayLike, name: str = NAME) -> Samples:
    """Checked, and each at a power of 1. Real ones, such as ±1 codes, are welcome."""
    array = np.asarray(sequences)
    if array.ndim == 1:
        array = array[:, np.newaxis]
    if array.ndim != 2 or not array.size or array.dtype.kind not in "ifc":
        raise InputError(
            f"{name} must be signed numbers of shape (P, N), a column for each user, "
            f"not {array.dtype} of shape {array.shape}"
        )
    for fault, users in {
        "not finite": ~np.isfinite(array).all(axis=0),
        "all zeros": ~array.any(axis=0),
    }.items():
        if users.any():
            raise InputError(f"in {name}, the sequence of user {users.argmax()} is {fault}")
    array = array.astype(np.complex128)
    array /= np.abs(array).max(axis=0)  # first, so that no scale overflows when squared
    return np.asarray(array / np.sqrt(np.mean(np.abs(array) ** 2, axis=0)), np.complex64)


def _from_numpy(path: Path) -> NDArray[Any]:
    names = [NAME]
    if zipfile.is_zipfile(path):
        try:
            with zipfile.ZipFile(path) as archive:
                names = [each.removesuffix(".npy") for each in archive.namelist()]
        except zipfile.BadZipFile as error:
            raise InputError(f"{path} is damaged: {error}") from None
    return load_arrays(path, [_choose(path, names)])[0]


def _from_mat(path: Path) -> NDArray[Any]:
    arrays = {each.name: each for each in list_variables(path) if max(each.shape, default=1) > 1}
    return arrays[_choose(path, list(arrays))].load()


def _choose(path: Path, names: list[str]) -> str:
    if NAME not in names and len(names) != 1:
        raise InputError(f"{path} holds {len(names)} arrays; name the one to use {NAME!r}")
    return NAME if NAME in names else names[0]
