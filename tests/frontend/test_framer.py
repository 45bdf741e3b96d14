import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rx_aue import SettingsError
from rx_aue.chain.description import Chain
from rx_aue.datatypes import CF32, DATATYPES
from rx_aue.frontend.chunks import AntennaBuffers, Chunk, Payloads, Tag
from rx_aue.frontend.framer import Framer
from rx_aue.frontend.framing import Framing
from tests.support.air import bursts, count, cut
from tests.support.channels import normal

LONG = {"pilot_length": 64, "pilot_spacing": 80, "period": 600}
RAMP = (np.arange(5000)[:, None] + 1j * np.arange(2)).astype(np.complex64)
BUSY = bursts(np.repeat([0, 4, 0, 9], [30, 120, 90, 80]), antennas=2, ppm=80, data=50).samples


def by_frame(batches):
    return [
        (seq, frame.tobytes(), b.findings, b.floor and b.floor.noise_var.tobytes())
        for b in batches
        for seq, frame in enumerate(b.frames, b.seq)
    ]


@settings(max_examples=12)
@given(
    sizes=st.lists(st.sampled_from([83, 599, 601, 4096, 50_000]), min_size=1, max_size=4),
    offset=st.sampled_from(["auto", 228, 400]),
    silence=st.sampled_from(["-300:-40", "300:303"]),
)
def test_batching_changes_nothing(sizes, offset, silence):
    samples = np.delete(BUSY, np.s_[60_000:60_123], 0)
    flags = {"offset": offset, "silence": silence, **LONG}
    assert by_frame(cut(samples, sizes, **flags)) == by_frame(cut(samples, [10**6], **flags))


@given(sizes=st.lists(st.integers(1, 400), min_size=1, max_size=5))
def test_a_fractional_period_and_the_symbols_behind_the_pilots(sizes):
    told = {"pilot_length": 3, "pilot_spacing": 5, "preamble_length": 4}
    batches = cut(RAMP[:1500], sizes, period=40.3, offset=11, **told)
    symbols = np.concatenate([np.hstack([b.frames, b.preambles]) for b in batches])
    starts = np.floor(11.5 + 40.3 * np.arange(37) - 1e-9)
    assert np.abs(symbols[:, 0, 0, 0].real - starts).max() <= 1  # a tie may round either way
    inside = 5 * np.arange(6)[:, None] + np.arange(3)
    assert np.array_equal(symbols[..., 0] - symbols[:, :1, :1, 0], np.tile(inside, (37, 1, 1)))


@pytest.mark.parametrize("name", ["cf32_le", "ci16_le", "cu8"])
@pytest.mark.parametrize("starts", [[3], [0, 990, 2047, 4900], range(0, 4900, 7)])
def test_every_kind_of_chunk_gives_the_same_windows(name, starts):
    datatype, starts = DATATYPES[name], np.array(starts)
    data = datatype.encode(normal(np.random.default_rng(0), 5000, 3) / 4)
    samples, size = datatype.decode(data).reshape(-1, 3), 3 * datatype.sample_bytes
    payloads = [data[a * size : b * size] for a, b in ((0, 1000), (1000, 1010), (1010, 5000))]
    for chunk in (
        Chunk(9, samples),
        Chunk(9, np.asfortranarray(samples)),
        AntennaBuffers(9, list(samples.T.copy()), []),
        Payloads(9, payloads, [], 3, datatype),
    ):
        assert chunk.end == 5009
        assert np.array_equal(chunk.windows(starts, 83), samples[starts[:, None] + range(83)])


def test_a_borrowed_buffer_may_be_overwritten_after_the_push():
    framer = Chain.from_flags({"offset": "auto", **LONG}).framer("x", 2, CF32)
    buffer, batches = np.empty((2, 1000), np.complex64), []
    for at in range(0, 100_000, 1000):
        buffer[:] = BUSY[at : at + 1000].T
        batches += framer.push(AntennaBuffers(at, list(buffer), []))
    assert by_frame(batches + framer.flush()) == by_frame(
        cut(BUSY[:100_000], offset="auto", **LONG)
    )


