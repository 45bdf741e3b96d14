import numpy as np
import pytest

from rx_aue import random_signatures
from rx_aue.detection.grid import OffsetGrid


def test_the_tables_agree_with_forming_every_vector():
    rng, grid = np.random.default_rng(0), OffsetGrid(random_signatures(23, 7))
    points, everyone = grid.within(0.2), np.arange(8)  # and the tone
    vectors = np.stack([grid.turned(everyone, np.full(8, each)) for each in grid.offsets[points]])
    power = rng.random((len(vectors), 8), np.float32)
    model = np.einsum("gn,gin,gjn->ij", power, vectors, vectors.conj()) + 2 * np.eye(23)
    assert grid.covariance(power, points, 2.0) == pytest.approx(model, abs=1e-3)
    matrices = np.stack([model, np.linalg.inv(model)])
    forms = np.einsum("gin,xij,gjn->xgn", vectors.conj(), matrices, vectors).real
    assert grid.quadratic_forms(*matrices, points) == pytest.approx(forms, rel=1e-3)
