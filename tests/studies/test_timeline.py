import numpy as np
import pytest

from rx_aue import Detection, Estimator, Settings
from rx_aue.studies.plots import timeline
from tests.support import paper


@pytest.fixture
def draw(monkeypatch, tmp_path):
    drawn = []
    monkeypatch.setattr(timeline, "finish", lambda figure, *_: drawn.extend(figure.axes))

    def draw(*parts):
        plot = timeline.Timeline()
        for estimates in parts:
            plot.add(estimates)
        plot.save(tmp_path / "counts.png", "")
        return drawn

    return draw


def counted(frames, users, seq=0):
    return Estimator(Settings(noise_var=0.1)).update(paper.random_frames(frames, 8, users), seq=seq)


def test_every_frame_is_drawn_where_they_fit(draw):
    (axes,) = draw(estimates := counted(900, 3))
    assert np.array_equal(axes.lines[0].get_ydata()[::2], estimates.best)
    assert all(tick % 1 == 0 for tick in axes.get_yticks())


def test_a_long_run_keeps_whole_counts_its_extremes_and_its_gaps(draw):
    parts = counted(3000, 2, seq=1000), counted(3001, 5, seq=9000)
    (axes,) = draw(*parts)
    x, k = axes.lines[0].get_data()
    assert len(x) <= 2 * timeline.MAX_COLUMNS
    assert (x[0], x[-1]) == (1000, 12001)
    assert np.isnan(k[(x > 4008) & (x < 8992)]).all()
    assert np.array_equal(k[::2][:375], parts[0].best[::8])
    bands = [path.vertices[:, 1] for path in axes.collections[0].get_paths()]
    assert [(y.min(), y.max()) for y in bands] == [(p.best.min(), p.best.max()) for p in parts]


def test_each_user_keeps_its_power_when_the_median_user_changes(draw):
    estimates = counted(3, 2)
    estimates.detections = [
        Detection([1, 4, 7], [10, 1, 0.1], [0, 0, 0], user_power=0.2),
        None,
        Detection([1], [1], [0], user_power=2),
    ]
    counts, users, _colours = draw(estimates)
    np.testing.assert_equal(counts.lines[1].get_ydata()[::2], [3, np.nan, 1])
    shown = users.collections[0].get_array().reshape(3, 3).round(6).tolist()
    assert shown == [[10, None, 10], [0, None, None], [-10, None, None]]
    assert users.get_yticklabels()[2].get_text() == "7 (-10.0 dB)"


def test_two_users_have_the_powers_that_their_detection_gives(draw):
    estimates = counted(1, 2)
    estimates.detections = [Detection([0, 1], [1.8, 0.2], [0, 0], user_power=5)]
    labels = [label.get_text() for label in draw(estimates)[1].get_yticklabels()]
    assert labels == ["0 (+2.6 dB)", "1 (-7.0 dB)"]
