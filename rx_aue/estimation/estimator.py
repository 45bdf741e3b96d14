"""The public estimator: arrays in, counts out."""

import operator

import numpy as np
from numpy.typing import ArrayLike

from rx_aue.datatypes import CF32, CF64
from rx_aue.errors import InputError, check_integer
from rx_aue.estimation.estimates import Estimates, join
from rx_aue.estimation.frame_counter import FrameCounter
from rx_aue.estimation.learning import Learned
from rx_aue.estimation.settings import Settings
from rx_aue.estimation.sums import as_frames
from rx_aue.frontend.batch import Batch
from rx_aue.limits import MAX_SEQ


class Estimator:
    """Keeps one stream's running sums. How the stream is cut into batches changes nothing.

    >>> estimator = Estimator(Settings(noise_var=0.1, cfo_max=0.15, window=10))
    >>> estimator.update(frames).k["eig_sum"]  # doctest: +SKIP
    """

    def __init__(self, settings: Settings | None = None) -> None:
        self._counter = FrameCounter(settings or Settings())

    def reset(self) -> None:
        """Forget the stream, as a restart does."""
        self._counter.reset()

    @property
    def learned(self) -> Learned | None:
        """What `fused` has learned so far, or None while it has too little to go on."""
        return self._counter.learned

    def update(
        self,
        frames: ArrayLike,
        *,
        seq: int | None = None,
        noise_var: float | None = None,
    ) -> Estimates:
        """Count the users in one frame of shape (2, M), or a batch of shape (frames, 2, M).

        Args:
            frames: Complex pilot samples. Pilots of P samples have shape (frames, 2, P, M).
            seq: The first frame's number; by default the next one. A jump forward is a gap.
                A jump back, or another M or P, restarts the stream.
            noise_var: Overrides the settings' σ² for these frames.

        Raises:
            InputError: The frames have the wrong shape or type. No state has changed.
        """
        frames = np.asarray(frames)
        if frames.ndim == 2 and len(frames) > 2:
            raise InputError(
                f"frames must have shape (2, M), (frames, 2, M) or (frames, 2, P, M), not "
                f"{frames.shape}; for raw samples of shape (times, antennas), use rx_aue.Receiver"
            )
        samples = as_frames(frames)
        if seq is not None:
            check_integer("seq", seq, 0, MAX_SEQ)
        first = self._counter.next_seq if seq is None else operator.index(seq)
        datatype = CF32 if samples.dtype == np.complex64 else CF64
        return join(self._counter.count(Batch("", first, samples, datatype, noise_var)))
