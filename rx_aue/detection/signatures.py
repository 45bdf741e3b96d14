"""The users' signatures: an array of shape (L, N), one column for each user."""

import numpy as np
from numpy.typing import ArrayLike

from rx_aue.arrays import Samples
from rx_aue.errors import InputError, check_integer

MAX_TABLE_ENTRIES = 2**25
"""The limit on L²·N, which sizes the detector's tables."""


def random_signatures(length: int, population: int, seed: int = 0) -> Samples:
    """Unit-modulus signatures with random phases. One seed gives both ends the same set."""
    check_integer("preamble_length", length, 2)
    check_integer("population", population, 1)
    check_integer("signature_seed", seed, 0)
    _check_size(length, population)
    turns = np.random.default_rng(seed).random((population, length)).T
    return np.asarray(np.exp(2j * np.pi * turns))


def as_signatures(signatures: ArrayLike) -> Samples:
    """Check signatures from a user. Real ones, such as ±1 sequences, are welcome."""
    array = np.asarray(signatures)
    if array.ndim != 2 or array.shape[0] < 2 or not array.size or array.dtype.kind not in "ifc":
        raise InputError(
            f"signatures must be numbers of shape (L, N) with L of 2 or more, "
            f"not {array.dtype} of shape {array.shape}"
        )
    _check_size(*array.shape)
    unusable = np.flatnonzero(~(np.isfinite(array).all(axis=0) & array.any(axis=0)))
    if len(unusable):
        raise InputError(f"the signature of user {unusable[0]} is all zeros or not finite")
    return array.astype(np.complex128)


def check_preambles(preambles: tuple[int, ...], signatures: tuple[int, ...]) -> None:
    """Require the shapes (frames, L, M) or (frames, L, P, M), and (L, N)."""
    if len(preambles) not in (3, 4) or len(signatures) != 2 or preambles[1] != signatures[0]:
        raise InputError(
            f"preambles have shape {preambles} and signatures {signatures}, "
            "but they must be (frames, L, M) or (frames, L, P, M), and (L, N), with the same L"
        )


def _check_size(length: int, population: int) -> None:
    if length * length * population > MAX_TABLE_ENTRIES:
        raise InputError(
            f"signatures of shape ({length}, {population}) are past the limit of "
            f"{MAX_TABLE_ENTRIES:,} on L²·N"
        )
