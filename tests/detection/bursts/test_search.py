"""Who sent a burst, on a bench of radios that play their own files."""

import numpy as np
import pytest

import rx_aue
from rx_aue.detection.bursts.search import BurstSearch
from rx_aue.detection.sequences import own_sequences
from rx_aue.errors import InputError, SettingsError
from tests.support.radios import gold_codes
from tests.support.timed_radios import FLAT, FOUR_TAPS, TimedRadios, crowd, gaussian

EIGHT, HUNDRED = own_sequences(8, 64, 80), own_sequences(100, 64, 80)
THREE = {1: 0, 4: -10, 6: -20}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def hear(frame, sequences=EIGHT, cfo_max=0.15, spacing=80):
    return BurstSearch(sequences, spacing, cfo_max).search(0, frame)


def flags(heard):
    return {name for name in ("unexplained", "conjugated", "overloaded") if getattr(heard, name)}


def zadoff_chu(root, shift=0, length=139):
    n = np.arange(length)
    return np.roll(np.exp(-1j * np.pi * root * n * (n + 1) / length), shift)


@pytest.mark.parametrize(
    ("users", "antennas", "channel", "spread_db", "frames", "most_wrong"),
    [
        (25, 32, FLAT, 0, 10, 0.001),
        (25, 32, FOUR_TAPS, 3, 8, 0.02),
        (10, 8, FOUR_TAPS, 3, 10, 0.003),
    ],
)
def test_a_crowd_in_a_raw_stream(rng, users, antennas, channel, spread_db, frames, most_wrong):
    radios = TimedRadios(antennas, channel=channel, trimmed=False)
    sent = [crowd(rng, users, spread_db) for _ in range(frames)]
    samples = np.concatenate([radios.period_of(rng, levels) for levels in sent])
    receiver = rx_aue.Receiver.from_flags(
        antennas=antennas,
        pilot_length=64,
        pilot_spacing=80,
        period=radios.period,
        offset="auto",
        identify=True,
        population=100,
    )
    parts = receiver.push(samples.astype(np.complex64)) + receiver.finish()
    found = [detection.active for part in parts for detection in part.detections]
    wrong = sum(len(set(who) ^ set(levels)) for who, levels in zip(found, sent, strict=True))
    assert wrong <= most_wrong * 100 * frames


@pytest.mark.parametrize(
    ("antennas", "levels", "cfo_max"),
    [
        (1, THREE, 0),
        (1, THREE, 4),
        (1, {0: 0, 2: 0, 3: 0, 7: -3}, 0.15),
        (2, dict(enumerate(np.linspace(0, -20, 8))), 0.15),
        (4, {0: 0, 3: -15, 5: -28}, 1),
    ],
)
def test_a_few_flawed_radios_of_unequal_power(rng, antennas, levels, cfo_max):
    radios = TimedRadios(antennas, cfo_max=cfo_max, noise_var=1e-3, flaws_db=-34)
    search, errors_db = BurstSearch(EIGHT, 80, cfo_max), []
    for seq in range(6):
        heard = search.search(seq, radios.frame(rng, levels))
        assert (heard.who.tolist(), flags(heard)) == (list(levels), set())
        errors_db += list(10 * np.log10(heard.power.mean(axis=1)) - list(levels.values()))
    assert np.sqrt(np.mean(np.square(errors_db))) < 0.5


@pytest.mark.parametrize(("early", "lateness"), [(0, 16), (8, 8), (16, 0)])
def test_delays_and_cfos_wherever_the_window_starts(rng, early, lateness):
    radios = TimedRadios(
        4, channel=FLAT, lateness=lateness, cfo_max=1, common_cfo=-2.5, noise_var=1e-3
    )
    heard = hear(radios.frame(rng, THREE, early), cfo_max=None)
    _, cfos, late = zip(*radios.truth.values(), strict=True)
    assert heard.who.tolist() == list(THREE)
    assert heard.cfo == pytest.approx(cfos, abs=0.02)
    assert heard.delay == pytest.approx(np.add(late, early), abs=0.15)


