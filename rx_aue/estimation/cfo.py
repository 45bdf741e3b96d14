"""Models of the users' carrier frequency offsets, in cycles per pilot spacing."""

import math
from typing import Literal, TypeAlias, get_args

import numpy as np

from rx_aue.arrays import Floats
from rx_aue.errors import SettingsError

CfoModel: TypeAlias = Literal["uniform", "gaussian"]
CFO_MODELS: tuple[CfoModel, ...] = get_args(CfoModel)

MIN_ALPHA = 0.05
"""Eig-diff divides by |α|; below this it returns amplified noise."""


def check_model(model: object) -> None:
    if model not in CFO_MODELS:
        raise SettingsError(f"`cfo_model` must be 'uniform' or 'gaussian', not {model!r}")


def characteristic(cfo_max: float, model: CfoModel, t: int = 1) -> float:
    """φ(t) = E[exp(jtω)] for ω = 2πε. α is φ(1).

    Uniform ε lies on ±cfo_max; Gaussian ε has standard deviation cfo_max / 3.
    """
    if model == "uniform":
        return float(np.sinc(2 * cfo_max * t))
    spread = 2 * math.pi * cfo_max * t / 3
    return math.exp(-spread * spread / 2)


def cosine_variance(cfo_max: float, model: CfoModel) -> float:
    """The variance of cos ω."""
    alpha = characteristic(cfo_max, model)
    return max((1 + characteristic(cfo_max, model, 2)) / 2 - alpha**2, 0.0)


def cfo_max_for(alpha: float, model: CfoModel) -> float:
    """The smallest cfo_max that gives this α under the model."""
    alpha = min(max(alpha, 1e-6), 1.0)
    if model == "gaussian":
        return 3 * math.sqrt(2 * math.log(1 / alpha)) / (2 * math.pi)
    falling = np.linspace(0.5, 0.0, 257)
    return float(np.interp(alpha, np.sinc(2 * falling), falling))


def draw_offsets(
    rng: np.random.Generator, cfo_max: float, model: CfoModel, shape: tuple[int, ...]
) -> Floats:
    if model == "uniform":
        return rng.uniform(-cfo_max, cfo_max, shape)
    return rng.normal(0.0, cfo_max / 3, shape)
