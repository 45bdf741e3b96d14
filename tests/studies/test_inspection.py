import re

import numpy as np
import pytest

from rx_aue.chain.description import Chain
from rx_aue.detection.sequences import own_sequences
from rx_aue.detection.signatures import random_signatures
from rx_aue.frontend.chunks import Chunk
from rx_aue.frontend.framing import Framing
from rx_aue.simulation.transmission import RMS, looped_waveform
from rx_aue.studies.inspection.advice import advise
from rx_aue.studies.inspection.users import users_in
from tests.support.air import bursts
from tests.support.channels import normal
from tests.support.radios import draw_radios, listen


def advice_on(samples, **flags):
    return advise(Chunk(0, np.ascontiguousarray(samples, np.complex64)), Chain.from_flags(flags))


def shape_of(advice):
    framing = advice.layout.framing
    return framing.pilot_length, framing.spacing, framing.period


def own_bursts(length, spacing, period, symbols, powers_db, antennas, snr_db=15, periods=40):
    """What `waveform` writes, over the air. The first burst starts at sample time 300."""
    rng, times = np.random.default_rng(0), int(periods * period)
    framing = Framing(
        pilot_length=length, pilot_spacing=spacing, period=period, preamble_length=symbols
    )
    signatures = random_signatures(symbols, 8) if symbols else None
    samples = 10 ** (-snr_db / 20) * normal(rng, times, antennas)
    for user, power_db in powers_db.items():
        sent = looped_waveform(user, framing, times, signatures=signatures)[:times] / RMS
        sent = sent * np.exp(2j * np.pi * rng.uniform(-0.1, 0.1) / spacing * np.arange(times))
        channel = 10 ** (power_db / 20) * np.exp(2j * np.pi * rng.random(antennas))
        samples += np.outer(np.roll(sent, 300), channel)
    return samples


def own_gapless(length, powers_db, antennas, frames=30, **receiver):
    rng = np.random.default_rng(0)
    radios = draw_radios(
        rng, own_sequences(max(powers_db) + 1, length, length), powers_db, antennas
    )
    return listen(rng, radios, antennas, 2 * length * frames, **receiver)


@pytest.mark.parametrize(
    ("shape", "symbols", "powers_db", "antennas", "snr_db"),
    [
        ((64, 80, 2000), 16, {0: 0, 1: 0, 2: 0}, 4, 15),
        ((64, 80, 1600), 16, {3: 0}, 1, 30),
        ((256, 320, 1500.5), 0, {0: 0, 5: -10}, 1, 20),
        ((64, 72, 700), 4, {2: 0}, 2, 10),
        ((100, 125, 900), 0, {1: 0, 2: -3}, 2, 10),
        ((256, 256, 6000), 8, {4: 0}, 2, 0),
    ],
)
def test_our_own_bursts_are_recognised(shape, symbols, powers_db, antennas, snr_db):
    advice = advice_on(own_bursts(*shape, symbols, powers_db, antennas, snr_db))
    assert (shape_of(advice), advice.doubts) == (shape, ())
    assert [user.user for user in advice.recognised] == [*powers_db]
    assert advice.layout.signatures == symbols


@pytest.mark.parametrize(
    ("length", "powers_db", "antennas", "noise_var"),
    [
        (256, {0: 0, 1: -5, 2: -20}, 4, 0.001),
        (256, {0: 0, 7: 0}, 1, 2),
        (100, {40: 0}, 2, 0.01),
        (512, {3: 0, 4: 0}, 1, 0.01),
    ],
)
def test_our_own_gapless_pilots_are_recognised(length, powers_db, antennas, noise_var):
    samples = own_gapless(length, powers_db, antennas, noise_var=noise_var, dc=2)
    advice = advice_on(samples + 0.5 * np.exp(0.7j * np.arange(len(samples)))[:, None])
    assert (shape_of(advice), advice.doubts) == ((length, length, None), ())
    assert [user.user for user in advice.recognised] == [*powers_db]


@pytest.mark.parametrize(
    ("users", "drawn"),
    [
        (5, {"data": 200, "ppm": 40}),
        (2, {"signatures": 4, "fixed": True, "start": 570, "period": 700}),
        (10, {"spacing": 64, "late": 0, "data": 472}),
        (1, {"length": 128, "spacing": 160, "period": 777.25, "noise_var": 1}),
        (10, {"length": 1, "spacing": 1, "late": 0, "period": 20, "start": 7, "antennas": 8}),
    ],
)
def test_other_peoples_pilots_are_found_with_nothing_told(users, drawn):
    truth = {"length": 64, "spacing": 80, "period": 600, "start": 217} | drawn
    advice = advice_on(bursts([users] * 100, **drawn).samples)
    length, spacing, period = shape_of(advice)
    assert (length, spacing) == (truth["length"], truth["spacing"])
    assert period == pytest.approx(truth["period"], abs=0.05)
    assert -2 <= advice.layout.offset - truth["start"] <= spacing - length + 2
    assert (advice.layout.quiet is None) == (drawn.get("data") == 472)
    assert (advice.doubts, advice.recognised) == ((), [])


