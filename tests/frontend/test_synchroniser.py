"""Each transition of the state machine, and what must hold for the frames around it."""

import itertools

import numpy as np
import pytest

from rx_aue import SettingsError
from rx_aue.chain.description import Chain
from rx_aue.datatypes import CF32
from rx_aue.frontend.chunks import SLIP_TAG, Chunk, Tag
from rx_aue.frontend.correlator import TimingMetric
from rx_aue.frontend.placement import UNEVEN
from tests.support.air import bursts, cut, symbols
from tests.support.channels import normal

T = 600
AUTO = {"pilot_length": 64, "pilot_spacing": 80, "period": T, "offset": "auto"}
GIVEN = AUTO | {"offset": 228}
GAPLESS = {"pilot_length": 64, "offset": "auto", "noise_var": 0.1}


def framer_for(flags, antennas=4):
    return Chain.from_flags(flags).framer("x", antennas, CF32)


def fixed(users, lengths, **drawn):
    return bursts(np.repeat(users, lengths), fixed=True, **drawn).samples


def lose(samples, frame, times):
    return np.delete(samples, np.s_[frame * T : frame * T + times], 0)


def codes(batches):
    return ["+".join(f.code for f in batch.findings) for batch in batches for _ in batch.frames]


def states(samples, flags, tags=()):
    """Those that a stream passes through, pushed a period at a time."""
    framer, seen = framer_for(flags, samples.shape[1]), []
    for at in range(0, len(samples), T):
        seen.append(framer._schedule.state.name)  # noqa: SLF001
        framer.push(Chunk(at, samples[at : at + T], tags))
    return " ".join(name for name, _ in itertools.groupby(seen))


def gapless(turns, frames, antennas=4):
    """Equal users, who turn by so many cycles in a spacing."""
    rng = np.random.default_rng(0)
    carriers = np.exp(2j * np.pi * np.outer(np.arange(128 * frames), turns) / 64)
    sent = np.tile(symbols(rng, len(turns), 64, 64).T, (2 * frames, 1)) * carriers
    heard = sent @ np.exp(2j * np.pi * rng.random((len(turns), antennas)))
    return (heard + 0.3 * normal(rng, *heard.shape)).astype(np.complex64)


@pytest.mark.parametrize("antennas", [1, 4])
@pytest.mark.parametrize(
    ("users", "lost", "flags", "expected"),
    [
        ([0, 0, 0], 0, AUTO, "ACQUIRE"),
        ([0, 3, 3], 0, AUTO, "ACQUIRE PULL_IN TRACK"),
        ([3, 0, 0], 0, AUTO, "ACQUIRE PULL_IN TRACK REACQUIRE HOLDOVER"),
        ([3, 0, 3], 0, AUTO, "ACQUIRE PULL_IN TRACK REACQUIRE HOLDOVER REACQUIRE TRACK"),
        ([3, 3, 3], 100, AUTO, "ACQUIRE PULL_IN TRACK REACQUIRE PULL_IN TRACK"),
        ([3, 3, 3], 0, GIVEN, "VERIFY GIVEN"),
        ([3, 3, 3], 100, GIVEN, "VERIFY GIVEN VERIFY GIVEN"),
    ],
)
def test_transitions(users, lost, flags, expected, antennas):
    assert states(lose(fixed(users, 50, antennas=antennas), 70, lost), flags) == expected


@pytest.mark.parametrize(
    ("flags", "expected"),
    [(AUTO, "ACQUIRE PULL_IN TRACK REACQUIRE TRACK"), (GIVEN, "VERIFY GIVEN VERIFY GIVEN")],
)
def test_a_tag_that_warns_of_a_slip_puts_the_position_in_question(flags, expected):
    assert states(fixed(3, 100), flags, [Tag(60 * T, SLIP_TAG)]) == expected


def test_a_gapless_lock_ends_with_its_pilots_and_comes_back():
    samples = gapless([0.1, -0.03], 900)
    samples[300 * 128 : 600 * 128] = 0.3 * normal(np.random.default_rng(1), 300 * 128, 4)
    assert states(samples, GAPLESS) == "ACQUIRE CONTINUOUS ACQUIRE CONTINUOUS"


