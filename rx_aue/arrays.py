"""The array types that the package passes around, their power, and the memory behind them."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Samples: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Floats: TypeAlias = NDArray[np.floating[Any]]
Integers: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]


def squared(values: NDArray[Any]) -> Floats:
    """|values|², with no square root taken on the way."""
    return np.asarray(values.real**2 + values.imag**2)


def reuse_large_blocks() -> None:
    """Once it has freed a large block, glibc keeps such blocks, and does not map each afresh."""
    bytes(2**24)
