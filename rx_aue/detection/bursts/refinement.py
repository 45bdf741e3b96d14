"""Moves a model's delays, CFOs, powers and background, off any grid, to the likeliest values."""

import numpy as np

from rx_aue.arrays import Floats, Samples, squared
from rx_aue.detection.bursts.dictionary import symbol_turns
from rx_aue.detection.bursts.model import Atoms, Model, inner, inverse_root
from rx_aue.detection.bursts.paths import DC, TONE

MIN_LEVEL = 1e-6
"""Of the frame's power. No radio is cleaner, and it keeps the algebra well posed."""

STALLED = 0.2
"""A fall in the background's log determinant that is too small to go on for: 0.4 dB an axis."""

CFO_MARGIN = 0.4
"""Cycles per spacing. A user so far outside the search can still be found, so it is followed."""

_MAX_STEPS = 4
_MAX_DELAY_STEP, _MAX_CFO_STEP = 0.3, 0.1  # of the resolution, and in cycles per spacing
_HALF_TURNS = np.array([[-1j * np.pi], [1j * np.pi]])  # the slope of each symbol's phase, by CFO
_DAMPING = 0.02  # of the information: close paths would otherwise leap
# The background's stronger axis over its weaker. With more, a user between two of the correlator's
# CFOs would be missed, and a stranger's leakage out of the band would pass for a user.
_MAX_CONTRAST = 30.0
_MAX_OVERFIT = 2.5  # an empty band that is louder than this holds more than noise
_PRIOR_DIMENSIONS = 0.5  # the last background's weight, which holds it where nothing is left free


def settled(model: Model, *, fully: bool = False) -> Model:
    """Step until a step gains no more than chance; `fully`, until the background rests too."""
    for _ in range(_MAX_STEPS):
        before = model.levels
        model, gain = _step(model)
        falling = fully and np.log(before / model.levels).sum() > STALLED
        if gain < len(model.paths.user) * model.antennas**0.5 and not falling:
            break
    return model


def leftover_levels(model: Model) -> tuple[Floats, Samples]:
    """The eigenvalues and eigenvectors of the 2 × 2 covariance of what is left in the band."""
    in_band = model.residual[:, model.dictionary.band].reshape(2, -1)
    prior = _PRIOR_DIMENSIONS * np.eye(2)
    scatter = in_band @ in_band.conj().T / model.antennas + prior
    change = model.background @ model.whitener @ inverse_root(model.freedom + prior)
    levels, axes = np.linalg.eigh(change @ scatter @ change.conj().T)
    if (empty := model.dictionary.empty).any():
        # Paths that fit noise lower the level, which lets more of them in. The empty band stops it.
        noise = squared(model.remainder()[:, empty]).mean()
        levels = np.maximum(levels, np.minimum(noise, _MAX_OVERFIT * levels))
    return levels, axes


def _step(model: Model) -> tuple[Model, float]:
    """Gauss-Newton for the delays and CFOs, and fixed points for the rest. Also gives the gain."""
    paths, dictionary = model.paths, model.dictionary
    (weights, spectra), (by_delay, by_cfo) = model.atoms, dictionary.slopes(paths)
    moments = model.gains.conj() @ model.gains.T
    pulls = model.residual @ model.gains.conj().T  # as each path gathers it from the antennas
    overlaps, gram = model.turns * inner(spectra, by_delay), model.turns * inner(by_delay, by_delay)
    gradient = _gradient(model, Atoms(weights, by_delay), overlaps, pulls)
    delay_step, delay_gain = _newton(gradient, _information(model, gram, overlaps, moments))

    # A CFO turns one symbol against the other, and the samples within each. The latter tells
    # little, so its information is taken as that of each path alone.
    turned = model.whitener @ (symbol_turns(paths.cfo) * _HALF_TURNS)
    between, within = Atoms(turned, spectra), Atoms(weights, by_cfo)
    overlaps, gram = inner(weights, turned) * model.overlaps, inner(turned, turned) * model.overlaps
    information = _information(model, gram, overlaps, moments)
    information += np.diag(within.energies() * moments.diagonal().real)
    gradient = _gradient(model, between, overlaps, pulls)
    gradient += _gradient(model, within, model.turns * inner(spectra, by_cfo), pulls)
    ties = paths.membership()[1:].astype(float)  # the first source is DC, which stays put
    cfo_step, cfo_gain = _newton(ties @ gradient, ties @ information @ ties.T)

    most = _MAX_DELAY_STEP * dictionary.resolution
    reach = np.where(paths.user == TONE, np.inf, dictionary.cfo_max + CFO_MARGIN)
    moved = paths._replace(
        delay=(paths.delay + delay_step.clip(-most, most)).clip(
            dictionary.earliest, dictionary.latest
        ),
        cfo=(paths.cfo + cfo_step.clip(-_MAX_CFO_STEP, _MAX_CFO_STEP) @ ties).clip(-reach, reach),
        power=_likeliest_powers(model),
    )
    return Model(dictionary, model.frame, moved, likeliest_background(model)), delay_gain + cfo_gain


def _gradient(model: Model, slopes: Atoms, overlaps: Samples, pulls: Samples) -> Floats:
    """Half the likelihood's, by one parameter of each path. `overlaps` is Aᴴ times the slopes."""
    fit = (slopes.weights.conj() * (slopes.spectra.conj() * pulls).sum(axis=1)).sum(axis=0)
    return np.asarray((fit - model.antennas * (model.covariance.T * overlaps).sum(axis=0)).real)


def _information(model: Model, gram: Samples, overlaps: Samples, moments: Samples) -> Floats:
    """Half of it, likewise. `gram` is the slopes' own."""
    return np.asarray(((gram - overlaps.conj().T @ model.covariance @ overlaps) * moments).real)


def _newton(gradient: Floats, information: Floats) -> tuple[Floats, float]:
    damped = information + np.diag(_DAMPING * information.diagonal() + 1)
    step = np.linalg.solve(damped, gradient)
    return step, float(step @ gradient)


def _likeliest_powers(model: Model) -> Floats:
    """MacKay's update. A path's share is how far the data fix its gain, from 0 to 1."""
    shares = np.maximum(1 - model.covariance.diagonal().real / model.paths.power, 1e-9)
    power = (squared(model.gains).mean(axis=1) / shares).clip(MIN_LEVEL**2, DC.power[0])
    power[0] = DC.power[0]
    return np.asarray(power)


def likeliest_background(model: Model) -> Samples:
    levels, axes = leftover_levels(model)
    levels = np.maximum(levels, max(levels[1] / _MAX_CONTRAST, MIN_LEVEL))
    return np.asarray(axes * levels @ axes.conj().T)