@pytest.mark.parametrize("antennas", [1, 4])
@pytest.mark.parametrize("turns", [[3, -2.5], [0, 4 / 3, -7 / 3], [0, 1.25, 2.5, -3.25]])
def test_gapless_users_whose_cfos_cancel_are_locked(turns, antennas):
    batches = cut(gapless(turns, 200, antennas), **GAPLESS)
    assert {(batch.lock.state, batch.findings) for batch in batches} == {("locked", ())}


def test_the_names_on_the_wire():
    batches = cut(fixed([0, 3, 0], 50), **AUTO)
    names = [batch.lock.state for batch in batches for _ in batch.frames]
    assert names == ["searching"] * 50 + ["locked"] * 50 + ["coasting"] * 50


@pytest.mark.parametrize("antennas", [1, 4])
@pytest.mark.parametrize("lost", [50, 200, 400])
@pytest.mark.parametrize("idle", [0, 60], ids=["tracking", "in holdover"])
def test_no_frame_after_a_slip_is_cut_in_the_wrong_place(idle, lost, antennas):
    truth = np.repeat([3, 0, 3], [100, idle, 60])
    samples = bursts(truth, fixed=True, antennas=antennas, start=20).samples
    samples = np.delete(samples, np.s_[(100 + idle) * T - lost : (100 + idle) * T], 0)
    batches = cut(samples, **AUTO)
    frames = np.concatenate([batch.frames for batch in batches])
    repeated = np.abs((frames[:, 0] * frames[:, 1].conj()).mean(axis=(1, 2)))
    assert set(codes(batches)) == {""}
    sound = repeated > 0.6 * np.median(repeated[:100])
    assert np.count_nonzero(sound) >= 159  # the shorter way round may pass over a burst
    assert np.count_nonzero(~sound) <= idle


def test_a_wrong_offset_is_flagged_from_the_first_frame_and_the_finding_follows_the_pilots():
    batches = cut(lose(fixed(3, 400), 100, 100), **GIVEN | {"offset": 400})
    assert set(codes(batches)) == {"no_pilots"}
    texts = [batch.findings[0].text for batch in (batches[0], batches[-1])]
    places = [int(text.split("near ")[1].split(";")[0]) for text in texts]
    assert places == pytest.approx([228, 128], abs=4)
    assert "sample rate" in texts[0]


def test_one_frame_without_pilots_is_no_slip():
    assert states(fixed([3, 0, 3], [60, 1, 39]), AUTO) == "ACQUIRE PULL_IN TRACK"


def test_a_pause_does_not_abandon_the_search():
    samples, framer, batches = fixed(3, 30), framer_for(AUTO), []
    for at in range(0, len(samples), T):
        batches += framer.push(Chunk(at, samples[at : at + T])) + framer.pause()
    assert codes(batches) == [""] * 30
    assert framer.lock.position == pytest.approx(228, abs=4)


def test_a_slip_off_a_given_offset_is_seen_though_each_period_comes_alone():
    samples, framer, batches = lose(fixed(3, 260), 200, 100), framer_for(GIVEN), []
    for at in range(0, len(samples), T):
        batches += framer.push(Chunk(at, samples[at : at + T])) + framer.pause()
    assert set(codes(batches)[:200]) == {""}
    assert set(codes(batches)[230:]) == {"no_pilots"}


def test_a_pause_gives_out_frames_whose_place_is_given():
    framer = framer_for(GIVEN | {"silence": "200:500"})
    assert not framer.push(Chunk(0, fixed(3, 2)))
    assert codes(framer.pause()) == [""] * 2


@pytest.mark.parametrize(("users", "last", "held"), [(3, 15, 0), (0, 15, 1), (3, 3, 3)])
def test_few_frames_are_held(users, last, held):
    framer = framer_for(AUTO)
    out = framer.push(Chunk(0, fixed([0, users], [96, last])))
    assert 96 + last - len(codes(out)) <= held + (not users)
    assert set(codes(out + framer.flush())) == {""}
    assert (framer.lock.state == "locked") == bool(users)


