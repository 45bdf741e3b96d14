"""Who is named in a gapless stream, and with what figures."""

from dataclasses import replace

import numpy as np
import pytest

from rx_aue.detection.gapless.acquisition import Acquisition
from rx_aue.detection.gapless.search import SEARCH_INTERVAL, GaplessSearch
from rx_aue.detection.sequences import own_sequences
from tests.support.radios import draw_radios, gold_codes, listen_to_frames

P = 256
EVERYONE = own_sequences(40, P, P)
USERS = EVERYONE[:, :8]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def stream(rng, powers_db, antennas, frames=3, sequences=EVERYONE, radio=None, **receiver):
    radios = draw_radios(rng, sequences, powers_db, antennas, **(radio or {}))
    return listen_to_frames(rng, radios, antennas, len(sequences), frames, **receiver)


def hear(frames, sequences=USERS, cfo_max=None):
    search = GaplessSearch(sequences, len(sequences), cfo_max)
    return [search.search(seq, frame) for seq, frame in enumerate(frames)]


def decibels(power):
    return 10 * np.log10(power)


def assert_names(all_heard, powers_db, within_db=0.5, unexplained=False):
    for heard in all_heard:
        assert heard.who.tolist() == sorted(powers_db)
        assert (heard.unexplained, heard.overloaded) == (unexplained, False)
    if powers_db:
        truth = [powers_db[user] for user in sorted(powers_db)]
        errors = [decibels(heard.power.mean(axis=1)) - truth for heard in all_heard]
        assert np.sqrt(np.mean(np.square(errors))) < within_db


@pytest.mark.parametrize("antennas", [1, 4])
@pytest.mark.parametrize(
    ("powers_db", "snr_db", "within_db"),
    [
        ({}, 20, 0),
        ({5: 0, 2: -25, 7: -12}, 35, 0.3),
        (dict(enumerate(np.linspace(0, 25, 8))), -3, 0.5),
        (dict.fromkeys(range(8), 0), -3, 0.8),
    ],
)
def test_users_and_their_powers(rng, antennas, powers_db, snr_db, within_db):
    frames = stream(rng, powers_db, antennas, 6, noise_var=10 ** (-snr_db / 10))
    assert_names(hear(frames), powers_db, within_db)


def test_delay_and_cfo_mean_what_they_say():
    time = np.arange(2 * P)
    frame = USERS[(time - 200) % P, 3] * np.exp(-2j * np.pi * 7.3 * time / P)
    (heard,) = hear(frame.reshape(1, 2, P, 1))
    assert heard.who.tolist() == [3]
    assert heard.delay[0] == pytest.approx(200, abs=0.02)
    assert heard.cfo[0] == pytest.approx(-7.3, abs=0.001)
    assert heard.power[0, 0] == pytest.approx(1, abs=0.001)
    assert heard.noise_var[0] < 1e-5


def test_far_echoes_count_and_the_delay_is_the_strongest_paths(rng):
    (radio,) = draw_radios(rng, USERS, {1: 0}, 2, ppm=0)
    gains = np.array([[0.5, 0.5j], [1, -1], [0.4j, 0.4]])
    radio = replace(radio, delay=250.0, path_delays=np.array([0, 9.5, 31]), path_gains=gains)
    all_heard = hear(listen_to_frames(rng, [radio], 2, P, 3, noise_var=1e-3))
    assert_names(all_heard, {1: 0}, within_db=0.1)
    assert [heard.delay[0] for heard in all_heard] == pytest.approx([3.5] * 3, abs=0.2)


def test_noise_and_dc_of_each_antenna(rng):
    noise_var, dc = np.array([0.01, 0.1, 1]), np.array([0.5, -2j, 0])
    all_heard = hear(stream(rng, {0: 3, 1: 0, 2: -3, 3: 0}, 3, 40, noise_var=noise_var, dc=dc))
    measured = np.mean([heard.noise_var for heard in all_heard], axis=0)
    assert decibels(measured / noise_var) == pytest.approx(0, abs=0.4)
    assert np.mean([heard.dc_offset for heard in all_heard], axis=0) == pytest.approx(dc, abs=0.04)


