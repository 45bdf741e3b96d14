"""The decoder and the framer on made-up messages. tests/gnuradio has the real sinks."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rx_aue.chain.description import Chain
from rx_aue.chain.live import FramingDecoder
from rx_aue.chain.receiver import Receiver
from rx_aue.formats.gnuradio.stream import GnuRadioDecoder
from rx_aue.frontend.framing import Framing
from tests.support.gnuradio import tagged_message

M = 3
TIMES = (np.arange(4000)[:, None] + 1j * np.arange(M)).astype(np.complex64)  # time + j·antenna


def framed(framing, **options):
    return FramingDecoder(
        GnuRadioDecoder(M, framing, **options), Receiver(Chain(framing=framing), "x")
    )


def decode(messages, framing=None, **options):
    """Each frame's number and two sample times; every antenna must be in its place."""
    decoder, errors = framed(framing or Framing(), **{"tags": True, **options}), []
    batches = decoder.decode(messages, errors.append) + decoder.flush(disconnected=False)
    frames = []
    for batch in batches:
        assert (batch.frames.imag == np.arange(M)).all()
        assert (batch.frames.real == batch.frames.real[..., :1]).all()
        frames += [(seq, *frame[:, 0, 0].real) for seq, frame in enumerate(batch.frames, batch.seq)]
    return frames, [str(error) for error in errors], batches


def message(item, start, end, *tags):
    return tagged_message(item, TIMES[start:end].tobytes(), tags)


@given(
    vlen=st.sampled_from([1, 2, M, 2 * M, 7]),
    framing=st.sampled_from([Framing(), Framing(period=7, offset=9, pilot_spacing=3)]),
    sizes=st.lists(st.integers(1, 30), min_size=12, max_size=30),
    late=st.integers(0, 3),
    dropped=st.sets(st.integers(7, 29)),
)
def test_late_joins_and_drops_shift_nothing(vlen, framing, sizes, late, dropped):
    edges, flat = np.cumsum([0, *sizes]).tolist(), TIMES.ravel()
    kept = [i for i in range(late, len(sizes)) if i not in dropped]
    messages = [
        tagged_message(edges[i], flat[edges[i] * vlen : edges[i + 1] * vlen].tobytes())
        for i in kept
    ]
    arrived = {sample for i in kept for sample in range(edges[i] * vlen, edges[i + 1] * vlen)}
    expected = [
        (seq, start, start + framing.spacing)
        for seq, start in enumerate(range(framing.offset, len(TIMES), framing.pace))
        if arrived.issuperset(range(start * M, (start + framing.spacing + 1) * M))
    ]
    assert decode(messages, framing)[:2] == (expected, [])


def test_a_drop_right_after_a_late_join_does_not_halve_the_item_size():
    frames, _, _ = decode([message(at, at, at + 4) for at in (100, 108, 112, 116)])
    assert [seq for seq, _, _ in frames] == [50, 51, 54, 55, 56, 57, 58, 59]


def test_a_slow_stream_with_an_early_drop_waits_for_better_evidence():
    decoder, batches = framed(Framing(), tags=True), []
    for at in (0, 14, 21):
        batches += decoder.decode([message(at, at, at + 7)], print)
        batches += decoder.flush(disconnected=False)
    for batch in batches:
        np.testing.assert_array_equal(
            batch.frames, TIMES.reshape(-1, 2, 1, M)[batch.seq :][: len(batch.frames)]
        )
    assert sum(len(batch.frames) for batch in batches) == 10


def test_a_restart_starts_again():
    frames, _, _ = decode([message(0, 0, 3), message(3, 3, 5), message(0, 0, 2)])
    assert frames == [(0, 0, 1), (1, 2, 3), (0, 0, 1)]


def test_a_header_from_the_real_sink():
    header = bytes.fromhex(
        "f05f01 0000000000000000 0100000000000000 0000000000000000 020007"
        + b"rx_time".hex()
        + "0c00000002 0b0000000000000005 043fd0000000000000 01"
    )
    _, _, (batch,) = decode([[header + TIMES[:2].tobytes()]])
    assert batch.time_ns == 5_250_000_000


