import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rx_aue import Estimator, InputError, Settings, SettingsError
from rx_aue.estimation import hot_path, schemes, sums
from tests.support import paper

AVERAGING = st.one_of(
    st.fixed_dictionaries({"window": st.sampled_from([1, 2, 3, 7, 16, 83, 1000, "all"])}),
    st.fixed_dictionaries({"forget": st.sampled_from([1e-9, 0.1, 0.9, 0.999, 1.0])}),
)


@pytest.fixture(autouse=True, scope="module", params=["installed", "numpy"])
def either_path(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "numpy":
            patch.setattr(hot_path, "frame_sums", sums.frame_sums)
            patch.setattr(hot_path, "evaluate", schemes.evaluate)
        yield


def estimator(**settings):
    return Estimator(Settings(**{"noise_var": 0.1, "cfo_max": 0.15, **settings}))


@given(
    antennas=st.sampled_from([1, 2, 3, 7, 32, 83]),
    dtype=st.sampled_from([np.complex64, np.complex128]),
    averaging=AVERAGING,
    first=st.sampled_from([0, 5, 2**50]),
    batches=st.lists(
        st.tuples(st.sampled_from([0, 0, 1, 5, 90, 2**50]), st.integers(1, 40)),
        min_size=1,
        max_size=6,
    ),
    seed=st.integers(0, 999),
)
def test_matches_the_paper_across_gaps_and_invalid_frames(
    antennas, dtype, averaging, first, batches, seed
):
    frames = paper.random_frames(sum(size for _, size in batches), antennas, seed=seed, dtype=dtype)
    frames[seed % 7 :: 11, 1, -1] = np.nan if seed % 2 else np.inf
    frames[seed % 5 :: 13] = 0
    subject, seq, seqs, results = estimator(**averaging), first, [], []
    for gap, size in batches:
        seq += gap
        results.append(subject.update(frames[len(seqs) :][:size], seq=seq))
        seqs += range(seq, seq := seq + size)
    assert paper.as_lists(*results) == paper.counts(frames, seqs=seqs, **averaging)


@given(averaging=AVERAGING, cuts=st.lists(st.integers(0, 1500), max_size=12))
def test_batching_changes_no_bit(averaging, cuts):
    frames = paper.random_frames(1500, 5, users=9)
    frames[700] = np.nan
    whole, subject = estimator(**averaging).update(frames), estimator(**averaging)
    parts = [subject.update(part) for part in np.split(frames, sorted(cuts))]
    for name in ("cov", "k_soft", "k_std", "k_low", "k_high", "best"):
        np.testing.assert_array_equal(
            np.concatenate([getattr(p, name) for p in parts]), getattr(whole, name)
        )


def test_cov_is_the_three_sums_before_division_by_the_user_power():
    frames = paper.random_frames(20, 9)
    expected = [
        (r[0, 0].real, r[1, 1].real, r[0, 1].real, r[0, 1].imag)
        for r in paper.covariances(frames, window=4)
    ]
    np.testing.assert_allclose(
        estimator(window=4, user_power=7).update(frames).cov, expected, rtol=1e-11
    )


@pytest.mark.parametrize("window", [1, 10, 64])
def test_a_spike_leaves_no_trace_once_out_of_the_window(window):
    frames = paper.random_frames(4000, 32)
    spiked = frames.copy()
    spiked[3003] *= 1e8
    clean, hit = (estimator(window=window).update(each) for each in (frames, spiked))
    after = slice(3003 + window, None)
    assert hit.k["eig_sum"][3002 + window] > 1e14
    np.testing.assert_array_equal(hit.cov[after], clean.cov[after])
    assert np.abs(hit.k_soft[after] - clean.k_soft[after]).mean() < 0.1


@pytest.mark.parametrize("scale", [1e-18, 1e-4, 32768, 1e18])
def test_units_cancel(scale):
    frames = (paper.random_frames(50, 8) * np.float32(scale)).astype(np.complex64)
    levels = {"noise_var": 0.1 * scale**2, "user_power": scale**2}
    assert paper.as_lists(estimator(**levels).update(frames)) == paper.counts(frames, **levels)


def test_each_antennas_phase_is_irrelevant():
    frames = paper.random_frames(200, 8, dtype=np.complex128)
    turned = frames * np.exp(1j * np.arange(8))
    assert paper.as_lists(estimator().update(turned)) == paper.counts(frames)


@pytest.mark.parametrize("pilot", [(1, -1), (1j, 1), (2, 2j)])
def test_another_pilot_gives_the_same_counts(pilot):
    frames = paper.random_frames(100, 8, dtype=np.complex128)
    sent = frames * np.array(pilot)[:, None]
    result = estimator(pilot=pilot, noise_var=0.1 * abs(pilot[0]) ** 2).update(sent)
    assert paper.as_lists(result) == paper.counts(frames)


def test_counts_are_bounded():
    result = estimator(max_users=20, noise_var=9).update(paper.random_frames(300, 2, users=15))
    for counts in (*result.k.values(), result.k_high):
        assert counts.min() >= 0
        assert counts.max() == 20
    assert ((result.k_low >= 0) & (result.k_low <= result.best)).all()


def test_eig_diff_uses_the_magnitude_of_a_negative_alpha():
    frames = paper.random_frames(20, 8)
    assert paper.as_lists(estimator(cfo_max=0.7).update(frames)) == paper.counts(
        frames, cfo_max=0.7
    )


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, {"orthogonal"}),
        ({"cfo_max": 0}, {"orthogonal", "eig_diff"}),
        ({"noise_var": 0}, {"orthogonal", "eig_sum", "mle", "fused"}),
    ],
)
def test_a_scheme_without_its_parameter_is_left_out(settings, expected):
    result = Estimator(Settings(**settings)).update(paper.random_frames(1, 4)[0])
    assert set(result.k) == expected
    assert (result.k_low is None) == ("noise_var" not in settings)