@pytest.mark.parametrize("noise_var", [1.0, 0.01])
def test_each_antennas_noise_dc_and_power_are_unbiased(rng, noise_var):
    gains, noise, dc = np.array([1, 10, 0.1]), noise_var * np.array([1, 2, 0.5]), [3, -1j, 0]
    # Whole delays: a fraction of one makes the burst's edges ring, which is noise too.
    radios = TimedRadios(3, channel={0: 1, 1: 0.5}, lateness=0, noise_var=noise)
    search = BurstSearch(EIGHT, 80, 0.15)
    frames = []
    for seq in range(40):
        heard = search.search(seq, (radios.frame(rng, {2: 3, 5: 0}) + dc) * gains)
        power = np.array([each[0] for each in radios.truth.values()])
        frames.append((heard.noise_var, heard.dc_offset, heard.power.sum(0), power.sum(0)))
    noise_seen, dc_seen, power_seen, power = np.mean(frames, axis=0)
    assert noise_seen / gains**2 == pytest.approx(noise, rel=0.1)
    assert dc_seen / gains == pytest.approx(dc, abs=0.07 * noise_var**0.5)
    assert power_seen / gains**2 == pytest.approx(power, rel=0.06)


@pytest.mark.parametrize("antennas", [1, 4])
@pytest.mark.parametrize("tone", [0, 30])
def test_noise_dc_and_a_tone_are_nobody(rng, antennas, tone):
    radios, search = TimedRadios(antennas), BurstSearch(EIGHT, 80, 0.5)
    times = np.add.outer([0, 80], np.arange(64))[..., None]
    for seq in range(15):
        carrier = tone * np.exp(2j * np.pi * rng.random() * times) * gaussian(rng, antennas)
        heard = search.search(seq, radios.frame(rng, {}) + 100 + carrier)
        assert (heard.who.tolist(), flags(heard)) == ([], set())


@pytest.mark.parametrize(("antennas", "population"), [(1, 8), (4, 8), (32, 100)])
@pytest.mark.parametrize("users", [{}, {3: 3}])
def test_a_stranger_is_nobody_and_is_mentioned(rng, antennas, population, users):
    radios = TimedRadios(antennas, noise_var=0.01)
    search = BurstSearch(HUNDRED[:, :population], 80, 0.15)
    for seq in range(4):
        heard = search.search(seq, radios.frame(rng, {**users, 100 + seq: 0}))
        assert (heard.who.tolist(), flags(heard)) == (list(users), {"unexplained"})


@pytest.mark.parametrize("users", [{}, {2: 20, 5: 20}])
@pytest.mark.parametrize("width", [0.02, 0.08, 0.25])
def test_an_interferer_is_nobody_and_is_mentioned(rng, users, width):
    radios, search = TimedRadios(3, noise_var=1), BurstSearch(EIGHT, 80)
    for seq in range(2):
        band = abs(np.fft.fftfreq(1024) - 0.2)[:, None] < width / 2
        samples = 30 * np.fft.ifft(gaussian(rng, 1024, 3) * band, axis=0, norm="ortho")
        frame = radios.frame(rng, users) + np.stack([samples[:64], samples[80:144]])
        heard = search.search(seq, frame)
        assert (heard.who.tolist(), flags(heard)) == (list(users), {"unexplained"})


def test_the_receivers_image_of_real_codes_is_nobody(rng):
    codes, levels = gold_codes(8), dict.fromkeys(range(1, 5), 0)
    radios = TimedRadios(4, length=63, spacing=79, sequences=codes, cfo_max=3, noise_var=1e-4)
    search, images = BurstSearch(codes, 79, 3), 0.05 * np.array([1, 1j, -1, -1j])
    for seq in range(6):
        frame = radios.frame(rng, levels)
        assert search.search(seq, frame + images * frame.conj()).who.tolist() == list(levels)