@pytest.fixture
def searches(monkeypatch):
    """Grows by one for each pass over all delays and CFOs."""
    passes, highest_peak = [], Acquisition.highest_peak

    def counted(*arguments):
        passes.append(None)
        return highest_peak(*arguments)

    monkeypatch.setattr(Acquisition, "highest_peak", counted)
    return passes


def test_a_steady_stream_is_seldom_searched(rng, searches):
    frames, search = stream(rng, {0: 0, 4: -9}, 2, 42), GaplessSearch(USERS, P)
    for seq in range(2):
        search.search(seq, frames[seq])
    searches.clear()
    assert_names([search.search(seq, frames[seq]) for seq in range(2, 42)], {0: 0, 4: -9})
    assert len(searches) <= 2 * 40 / SEARCH_INTERVAL


@pytest.mark.parametrize("skip", [30, 3000])
def test_users_are_followed_across_skipped_frames(rng, searches, skip):
    powers_db, search = {0: 0, 1: -10, 2: -25}, GaplessSearch(USERS, P)
    radios = draw_radios(rng, USERS, powers_db, 4)
    all_heard = [
        search.search(seq, listen_to_frames(rng, radios, 4, P, 1, first=seq, noise_var=1e-3)[0])
        for seq in range(0, 10 * skip, skip)
    ]
    assert_names(all_heard, powers_db)
    assert len(searches) <= 20  # starting afresh each time would take 40


def test_a_user_too_weak_to_raise_the_residual_is_found_in_time(rng):
    radios = draw_radios(rng, USERS, {0: 10, 1: -11}, 4, paths=1)
    before = listen_to_frames(rng, radios[:1], 4, P, 3, noise_var=1)
    after = listen_to_frames(rng, radios, 4, P, SEARCH_INTERVAL, first=3, noise_var=1)
    assert hear([*before, *after])[-1].who.tolist() == [0, 1]


def test_each_frame_stands_on_its_own(rng):
    """The same few users keep coming back, each time with a new delay, CFO and channel."""
    search = GaplessSearch(USERS, P)
    for seq in range(20):
        powers_db = {user: rng.uniform(-15, 0) for user in range(3) if rng.random() < 0.7}
        frame = stream(rng, powers_db, 2, 1, radio={"cfo_share": 0.005})[0]
        assert_names([search.search(seq, frame)], powers_db, within_db=0.7)


def test_channels_may_change_in_every_frame(rng):
    powers_db = {0: 0, 3: -8, 6: -16}
    radios, frames = draw_radios(rng, USERS, powers_db, 1), []
    for seq in range(10):
        radios = [radio.moved(rng) for radio in radios]
        frames += [*listen_to_frames(rng, radios, 1, P, 1, first=seq, noise_var=1e-3)]
    assert_names(hear(frames), powers_db)


@pytest.mark.parametrize("switch", [60, P, 400])
def test_a_switch_within_a_frame_raises_no_false_user(rng, switch):
    steady, leaving = (stream(rng, each, 2, 3, noise_var=1e-3) for each in ({0: -10}, {1: 0}))
    leaving.reshape(-1, 2)[2 * P + switch :] = 0
    before, during, after = (heard.who.tolist() for heard in hear(steady + leaving))
    assert (before, after) == ([0, 1], [0])
    assert during in ([0, 1], [0])


@pytest.mark.parametrize("antennas", [1, 3])
def test_a_stranger_is_nobody_and_is_no_noise(rng, antennas):
    all_heard = hear(stream(rng, {0: 0, 1: -3, 20: -6}, antennas, 5))
    assert_names(all_heard, {0: 0, 1: -3}, unexplained=True)
    excess = np.mean([heard.noise_var for heard in all_heard]) - 0.01
    assert -0.001 < excess < 0.03 * 10 ** (-6 / 10)  # little of the stranger passes for noise