def test_the_marked_parts_lie_where_the_profile_and_the_flags_have_them():
    layout = advice_on(own_bursts(64, 80, 1000, 4, {0: 0, 1: 0}, 2)).layout
    first = 300 - layout.offset
    edges = [first + each for each in (0, 16, 80, 96, 160, 480)]
    *sent, silence = layout.parts
    assert [part.name for part in sent] == ["prefix", "pilot", "prefix", "pilot", "signatures"]
    assert [*(part.start for part in sent), sent[-1].stop] == pytest.approx(edges, abs=1)
    assert silence == ("silence", *layout.framing.silence)
    power, origin = layout.profile.power, layout.profile.first
    levels = [power[start - origin : stop - origin] for _, start, stop in layout.parts]
    assert [len(each) for each in levels] == [stop - start for _, start, stop in layout.parts]
    assert min(each.mean() for each in levels[:-1]) > 20 * levels[-1].max()


def test_what_is_no_pilot_is_called_by_its_name():
    rng = np.random.default_rng(0)
    noise, times = normal(rng, 40_000, 2), np.arange(40_000)[:, None]
    pulse = np.tile(np.vstack([normal(rng, 200, 2), np.zeros((800, 2))]), (40, 1))
    for samples, cause in (
        (noise + 2, "noise alone"),
        (noise + np.exp(0.3j * times), "a tone"),
        (noise * (1 + 3 * np.repeat(rng.random(40) < 0.3, 1000))[:, None], "comes and goes"),
        (noise + 5 * pulse, "again every 1000"),
        (0 * noise, "never change"),
        (noise * np.nan, "not finite"),
        (noise[:3], "too short"),
    ):
        advice = advice_on(samples)
        assert advice.layout is None, cause
        assert cause in advice.remarks[0]


def test_a_faint_spur_before_the_burst_is_not_its_start():
    samples = own_bursts(64, 80, 1000, 0, {0: 0}, 2, snr_db=40)
    samples.reshape(40, 1000, 2)[:, 220:300] += 0.06 * np.exp(1j * np.arange(80))[:, None]
    advice = advice_on(samples)
    assert shape_of(advice) == (64, 80, 1000)
    assert 300 <= advice.layout.offset <= 316


def test_a_prefix_too_short_to_see_leaves_a_doubt():
    advice = advice_on(bursts([3] * 60, spacing=66, late=0).samples)
    assert "pilot length is a guess" in advice.doubts[0]


@pytest.mark.parametrize("symbol", [307.2, 262.144, 61.44])
def test_a_transmitter_at_another_sample_rate_is_named_as_the_cause(symbol):
    rng, bins = np.random.default_rng(0), np.arange(-19, 20)  # within the band at every rate
    lines = np.exp(2j * np.pi * np.outer(np.arange(12_000), bins / symbol + 0.003))
    advice = advice_on(lines @ normal(rng, len(bins), 1) + normal(rng, len(lines), 1))
    said = " ".join((*advice.doubts, *advice.remarks))
    assert re.search(r"every ([\d.]+) sample times.*sample rate", said)[1] == f"{symbol:.1f}"


def test_a_few_bursts_are_never_sure_to_be_gapless():
    advice = advice_on(own_bursts(256, 256, 12000, 32, {0: 0}, 2, periods=3))
    assert advice.layout is None or advice.doubts


@pytest.mark.parametrize(("true", "told"), [(4, 1), (4, 3), (1, 2), (2, 8)])
def test_miscounted_antennas_are_put_right(true, told):
    values = own_gapless(128, {0: 0, 2: -3}, true, frames=24).ravel()
    advice = advice_on(values.reshape(-1, told))
    assert (advice.capture.samples.shape[1], shape_of(advice)) == (true, (128, 128, None))


def test_wrong_flags_are_not_echoed_as_advice():
    samples = own_bursts(64, 80, 700, 0, {0: 0, 1: 0}, 2, periods=60)
    for told in ({"pilot_length": 32}, {"pilot_spacing": 100}, {"period": 710}, {"period": 1400}):
        advice = advice_on(samples, **told)
        assert shape_of(advice) == (64, 80, 700)
        assert "do not fit the flags" in advice.remarks[0]


def test_given_sequences_find_users_under_the_noise():
    rng = np.random.default_rng(0)
    sequences = rng.choice([-1.0, 1.0], (1024, 4))
    radios = draw_radios(rng, sequences, {2: -12}, 1, cfo_share=0.002, paths=1)
    samples = listen(rng, radios, 1, 4096, noise_var=1)
    (user,) = users_in(advice_on(samples, identify=True, sequences=sequences, cfo_max=3).heard)
    assert (user.user, user.frames) == (2, 2)
    assert (user.snr_db, user.cfo) == pytest.approx((-12, radios[0].cfo), abs=1.5)


@pytest.mark.parametrize("powers_db", [{0: 0, 1: 0}, {2: 0, 5: -10}])
def test_signatures_that_fill_the_period_are_not_taken_for_a_gapless_stream(powers_db):
    advice = advice_on(own_bursts(64, 80, 480, 4, powers_db, antennas=4))
    assert shape_of(advice) == (64, 80, 480)
    assert "no quiet part" in advice.doubts[0]