def test_a_gap_and_a_restart_under_offset_auto():
    air = bursts([4] * 300, fixed=True)
    framer = Chain.from_flags({"offset": "auto", **LONG}).framer("x", 4, CF32)
    batches = framer.push(Chunk(0, air.samples[:60_000]))
    batches += framer.push(Chunk(90_100, air.samples[90_100:]))
    assert [seq for seq, *_ in by_frame(batches)] == [*range(100), *range(150, 300)]
    again = framer.push(Chunk(0, air.samples[100:30_000]))
    assert (again[0].seq, again[-1].lock.position) == (0, pytest.approx(128, abs=3))


def test_the_silence_before_a_tag():
    samples = 0.5 * normal(np.random.default_rng(0), 40_000, 2) + np.complex64(2)
    chain = Chain.from_flags({"pilot_tag": "p", "pilot_length": 8, "silence": "-90:-10"})
    framer, batches = chain.framer("x", 2, CF32), []
    for at in range(0, 40_000, 50):
        tags = [Tag(at, "p")] if at % 200 == 100 else []
        batches += framer.push(Chunk(at, samples[at : at + 50], tags))
    assert len(by_frame(batches)) == 200
    assert batches[-1].floor.noise_var == pytest.approx([0.25] * 2, rel=0.1)
    assert batches[-1].floor.dc_offset == pytest.approx([2] * 2, abs=0.05)


def test_the_noise_and_dc_are_followed_as_they_change():
    air = bursts([3] * 900, fixed=True)
    later = air.samples[300 * 600 :]
    later += normal(np.random.default_rng(1), *later.shape)
    air.samples[600 * 600 :] += np.complex64(3j)
    air.samples[100 * 600 + 450 :][:100] = 50  # someone sends where nobody should
    counted = count(air.samples, offset=228, silence="200:540", **LONG)
    for start in (0, 430, 730):
        assert np.mean(counted.k[start : start + 170] == 3) > 0.95
    assert len(counted.batches) < 60


@pytest.mark.parametrize(("silence", "flagged"), [("280:540", 0), ("200:540", 1), ("245:540", 1)])
def test_a_silence_in_which_somebody_sends_is_flagged(silence, flagged):
    batches = cut(bursts([5] * 300, data=100).samples, offset=228, silence=silence, **LONG)
    codes = [tuple(f.code for f in findings) for _, _, findings, _ in by_frame(batches)]
    assert set(codes[10:]) == {("level",) * flagged}


@pytest.mark.parametrize(("offset", "flagged"), [(223, 0), (233, 0), (250, 1), (170, 1), (500, 1)])
def test_a_given_offset_is_checked(offset, flagged):
    batches = cut(bursts([6] * 200, data=200).samples, offset=offset, **LONG)
    assert len(batches[-1].findings) == flagged
    for code, text, *_ in batches[-1].findings:
        assert code == "no_pilots"
        assert 224 <= int(text.split("near ")[1].split(";")[0]) <= 232


def test_a_drift_off_a_given_offset_is_flagged_in_time():
    air = bursts([10] * 1500, length=1, spacing=1, late=0, antennas=8, period=20, start=0)
    batches = cut(np.delete(air.samples, 20_000, 0), period=20)
    (flagged,) = [batch for batch in batches if batch.findings]
    assert 1000 < flagged.seq < 1500
    assert "near 19" in flagged.findings[0].text


def test_other_traffic_is_no_fault_and_other_pilots_do_not_move_the_offset():
    ours = bursts(np.repeat([2, 0, 2], 300), start=20).samples
    traffic = 5 * normal(np.random.default_rng(1), *ours.shape)
    traffic[np.arange(len(ours)) % 600 < 300] = 0
    theirs = bursts([20] * 300, start=400, seed=2).samples[:150_000]
    assert not any(batch.findings for batch in cut(ours + traffic, offset=31, **LONG))
    for batch in cut(ours[:150_000] + theirs, offset=31, **LONG):
        assert [finding.code for finding in batch.findings] == ["interference"]


