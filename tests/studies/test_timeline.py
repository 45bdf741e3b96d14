import numpy as np
import pytest

from rx_aue import Estimator, Settings
from rx_aue.studies.plots import timeline
from tests.support import paper


def test_long_runs_are_drawn_as_means_with_gaps_left_open_and_whole_ticks(monkeypatch, tmp_path):
    drawn, estimator, plot = [], Estimator(Settings(noise_var=0.1)), timeline.Timeline()
    monkeypatch.setattr(timeline, "finish", lambda figure, axes, *_: drawn.append(axes))
    for seq, users in ((1000, 1), (9000, 2)):
        plot.add(estimator.update(paper.random_frames(2048, 64, users), seq=seq))
    plot.save(tmp_path / "counts.png", "")
    ((line,),) = [axes.lines for axes in drawn]
    x, k = line.get_data()
    assert len(x) < 1100
    assert np.isnan(x).sum() == 1
    assert [k[x < 5000].mean(), k[x > 5000].mean()] == pytest.approx([1, 2], abs=0.05)
    assert all(tick % 1 == 0 for tick in drawn[0].get_yticks())