def test_a_user_who_is_nearly_named_is_mentioned(rng):
    radios, search = TimedRadios(2, channel=FLAT, noise_var=1), BurstSearch(EIGHT, 80, 0.15)
    all_heard = [search.search(seq, radios.frame(rng, {3: -9})) for seq in range(60)]
    outcomes = [(heard.who.tolist(), heard.unexplained) for heard in all_heard]
    named, mentioned, missed = map(outcomes.count, [([3], False), ([], True), ([], False)])
    assert named + mentioned + missed == len(outcomes)
    assert mentioned > missed / 2


def test_a_user_outside_the_search_is_a_stranger(rng):
    too_late = np.roll(TimedRadios(2).frame(rng, {3: 0}), 28, axis=1)
    too_far = TimedRadios(2, common_cfo=2.3).frame(rng, {3: 0})
    for heard in map(hear, (too_late, too_far)):
        assert (heard.who.tolist(), flags(heard)) == ([], {"unexplained"})


@pytest.mark.parametrize("cfo", [0.28, 0.4, -0.6])
def test_a_user_just_outside_the_search_is_measured_rightly_or_is_a_stranger(rng, cfo):
    radios = TimedRadios(4, cfo_max=0, common_cfo=cfo, noise_var=0.3)
    for _ in range(3):
        heard = hear(radios.frame(rng, {3: 0}))
        assert (heard.who.tolist(), heard.unexplained) in (([3], False), ([], True))
        assert heard.cfo == pytest.approx([cfo] * len(heard.who), abs=0.04)


def test_two_radios_with_one_file_are_mentioned(rng):
    near, far = (TimedRadios(2, common_cfo=cfo).frame(rng, {3: 3}) for cfo in (-1.2, 0.9))
    heard = hear(near + far, cfo_max=2)
    assert (heard.who.tolist(), flags(heard)) == ([3], {"unexplained"})


def test_swapped_i_and_q(rng):
    radios = TimedRadios(2, noise_var=0.01)
    frame = radios.frame(rng, THREE)
    heard = hear(frame.imag + 1j * frame.real)
    assert (heard.who.tolist(), flags(heard)) == ([], {"unexplained", "conjugated"})
    heard = hear(frame.conj() + radios.frame(rng, {0: 3}))
    assert (heard.who.tolist(), flags(heard)) == ([0], {"unexplained", "conjugated"})


@pytest.mark.parametrize(("users", "antennas"), [(70, 32), (60, 4)])
def test_too_many_users(rng, users, antennas):
    radios = TimedRadios(antennas, channel=FOUR_TAPS)
    assert hear(radios.frame(rng, crowd(rng, users)), HUNDRED).overloaded


@pytest.mark.parametrize("scale", [1e-140, 1e-30, 1e30, 1e140])
def test_scale_changes_nothing_else(rng, scale):
    frame = TimedRadios(2, noise_var=1e-3).frame(rng, THREE)
    plain, scaled = hear(frame), hear(frame * scale, EIGHT * np.logspace(-200, 200, 8))
    assert scaled.who.tolist() == list(THREE)
    assert scaled.power / scale**2 == pytest.approx(plain.power, rel=1e-3)


@pytest.mark.parametrize("antennas", [1, 3])
def test_noiseless_input(rng, antennas):
    symbol = np.roll(EIGHT[:, [2, 5]], 4, axis=0) @ ([[1], [0.1]] * np.ones(antennas))
    heard = hear(np.stack([symbol, symbol]))
    assert (heard.who.tolist(), flags(heard)) == ([2, 5], set())
    assert heard.power[:, 0] == pytest.approx([1, 0.01], rel=0.01)
    assert heard.noise_var.max() < 1e-5


