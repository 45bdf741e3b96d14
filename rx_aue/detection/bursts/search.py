"""Names the users in one burst, with no noise variance, user power or calibration."""

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.detection.bursts.dictionary import Dictionary
from rx_aue.detection.bursts.paths import TONE
from rx_aue.detection.bursts.pursuit import pursue
from rx_aue.detection.bursts.evidence import evidence
from rx_aue.detection.bursts.correlator import Correlator
from rx_aue.detection.heard import Heard

DEFAULT_CFO_MAX = 0.5


class BurstSearch:
    """A `SequenceSearch` for pilots behind a cyclic prefix. Each frame is searched afresh."""

    def __init__(self, sequences: Samples, spacing: int, cfo_max: float | None) -> None:
        reach = DEFAULT_CFO_MAX if cfo_max is None else cfo_max
        self._dictionary = Dictionary(sequences, spacing, reach)
        self._correlator = Correlator(self._dictionary)

    def search(self, seq: int, frame: Samples) -> Heard:
        samples = frame.astype(np.complex128)
        mean = samples.mean(axis=(0, 1))
        samples -= mean
        scales = np.maximum(np.sqrt(np.mean(abs(samples) ** 2, axis=(0, 1))), 1e-150)
        model = pursue(
            self._dictionary, self._correlator, np.fft.fft(samples / scales, axis=1, norm="ortho")
        )
        paths, scores = model.paths, evidence(model)
        leaders = paths.only(paths.leaders())
        order = np.argsort(-scores)
        order = order[leaders.user[order] != TONE]
        who, first = np.unique(leaders.user[order], return_index=True)
        sources = order[first]
        responses = model.atoms.spectra
        overlaps = responses.conj().T @ responses / len(responses)
        overlaps *= paths.source[:, np.newaxis] == paths.source
        power = (model.gains.conj() * (overlaps @ model.gains)).real
        power += (overlaps * model.covariance.T).real.sum(axis=1, keepdims=True)
        noise = np.linalg.eigvalsh(model.background)[0]
        return Heard(
            who,
            paths.membership()[sources] @ power * scales**2,
            leaders.cfo[sources],
            leaders.delay[sources],
            scores[sources],
            noise * scales**2,
            mean + model.gains[0] * scales,
        )