def test_a_single_period_is_too_little_to_place_a_frame():
    assert set(codes(cut(fixed(3, 1), **AUTO))) == {"searching"}


def test_signal_without_pilots_after_a_slip_of_unknown_length_is_flagged():
    samples = fixed([3, 0], [60, 60])
    samples[60 * T : 120 * T].reshape(60, T, 4)[:, :200] *= 10
    for flags, code in (AUTO, "searching"), (GIVEN, "no_pilots"):
        for tags, flagged in ([], ""), ([Tag(60 * T, SLIP_TAG)], code):
            assert set(codes(framer_for(flags).push(Chunk(0, samples, tags)))[60:]) == {flagged}


@pytest.mark.parametrize("told", [{}, {"preamble_length": 12}])
@pytest.mark.parametrize("ramp", [40, 60, 90])
def test_a_ramp_at_the_start_of_a_burst_does_not_move_the_lock_to_the_signatures(ramp, told):
    for seed in range(3):
        air = bursts([3] * 40, period=1500, signatures=12, fixed=True, seed=seed, noise_var=0)
        envelope = np.minimum((np.arange(len(air.samples)) - 217) % 1500 / ramp, 1)[:, None]
        noise = 0.1 * normal(np.random.default_rng(seed), *air.samples.shape)
        batches = cut(air.samples * envelope.astype("f4") + noise, **AUTO | {"period": 1500} | told)
        assert 217 <= batches[-1].lock.position <= 217 + 40
        assert all("ramp up" in each.text for batch in batches for each in batch.findings)
        assert ramp < 60 or batches[-1].findings  # a quarter of the first symbol's power is lost


@pytest.mark.parametrize("antennas", [1, 4])
@pytest.mark.parametrize(
    ("signatures", "late"), [(0, 60), (0, 100), (0, 700), (0, -100), (8, 100), (8, 500)]
)
def test_a_transmitter_that_sends_elsewhere_is_flagged_until_it_stops(signatures, late, antennas):
    drawn = {"period": 1200, "signatures": signatures, "antennas": antennas, "noise_var": 0.01}
    samples = fixed(2, 300, **drawn)
    samples += np.roll(fixed([1, 0], [60, 240], seed=1, **drawn), late, 0)
    batches = cut(samples, **AUTO | {"period": 1200, "preamble_length": signatures})
    assert set(codes(batches)[:60]) == {"interference"}
    assert set(codes(batches)[260:]) == {""}
    at = int(batches[0].findings[0].text.split("about ")[1].split()[0])
    # The lock is on the stronger of the two, so either may be the stray.
    assert min((at - each + 40) % 1200 for each in (late, -late)) < (2 + signatures) * 80


@pytest.mark.parametrize("antennas", [1, 4])
@pytest.mark.parametrize("users", [1, 3])
@pytest.mark.parametrize(
    "behind", [{"signatures": 8}, {"data": 700}, {"signatures": 4, "data": 300}, {"late": 16}]
)
def test_what_rightly_follows_the_pilots_is_no_stray(behind, users, antennas):
    samples = fixed(users, 40, period=1200, antennas=antennas, noise_var=0.01, **behind)
    looped = np.tile(samples[:1200], (40, 1))
    looped += 0.1 * normal(np.random.default_rng(0), *looped.shape)
    for each in samples, looped:
        assert set(codes(cut(each, **AUTO | {"period": 1200}))) == {""}


@pytest.mark.parametrize("offset", ["auto", 226])
@pytest.mark.parametrize("signatures", [0, 8])
@pytest.mark.parametrize("late", [60, 100, 200, 400, -60, -200])
def test_a_stray_among_undeclared_signatures_is_flagged_where_it_starts(late, signatures, offset):
    drawn = {"period": 1500, "signatures": signatures, "noise_var": 0.01, "late": 0}
    samples = fixed(2, 40, **drawn) + np.roll(fixed(1, 40, seed=1, **drawn), late, 0)
    batches = cut(samples, **AUTO | {"period": 1500, "offset": offset})
    assert set(codes(batches)) == {"interference"}
    start = batches[0].lock.position if offset == "auto" else offset
    at = start + int(batches[0].findings[0].text.split("about ")[1].split()[0])
    assert min(abs((at - 217 - each + 750) % 1500 - 750) for each in (0, late)) < 50