def test_strangers_whose_cfos_cancel_show_from_the_second_frame(rng):
    radios = draw_radios(rng, EVERYONE, {20: 0, 21: 0}, 1)
    radios = [replace(radio, cfo=cfo) for radio, cfo in zip(radios, (3.1, -7.4), strict=True)]
    assert_names(hear(listen_to_frames(rng, radios, 1, P, 4))[1:], {}, unexplained=True)


@pytest.mark.parametrize("true_length", [200, 300])
def test_a_wrong_pilot_length_is_unexplained(rng, true_length):
    frames = stream(rng, {0: 0}, 1, 4, own_sequences(1, true_length, true_length))
    frames = frames.reshape(-1)[: 6 * P].reshape(3, 2, P, 1)
    assert_names(hear(frames)[1:], {}, unexplained=True)


def test_a_frame_given_twice_is_no_stranger(rng):
    assert_names(hear(stream(rng, {0: 0}, 2, 1, noise_var=1).repeat(3, axis=0)), {0: 0})


def test_strangers_alone_are_never_named(rng):
    for stranger in range(8, 28):
        assert_names(hear(stream(rng, {stranger: 20}, 2, 1)), {}, unexplained=True)


def test_the_users_own_flaws_are_no_stranger(rng):
    radio = {"flaws_db": -25, "phase_noise": 0.008}
    frames = stream(rng, {0: 0, 1: -2, 2: -25}, 2, 8, radio=radio, noise_var=1e-6)
    assert_names(hear(frames + 0.05 * frames.conj()), {0: 0, 1: -2, 2: -25})


@pytest.mark.parametrize("powers_db", [{}, {2: 0, 3: -10}])
def test_a_strong_tone_hides_nobody_and_is_no_noise(rng, powers_db):
    tone = 30 * np.exp(2j * np.pi * 0.0313 * np.arange(6 * P)).reshape(3, 2, P, 1)
    all_heard = hear(stream(rng, powers_db, 1) + tone)
    assert_names(all_heard, powers_db)
    assert abs(decibels(all_heard[-1].noise_var[0] / 0.01)) < 1


@pytest.mark.parametrize("cfo", [0.01, 0.07])
def test_a_carrier_that_leaks_next_to_dc_does_not_inflate_it(rng, cfo):
    (radio,) = draw_radios(rng, USERS, {0: 0}, 4, flaws_db=-25)
    all_heard = hear(listen_to_frames(rng, [replace(radio, cfo=cfo)], 4, P, 25, noise_var=1e-4))
    assert_names(all_heard, {0: 0})
    assert max(np.mean(np.abs(heard.dc_offset) ** 2) for heard in all_heard) < 0.01


@pytest.mark.parametrize("width", [0.02, 0.3])
def test_a_band_of_loud_noise_is_nobody_and_is_mentioned(rng, width):
    spectrum = np.fft.fft(stream(rng, {}, 2, 30).reshape(-1, 2), axis=0)
    spectrum[np.abs(np.fft.fftfreq(len(spectrum)) - 0.1) < width / 2] *= 100
    assert_names(hear(np.fft.ifft(spectrum, axis=0).reshape(-1, 2, P, 2)), {}, unexplained=True)


@pytest.mark.parametrize("powers_db", [{}, {0: 0, 1: 0, 2: 0}])
def test_noise_through_a_receivers_filter_is_only_noise(rng, powers_db):
    spectrum = np.fft.fft(stream(rng, powers_db, 2, 40, noise_var=1).reshape(-1, 2), axis=0)
    spectrum[np.abs(np.fft.fftfreq(len(spectrum))) > 0.45] *= 0.03
    assert_names(hear(np.fft.ifft(spectrum, axis=0).reshape(-1, 2, P, 2)), powers_db)


@pytest.mark.parametrize("width", [0.02, 0.1])
def test_a_modulated_interferer_hides_nobody_and_is_mentioned(rng, width):
    frames = stream(rng, {0: 0, 3: 0}, 1, 6)
    spectrum = np.fft.fft(stream(rng, {}, 1, 6, noise_var=10 / width).ravel())
    spectrum[np.abs(np.fft.fftfreq(len(spectrum)) + 0.2) > width / 2] = 0
    all_heard = hear(frames + np.fft.ifft(spectrum).reshape(frames.shape))
    assert_names(all_heard, {0: 0, 3: 0}, within_db=2, unexplained=True)
    assert not any(heard.conjugated for heard in all_heard)