def test_dead_and_stuck_antennas_are_left_out(rng):
    frame = TimedRadios(4, noise_var=1e-3).frame(rng, THREE)
    frame[..., 0], frame[..., 2] = 0, 5j
    heard = hear(frame)
    assert (heard.who.tolist(), flags(heard)) == (list(THREE), set())
    assert not heard.power[:, [0, 2]].any()
    assert heard.dc_offset[[0, 2]].tolist() == [0, 5j]
    assert hear(frame[..., [0, 2]]).power.shape == (0, 2)


@pytest.mark.parametrize(("length", "spacing", "antennas"), [(1024, 1096, 2), (32, 48, 300)])
def test_long_symbols_and_large_arrays(rng, length, spacing, antennas):
    radios = TimedRadios(antennas, length=length, spacing=spacing, noise_var=0.01)
    sequences = own_sequences(8, length, spacing)
    heard = hear(radios.frame(rng, THREE), sequences, spacing=spacing)
    assert (heard.who.tolist(), flags(heard)) == (list(THREE), set())
    assert 10 * np.log10(heard.power.mean(axis=1)) == pytest.approx([0, -10, -20], abs=0.5)
    assert heard.noise_var.mean() == pytest.approx(0.01, rel=0.15)


def test_fades_across_a_large_array_make_no_user(rng):
    """Scaled to equal power, the antennas that are in a fade have far more noise than the rest."""
    radios, search = TimedRadios(128, channel=FLAT, noise_var=0.01), BurstSearch(EIGHT, 80)
    for seq in range(3):
        assert search.search(seq, radios.frame(rng, {0: 0, 5: -8})).who.tolist() == [0, 5]


def test_shifts_of_one_root_and_the_image_of_another(rng):
    """As in PRACH. These fill the band, and user 3 is the conjugate of user 0."""
    sequences = np.stack([zadoff_chu(5, shift) for shift in (0, 23, 46)] + [zadoff_chu(134)], 1)
    radios = TimedRadios(
        2, length=139, spacing=159, sequences=sequences, noise_var=1e-4, flaws_db=-28
    )
    heard = hear(radios.frame(rng, {0: 0, 2: -10}), sequences, None, 159)
    assert heard.who.tolist() == [0, 2]


@pytest.mark.parametrize(
    ("second", "cfo_max", "says"),
    [
        (2j * EIGHT[:, 0], 0, "shifted by 0 samples"),
        (np.roll(EIGHT[:, 0], -16), 0, "shifted by 16 samples"),
        (EIGHT[:, 0] * np.exp(2j * np.pi * 5 * np.arange(64) / 80), 3, "moved by 5 cycles"),
        (np.exp(2j * np.pi * np.arange(64) / 8), 0, "user 1's sequence cannot be told from a tone"),
    ],
)
def test_sequences_that_cannot_be_told_apart(second, cfo_max, says):
    with pytest.raises(InputError, match=says):
        BurstSearch(np.column_stack([EIGHT[:, 0], second]), 80, cfo_max)


def test_the_default_cfo_range_narrows_with_the_population():
    assert [BurstSearch(HUNDRED[:, :n], 80).cfo_max for n in (2, 8, 16, 100)] == [4, 4, 2, 0.5]
    moved = EIGHT[:, 0] * np.exp(2j * np.pi * 5 * np.arange(64) / 80)
    assert BurstSearch(np.column_stack([EIGHT[:, 0], moved]), 80).cfo_max == 0.5


@pytest.mark.parametrize(
    ("shape", "spacing", "cfo_max", "says"),
    [
        ((64, 5000), 80, 0, "lower `population`"),
        ((1024, 100), 1280, 500, "Lower `cfo_max` from 500"),
        ((16384, 2), 20480, None, "shorten the prefix with `pilot_spacing`"),
        ((64, 2), 80, -1, "`cfo_max` must be"),
        ((64, 2), 64, 0, "`pilot_spacing` above"),
    ],
)
def test_searches_out_of_range(rng, shape, spacing, cfo_max, says):
    with pytest.raises(SettingsError, match=says):
        BurstSearch(gaussian(rng, *shape), spacing, cfo_max)