@pytest.mark.parametrize("antennas", [1, 4])
def test_users_who_come_and_go_under_long_undeclared_signatures_are_no_strays(antennas):
    users = np.random.default_rng(0).integers(1, 4, 200)
    for seed in range(3):
        air = bursts(users, period=1000, signatures=8, antennas=antennas, seed=seed)
        assert set(codes(cut(air.samples, **AUTO | {"period": 1000}))) == {""}


@pytest.mark.parametrize("behind", [{"signatures": 12}, {"data": 100}], ids=str)
def test_a_loop_on_one_clock_whose_cross_terms_never_average_is_no_stray(behind):
    rng = np.random.default_rng(0)
    for seed in range(20):
        period = fixed(3, 2, period=1500, antennas=1, noise_var=0, seed=seed, **behind)[:1500]
        samples = np.tile(period, (20, 1)) + 0.1 * normal(rng, 30_000, 1)
        assert set(codes(cut(samples, **AUTO | {"period": 1500}))) == {""}


@pytest.mark.parametrize("antennas", [1, 4])
def test_other_traffic_over_undeclared_signatures_is_no_stray_and_moves_no_lock(antennas):
    rng = np.random.default_rng(0)
    samples = fixed(2, 300, period=1500, signatures=12, antennas=antennas, noise_var=0.01)
    for start in rng.integers(30 * 1500, len(samples) - 600, size=135):  # once it has locked
        samples[start : start + 600] += 3 * normal(rng, 600, 1)
    batches = cut(samples, **AUTO | {"period": 1500})
    assert set(codes(batches)) == {""}
    assert all(209 <= batch.lock.position <= 241 for batch in batches)


@pytest.mark.parametrize("late", [45, 55])
@pytest.mark.parametrize("seed", range(4))
def test_on_one_antenna_a_user_who_is_half_a_symbol_late_is_flagged(late, seed):
    rng = np.random.default_rng(seed)
    sent = np.zeros((3, T), np.complex64)
    sent[:, 100:260] = np.tile(symbols(rng, 3, 64, 80), 2)
    carriers = np.exp(2j * np.pi * np.outer([3e-4, -2e-4, 1e-4], np.arange(24 * T)))
    noise = 0.1 * normal(rng, 24 * T, 1)
    for delay, expected in (0, ""), (late, "interference"):
        sent[2] = np.roll(sent[2], delay)
        samples = (np.tile(sent, 24) * carriers).sum(axis=0).astype(np.complex64)[:, None] + noise
        assert set(codes(cut(samples, **AUTO))[4:]) == {expected}


@pytest.mark.parametrize("strongest", range(0, 160, 20))
def test_the_pilots_come_first_wherever_a_run_of_like_signatures_is_strongest(strongest):
    rng = np.random.default_rng(0)
    period = np.zeros((1000, 1), np.complex64)
    period[100:500, 0] = np.outer([1, 1, 1j, -1, -1j], symbols(rng, 1, 64, 80)).ravel()
    metric = TimingMetric.of(
        np.tile(period, (4, 2, 1))[:, :1080] + 0.1 * normal(rng, 4, 1080, 1), 64, 80
    )
    assert 100 <= metric.first_of_burst(190 + strongest) <= 116


def test_one_short_burst_in_the_second_symbol_is_no_late_user():
    samples = fixed(2, 30, antennas=1, noise_var=0.01)
    samples[T + 315 : T + 345] += 2 * normal(np.random.default_rng(0), 30, 1)
    assert set(codes(cut(samples, **GIVEN))) == {""}


def test_a_dc_offset_far_above_the_pilots_moves_no_lock():
    samples = fixed(2, 30, antennas=1)
    clean, offset = (cut(samples + np.complex64(dc), **AUTO) for dc in (0, 30 + 30j))
    assert set(codes(offset)) == {""}
    assert offset[-1].lock.position == pytest.approx(clean[-1].lock.position, abs=1)