def test_keys_and_multipart_data():
    (whole,) = message(0, 0, 4)
    both = [(0, 0, 1), (1, 2, 3)]
    assert decode([[whole[:19], whole[19:30], whole[30:]]])[0] == both
    assert decode([[b"iq", whole]])[0] == both
    assert decode([[b"iq2", whole], [b"iq", whole[:19], whole[19:]]], topic="iq")[:2] == (both, [])
    assert decode([[whole[19:43], whole[43:]]], tags=False)[0] == both


def test_either_tag_mismatch_names_the_flag():
    assert "add --tags" in decode([message(0, 0, 4)], tags=False)[1][0]
    assert "drop --tags" in decode([[TIMES[:4].tobytes()]])[1][0]


def test_junk_is_rejected_and_shifts_nothing():
    frames, errors, _ = decode(
        [[TIMES[:3].tobytes()], [b"junk!"], [TIMES[3:4].tobytes()]], tags=False
    )
    assert (frames, len(errors)) == ([(0, 0, 1), (1, 2, 3)], 1)


def test_a_wrong_vlen_names_the_flag():
    assert "check --vlen" in decode([message(0, 0, 4), message(4, 4, 8)], vlen=1)[1][0]


def test_an_overflow_is_measured_from_rx_time():
    start = [(0, "rx_time", (5, 0.0)), (0, "rx_rate", 1000.0)] * M
    messages = [message(0, 0, 21, *start), message(21, 58, 90, (21, "rx_time", (5, 0.058)))]
    frames, _, batches = decode(messages, Framing(period=10), vlen=M)
    assert frames == [(seq, 10 * seq, 10 * seq + 1) for seq in (0, 1, 6, 7, 8)]
    assert [batch.time_ns for batch in batches] == [5_000_000_000, 5_060_000_000]


@pytest.mark.parametrize(
    "time", [(1, 0.0), (2**32, 0.0), (2**64 - 1, 0.0), (5, float("nan")), "noon"]
)
def test_a_nonsense_time_moves_no_frame(time, caplog):
    messages = [
        message(0, 0, 20, (0, "rx_time", (5, 0.0))),
        message(20, 20, 40, (20, "rx_time", time)),
    ]
    frames, _, _ = decode(messages, Framing(period=10, sample_rate=1000), vlen=M)
    assert frames == [(seq, 10 * seq, 10 * seq + 1) for seq in range(4)]
    assert "rx_time" in caplog.text


def test_pilots_at_a_tag_and_the_frames_lost_in_a_drop():
    def tags(*times):
        return [(at, "pilot", True) for at in times for _ in range(M)]

    messages = [
        message(0, 0, 24, *tags(2, 12, 22)),
        message(24, 24, 30),
        message(60, 60, 80, *tags(62, 72)),
    ]
    frames, _, _ = decode(messages, Framing(pilot_tag="pilot", offset=1, pilot_spacing=2), vlen=M)
    assert frames == [(seq, 10 * seq + 3, 10 * seq + 5) for seq in (0, 1, 2, 6, 7)]


@pytest.mark.parametrize(
    ("stated", "tagged", "true", "warns"),
    [(3.84e6, 200e6 / 52, 200e6 / 52, False), (1e6, 4e6, 1e6, True), (None, 1e6, 1e6, False)],
    ids=["the radio chose another rate", "behind a decimator", "no stated rate"],
)
def test_which_rate_measures_an_overflow(stated, tagged, true, warns, caplog):
    def clock(item, time):
        return (item, "rx_time", (2, time / true)), (item, "rx_rate", tagged)

    messages = [message(0, 0, 2000, *clock(0, 0)), message(2000, 3037, 3100, *clock(2000, 3037))]
    frames, _, _ = decode(messages, Framing(period=4, sample_rate=stated), vlen=M)
    assert frames == [(seq, 4 * seq, 4 * seq + 1) for seq in (*range(500), *range(760, 775))]
    assert ("using --sample-rate" in caplog.text) == warns


def test_a_soapy_overflow_is_flagged(caplog):
    messages = [
        message(0, 0, 200, *[(0, "rx_rate", 1e6)] * M),
        message(200, 237, 400, *[(200, "rx_rate", 1e6)] * M),
    ]
    _, _, batches = decode(messages, Framing(period=20), vlen=M)
    assert not batches[0].findings
    assert batches[-1].findings
    assert caplog.text.count("gr-soapy") == 1


