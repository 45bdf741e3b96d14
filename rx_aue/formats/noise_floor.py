"""A noise floor in SigMF and on the wire: a row of numbers for each antenna."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rx_aue.errors import InputError
from rx_aue.estimation.settings import MAX_POWER
from rx_aue.frontend.batch import NoiseFloor


def floor_rows(floor: NoiseFloor) -> Any:
    """DC in I and Q, the noise variance, and then a tone's two parts if there is one."""
    tone = () if floor.tone is None else (floor.tone.real, floor.tone.imag)
    columns = floor.dc_offset.real, floor.dc_offset.imag, floor.noise_var, *tone
    return np.stack(columns, axis=1).tolist()


def read_floor(section: Mapping[str, Any], key: str, antennas: int) -> NoiseFloor | None:
    if (stored := section.get(key)) is None:
        return None
    try:
        rows = np.array(stored, np.float64)
    except (TypeError, ValueError, OverflowError):
        rows = np.empty(0)
    if (
        rows.shape not in ((antennas, 3), (antennas, 5))
        or not (np.abs(rows) <= MAX_POWER).all()
        or rows[:, 2].min() < 0
    ):
        raise InputError(f"key {key} must hold each antenna's DC in I and Q, and noise variance")
    tone = rows[:, 3] + 1j * rows[:, 4] if rows.size > 3 * antennas else None
    return NoiseFloor(rows[:, 0] + 1j * rows[:, 1], rows[:, 2].copy(), tone)
