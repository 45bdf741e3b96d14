import numpy as np
import pytest

from rx_aue import Estimator, Scenario, Settings, Simulator, count_hints
from rx_aue.formats.wire.estimates import EstimateEncoder, decode_estimates


def test_a_frames_hint_does_not_depend_on_the_batching_here_or_across_the_wire():
    before, after = (Scenario(users=5, antennas=8, common_cfo=cfo) for cfo in (0.1, -0.1))
    frames = np.concatenate([Simulator(each).draw(400).frames for each in (before, after)])
    settings = Settings(noise_var=0.1)
    estimator = Estimator(settings)
    one_by_one = [hint for frame in frames for hint in count_hints(estimator.update(frame))]
    whole = Estimator(settings).update(frames)
    assert count_hints(whole) == one_by_one
    offsets = [hint.common_cfo for hint in one_by_one]
    assert [np.median(offsets[:400]), offsets[-1]] == pytest.approx([0.1, -0.1], abs=0.03)
    whole.stream = "cell0"
    received = count_hints(decode_estimates(EstimateEncoder().encode(whole)))
    assert [hint.common_cfo for hint in received] == pytest.approx(offsets, abs=1e-6)