def test_a_crowd_is_not_taken_for_noise(rng):
    heard = hear(stream(rng, dict.fromkeys(range(8, 40), 0), 1, 12), cfo_max=1)[-1]
    assert (heard.who.tolist(), heard.unexplained) == ([], True)


@pytest.mark.parametrize("cfo", [3.5, -3.8])
def test_a_user_just_beyond_the_search_is_measured_where_it_is(rng, cfo):
    radios = [replace(radio, cfo=cfo) for radio in draw_radios(rng, USERS, {2: 0}, 2)]
    all_heard = hear(listen_to_frames(rng, radios, 2, P, 2), cfo_max=3)
    assert_names(all_heard, {2: 0})
    assert all_heard[0].cfo[0] == pytest.approx(cfo, abs=0.02)


def test_swapped_i_and_q(rng):
    frames = stream(rng, {0: 0, 1: -5}, 2)
    for heard in hear(frames.imag + 1j * frames.real):
        assert (len(heard.who), heard.conjugated, heard.unexplained) == (0, True, True)
    assert not any(heard.conjugated for heard in hear(stream(rng, {20: 0}, 2)))
    for heard in hear(frames.conj() + stream(rng, {4: 0}, 2)):
        assert (heard.who.tolist(), heard.conjugated) == ([4], True)


def test_more_users_than_a_frame_can_fit(rng):
    sequences = own_sequences(16, 64, 64)
    frames = stream(rng, dict(enumerate(np.linspace(0, -20, 16))), 4, 1, sequences, noise_var=1e-4)
    assert hear(frames, sequences)[0].overloaded


def test_a_user_who_is_nearly_named_is_mentioned(rng):
    search, outcomes = GaplessSearch(USERS, P), []
    for frame in stream(rng, {3: -11}, 1, 40, radio={"paths": 1}, noise_var=1):
        heard = search.search(0, frame)
        outcomes.append((heard.who.tolist(), heard.unexplained))
    named, mentioned, missed = map(outcomes.count, [([3], False), ([], True), ([], False)])
    assert named + mentioned + missed == len(outcomes)
    assert mentioned > missed / 2


def test_a_stream_mentions_a_faint_user_only_from_the_second_time(rng):
    search = GaplessSearch(USERS, P)
    frames = stream(rng, {3: -11}, 1, 40, radio={"paths": 1}, noise_var=1)
    faint = next(frame for frame in frames if search.search(0, frame).unexplained)
    noise = stream(rng, {}, 1, 1, noise_var=1)[0]
    flagged = [heard.unexplained for heard in hear([noise, *[faint] * (SEARCH_INTERVAL + 1)])]
    assert (flagged[1], flagged[-1]) == (False, True)


def test_gold_codes(rng):
    codes, powers_db = gold_codes(8), {0: 0, 2: -5, 7: -10}
    assert_names(hear(stream(rng, powers_db, 2, 3, codes), codes), powers_db)


def test_zadoff_chu_roots(rng):
    """Roots 1 and 138 are each other's IQ image."""
    time = np.arange(139)
    roots = np.exp(-1j * np.pi * np.outer(time * (time + 1), [1, 138, 25, 29, 34]) / 139)
    powers_db = {0: 0, 2: -10, 4: -20}
    frames = stream(rng, powers_db, 2, 3, roots, radio={"flaws_db": -25}, noise_var=1e-3)
    assert_names(hear(frames, roots), powers_db)


@pytest.mark.parametrize(
    ("length", "population", "antennas", "powers_db"),
    [
        (32, 4, 4, {1: 0, 2: -5}),
        (64, 100, 1, {0: 0, 50: -5, 99: -10}),
        (256, 1, 1, {0: 0}),
        (256, 8, 40, {0: 0, 1: -25}),
        (4096, 2, 1, {0: 0, 1: -25}),
    ],
)
def test_other_sizes(rng, length, population, antennas, powers_db):
    sequences = own_sequences(population, length, length)
    frames = stream(rng, powers_db, antennas, 2, sequences, radio={"cfo_share": 2 / length})
    assert_names(hear(frames, sequences, cfo_max=2), powers_db)