@pytest.mark.parametrize("lost", [0, 100, 250])
def test_an_overflow_of_unknown_length_is_checked_before_any_frame_goes_out(lost):
    samples = np.delete(bursts([4] * 200).samples, np.s_[60_000 : 60_000 + lost], 0)
    tags = [Tag(at, "rx_rate", 1e6) for at in (0, 60_000)]
    for offset in (228, "auto"):
        framer = Chain.from_flags({"offset": offset, **LONG}).framer("x", 4, CF32)
        batches = framer.push(Chunk(0, samples, tags))
        flagged = [seq for seq, _, findings, _ in by_frame(batches) if findings]
        assert flagged == ([*range(100, 200)] if lost and offset == 228 else [])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"pilot_length": 64, "pilot_spacing": 32}, "pilot_spacing"),
        ({"pilot_length": 64, "period": 100}, "128 sample times"),
        ({"period": 10, "preamble_length": 9}, "preamble_length"),
        ({"offset": "auto", "pilot_tag": "p"}, "auto"),
        ({"offset": "soon"}, "a number or auto"),
        ({"offset": 1.5}, "whole"),
        ({"silence": "200"}, "two numbers"),
        ({**LONG, "silence": "100:300"}, "clear of the symbols"),
        ({**LONG, "silence": "300:700"}, "clear of the symbols"),
        ({**LONG, "silence": "400:300"}, "must hold"),
        ({"cfo_max": 2000}, "cfo_max_hz"),
    ],
)
def test_settings_that_cannot_work_are_refused(flags, cause):
    with pytest.raises(SettingsError, match=cause):
        Chain.from_flags(flags).framer("x", 1, CF32)


@pytest.mark.parametrize("size", [70, 1000, 30_000])
def test_tagged_frames_keep_their_numbers_across_a_gap_whatever_the_chunks(size):
    marks = np.cumsum(np.resize([80, 100, 120], 400)).tolist()
    framer, batches = Chain.from_flags({"pilot_tag": "p"}).framer("x", 1, CF32), []
    for first, stop in (0, marks[150] + 10), (marks[351] - 10, marks[-1] + 10):
        for at in range(first, stop, size):
            samples = np.ones((min(size, stop - at), 1), np.complex64)
            batches += framer.push(Chunk(at, samples, [Tag(mark, "p") for mark in marks]))
    assert [seq for seq, *_ in by_frame(batches)] == [*range(151), *range(351, 400)]


def test_held_frames_keep_their_time_when_the_clock_is_set():
    tags = [Tag(0, "rx_time", (5, 0.0)), Tag(1800, "rx_time", (9999, 0.0))]
    framer = Chain.from_flags({"offset": 228, "sample_rate": 1e6, **LONG}).framer("x", 4, CF32)
    batches = framer.push(Chunk(0, bursts([4] * 30).samples, tags))
    times = {batch.seq: batch.time_ns for batch in batches}
    assert (times[0], times[3]) == (5_000_228_000, 9999_000_228_000)


@pytest.mark.parametrize(
    ("flags", "warned"),
    [({"offset": "auto", **LONG}, 0), ({"pilot_length": 64}, 0), ({"offset": 228, **LONG}, 1)],
)
def test_a_late_first_time_is_no_fault_and_is_told_only_where_samples_are_counted(flags, warned):
    said, samples = [], bursts([0] * 60).samples
    framer = Framer(
        Framing(sample_rate=1e6, **flags), "x", 4, CF32, warn=said.append, noise_var=0.1
    )
    batches = framer.push(Chunk(0, samples, [Tag(18_000, "rx_time", (5, 0.0))])) + framer.flush()
    assert len(said) == warned
    assert not any(batch.findings for batch in batches)