@pytest.mark.parametrize(("seq", "antennas"), [(3, 8), (50, 6)])
def test_a_jump_back_or_another_array_restarts(seq, antennas):
    subject, frames = estimator(window="all"), paper.random_frames(9, antennas, users=2)
    subject.update(paper.random_frames(50, 8))
    assert paper.as_lists(subject.update(frames, seq=seq)) == paper.counts(frames, window="all")


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        (np.ones((5, 3, 4), complex), r"\(5, 3, 4\)"),
        (np.ones(8, complex), r"\(8,\)"),
        (np.ones((2, 0), complex), "shape"),
        (np.ones((2, 4)), "real-valued"),
        (np.ones((2, 9000), complex), "limit of 8,192"),
    ],
)
def test_bad_frames_are_refused_and_change_nothing(frames, cause):
    subject, good = estimator(window=5), paper.random_frames(8, 4)
    first = subject.update(good[:4])
    with pytest.raises(InputError, match=cause):
        subject.update(frames)
    assert paper.as_lists(first, subject.update(good[4:])) == paper.counts(good, window=5)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"noise_var": -1}, "noise_var"),
        ({"noise_var": float("nan")}, "noise_var"),
        ({"user_power": 0}, "user_power"),
        ({"cfo_max": 0.5}, "too near 0"),
        ({"cfo_max": 1e308}, "cfo_max"),
        ({"cfo_model": "normal"}, "cfo_model"),
        ({"window": 0}, "window"),
        ({"window": 2.5}, "window"),
        ({"window": 10**7}, "1,000,000"),
        ({"forget": 1.1}, "forget"),
        ({"forget": 0.9, "window": 3}, "not both"),
        ({"pilot": (1, 0)}, "pilot"),
        ({"calibration": "array.json"}, "load_calibration"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, cause):
    with pytest.raises(SettingsError, match=cause):
        Settings(**settings)


def test_clipped_frames_are_flagged_beside_a_nan():
    frames = np.full((4, 2, 3), 0.5 + 0.5j, np.complex64)
    frames[1, 1, 2], frames[2, 0, 0] = -1j, np.nan
    assert estimator(clip_level=1).update(frames).clipped.tolist() == [False, True, False, False]