def test_very_short_sequences_name_the_user_or_say_that_they_cannot(rng):
    sequences = own_sequences(4, 16, 16)
    for _ in range(10):
        (heard,) = hear(stream(rng, {2: 0}, 2, 1, sequences), sequences)
        assert set(heard.who) <= {2}
        assert len(heard.who) or heard.unexplained or heard.overloaded


def test_users_of_one_cfo_keep_their_room_in_a_short_frame(rng):
    """Doubtful users and echoes, fitted beside them, must not use up the few bins."""
    sequences, powers_db = own_sequences(16, 64, 64), {0: 4, 1: 0, 2: -6}
    search = GaplessSearch(sequences, 64)
    for _ in range(20):
        frame = stream(rng, powers_db, 4, 1, sequences, radio={"cfo_share": 0, "paths": 1})[0]
        assert_names([search.search(0, frame)], powers_db)


def test_no_search_in_cfo(rng):
    frames = stream(rng, {0: 0, 1: -5, 2: -10}, 1, radio={"cfo_share": 0})
    assert_names(hear(frames, cfo_max=0), {0: 0, 1: -5, 2: -10})


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_scale_changes_nothing_else(rng, scale):
    frames = stream(rng, {0: 0, 1: -10}, 2, 1)
    (plain,) = hear(frames)
    (scaled,) = hear(frames * np.float32(scale), USERS * np.logspace(-200, 200, 8))
    assert scaled.who.tolist() == [0, 1]
    assert scaled.power / scale**2 == pytest.approx(plain.power, rel=1e-3)
    assert scaled.noise_var / scale**2 == pytest.approx(plain.noise_var, rel=1e-2)


def test_dead_and_stuck_antennas(rng):
    frames = stream(rng, {0: 0, 1: -10}, 3)
    frames[1:, ..., 0], frames[1:, ..., 2] = 0, 0.5
    heard = hear(frames)[-1]
    assert heard.who.tolist() == [0, 1]
    assert (heard.power[:, [0, 2]] == 0).all()
    assert heard.dc_offset[[0, 2]].tolist() == [0, 0.5]
    (constant,) = hear(np.full((1, 2, P, 2), 1j))
    assert (constant.power.shape, constant.dc_offset.tolist()) == ((0, 2), [1j, 1j])


def test_clipping_is_neither_a_user_nor_a_stranger(rng):
    frames = stream(rng, {0: 0, 1: -10}, 2, noise_var=1e-3)
    for heard in hear(frames.real.clip(-0.7, 0.7) + 1j * frames.imag.clip(-0.7, 0.7)):
        assert (heard.who.tolist(), heard.unexplained) == ([0, 1], False)


def test_a_stream_that_starts_again_is_searched_afresh(rng):
    first, second = stream(rng, {0: 0}, 2, 1)[0], stream(rng, {5: 0}, 3, 1)[0]
    search = GaplessSearch(USERS, P)
    powers = [search.search(seq, each).power for seq, each in [(7, first), (8, second), (0, first)]]
    assert powers[1].shape == (1, 3)
    assert (powers[2] == powers[0]).all()


def test_the_surface_shows_a_weak_user_beside_a_strong_one(rng):
    radios = draw_radios(rng, USERS, {0: 0, 1: -25}, 2, paths=1)
    frame = listen_to_frames(rng, radios, 2, P, 1, noise_var=1e-3)[0]
    cfos, power = GaplessSearch(USERS, P).surface(frame, 1)
    row, delay = np.unravel_index(power.argmax(), power.shape)
    assert cfos[row] == pytest.approx(radios[1].cfo, abs=0.25)
    assert delay == pytest.approx(radios[1].delay, abs=1)
    assert power.mean() == pytest.approx(1, abs=0.01)