@given(
    vlen=st.sampled_from([1, 2, M]),
    sizes=st.lists(st.integers(1, 9), min_size=5, max_size=30),
    key=st.sampled_from([[], [b"iq"]]),
    tags=st.booleans(),
    cut=st.integers(0, 30),
)
def test_a_run_of_messages_is_one_chunk_wherever_a_drain_ends(vlen, sizes, key, tags, cut):
    edges, flat = np.cumsum([0, *sizes]).tolist(), TIMES.ravel()
    messages = []
    for start, end in itertools.pairwise(edges):
        data = flat[start * vlen : end * vlen].tobytes()
        marks = [(start, "rx_time", (start, 0.0))] if start % 4 == 0 else []
        messages.append(key + (tagged_message(start, data, marks) if tags else [data]))
    decoder = GnuRadioDecoder(M, Framing(), tags=tags, vlen=vlen)
    drains = [decoder.decode(part, pytest.fail) for part in (messages[:cut], messages[cut:])]
    assert all(len(chunks) <= 1 for chunks in drains)
    chunks, times = drains[0] + drains[1], edges[-1] * vlen // M
    samples = np.concatenate([chunk.read(0, chunk.times) for chunk in chunks])
    np.testing.assert_array_equal(samples, TIMES[:times])
    marked = [tag.value[0] for s in chunks for tag in s.tags if s.index <= tag.at < s.end]
    assert marked == [at for at in edges[:-1] if tags and at % 4 == 0 and at * vlen // M < times]


def test_junk_within_a_run_is_still_rejected():
    messages = [message(at, at, at + 2) for at in range(0, 12, 2)]
    messages[3:3] = [[message(6, 6, 8)[0][:-1]], [b"junk"], message(6, 6, 6)]
    frames, errors, _ = decode(messages, vlen=M)
    assert (len(frames), len(errors)) == (6, 3)


def test_an_untagged_sender_that_leaves_restarts_the_frames(caplog):
    messages = [[TIMES[:3].tobytes() + bytes(8)], [], [TIMES[:2].tobytes()]]
    assert decode(messages, tags=False)[0] == [(0, 0, 1), (0, 0, 1)]
    assert "the sender left" in caplog.text


def test_messages_that_never_show_their_item_size_are_counted():
    lonely = [message(at, at, at + 3) for at in range(1000, 2200, 100)]
    frames, errors, _ = decode([*lonely, []])
    assert (frames, len(errors)) == ([], len(lonely))
    assert "--vlen" in errors[0]


@pytest.mark.parametrize(("item", "tags"), [(0, []), (8, []), (8, [(8, "rx_time", (5, 0.0))])])
def test_a_late_join_with_no_time_is_told_at_once(item, tags, caplog):
    decode([message(item, item, item + 4, *tags)])
    assert ("joined the stream late" in caplog.text) == (item > 0 and not tags)


@pytest.mark.parametrize("framing", [Framing(pilot_length=64), Framing(period=20, offset="auto")])
def test_a_late_start_is_no_news_where_the_samples_need_no_counting(framing, caplog):
    decode([message(40, 40, 80)], framing, vlen=M)
    assert not caplog.text


@pytest.mark.parametrize("name", ["burst", "brust"])
def test_a_pilot_tag_that_never_comes_is_told_with_those_that_did(name, caplog):
    messages = [message(at, at, at + 10, (at, "burst", 1.0), (at, "snr", 3)) for at in (0, 10)]
    decode([*messages, []], Framing(pilot_tag=name), vlen=M)
    assert ("These came: 'burst', 'snr'" in caplog.text) == (name == "brust")


@pytest.mark.parametrize(
    ("real", "stated", "advice"),
    [
        (4, None, "contradicts --antennas 3"),
        (4, 4, "contradicts --antennas 3"),
        (2 * M, None, "makes 2 sample times"),
        (M, 2 * M, "seem to hold 3 samples"),
        (2 * M, 2 * M, ""),
        (M, None, ""),
        (1, None, ""),
    ],
)
def test_an_item_size_that_contradicts_the_antennas_is_told(real, stated, advice, caplog):
    decoder = GnuRadioDecoder(M, Framing(period=20), tags=True, vlen=stated)
    decoder.decode([tagged_message(6 * i, bytes(48 * real)) for i in range(10)], pytest.fail)
    assert advice in caplog.text if advice else not caplog.text