def test_a_ramp_over_both_pilots_is_named_as_one():
    envelope = np.minimum((np.arange(1500) - 217) % 1500 / 200, 1).astype("f4")
    samples = fixed(1, 40, period=1500, signatures=12, noise_var=0)
    samples *= np.resize(envelope, len(samples))[:, None]
    samples += 0.1 * normal(np.random.default_rng(0), *samples.shape)
    batches = cut(samples, **AUTO | {"period": 1500})
    assert {batch.findings for batch in batches} == {(UNEVEN,)}


@pytest.mark.parametrize("seed", range(6))
def test_with_no_prefix_the_lock_is_on_the_pilots_and_not_on_undeclared_signatures(seed):
    samples = fixed(1, 30, spacing=64, signatures=8, period=1000, late=0, seed=seed)
    batches = cut(samples, pilot_length=64, period=1000, offset="auto")
    assert set(codes(batches)) == {""}
    frames = np.concatenate([batch.frames for batch in batches])
    pilots = samples[217:281], samples[281:345]
    turn = np.vdot(frames[:, 0], frames[:, 1]) / np.vdot(*pilots)
    assert abs(np.angle(turn)) < 0.3


def test_a_symbol_that_is_sent_four_times_is_cut_in_the_middle_and_is_no_stray():
    rng = np.random.default_rng(0)
    period = np.zeros((T, 4), np.complex64)
    period[100:356] = np.tile(normal(rng, 64, 4), (4, 1))
    samples = np.tile(period, (40, 1)) + 0.1 * normal(rng, 40 * T, 4)
    batches = cut(samples, pilot_length=64, period=T, offset="auto")
    assert set(codes(batches)) == {""}
    assert batches[-1].lock.position == pytest.approx(164, abs=2)


def test_the_lock_does_not_fall_between_two_bursts_with_no_prefix():
    rng = np.random.default_rng(0)
    period = np.zeros((1000, 4), np.complex64)
    for start, amplitude in (75, 0.45), (236, 1):
        period[start : start + 160] += amplitude * np.resize(normal(rng, 64, 4), (160, 4))
    period[396:700] = normal(rng, 304, 4)
    samples = np.tile(period, (40, 1)) + 0.05 * normal(rng, 40_000, 4)
    lock = cut(samples, pilot_length=64, period=1000, offset="auto")[-1].lock
    assert 236 <= lock.position <= 268


def test_a_window_where_nothing_repeats_has_a_finite_run():
    periods = np.zeros((4, 42, 1), np.complex64)
    periods[:, ::7] = 1
    for samples in periods, 0 * periods:
        metric = TimingMetric.of(samples, 1, 2)
        assert np.isfinite([metric.repeats(window) for window in range(40)]).all()


def test_one_burst_a_second_from_a_dongle_is_found():
    period, rng = 2_400_000, np.random.default_rng(0)
    noise, burst = 0.1 * normal(rng, period + 4, 1), fixed(1, 1, antennas=1, noise_var=0, late=0)
    framer, batches = framer_for(AUTO | {"period": period}, antennas=1), []
    for frame in range(4):
        samples = noise[frame : frame + period].copy()
        samples[2_000_000 : 2_000_000 + len(burst)] += burst
        batches += framer.push(Chunk(frame * period, samples))
    assert codes(batches + framer.flush()) == [""] * 4
    assert framer.lock.position == pytest.approx(2_000_225, abs=2)
    framer_for(AUTO | {"period": period}, antennas=2)
    framer_for(AUTO | {"period": 2**22}, antennas=1)


@pytest.mark.parametrize(
    "flags",
    [
        {"period": 2**22, "offset": "auto"},
        {"pilot_spacing": 10**9},
        {"pilot_tag": "p", "silence": "-1000000000:-999999000"},
    ],
)
def test_what_would_fill_the_memory_is_refused_by_a_stated_limit(flags):
    with pytest.raises(SettingsError, match=r"(at most|limit here is) \d"):
        framer_for(flags)
