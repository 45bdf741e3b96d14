import numpy as np
import pytest

from rx_aue import Estimator, Scenario, Settings, Simulator, calibrate, save_calibration
from tests.support import paper
from tests.support.wire import FREE_PORT, PAPER, Consumer, frame_numbers, joined_counts

LEVELS = ("--noise-var", 0.4, "--user-power", 4, "--cfo-max", 0.15)


@pytest.fixture
def combine(start, context):
    def combine(outputs, *flags):
        combiner = start(
            "combine", *(f"--input={each}" for each in outputs), "--output", FREE_PORT, *flags
        )
        consumer = Consumer(context, combiner.endpoints["output"])
        consumer.status(lambda status: all(each["connected"] for each in status["inputs"]))
        consumer.output, consumer.log = combiner.endpoints["output"], combiner.log
        return consumer

    return combine


def feed(head, frames, batch, first=0):
    for start in range(0, len(frames), batch):
        head.send(frames[start : start + batch], first + start)


@pytest.mark.parametrize(
    ("at_heads", "at_combiner"),
    [((), LEVELS), (LEVELS, LEVELS), (LEVELS, ("--cfo-max", 0.15))],
    ids=["combiner told", "all told", "heads told"],
)
def test_two_heads_equal_one_receiver(link, combine, at_heads, at_combiner):
    frames = paper.random_frames(700, 48) * np.float32(2)
    frames[100], frames[200, 0, 3] = 0, np.nan
    heads = [link(*at_heads, "--lossless", "--consumers=2") for _ in range(2)]
    combined = combine([head.output for head in heads], *at_combiner, "--window=3", "--deadline=30")
    feed(heads[0], frames[..., :16], 7)
    feed(heads[1], frames[..., 16:], 83)
    messages = combined.messages(700)
    whole = Estimator(Settings(noise_var=0.4, user_power=4, cfo_max=0.15, window=3)).update(frames)
    assert {message["antennas"] for message in messages} == {48}
    assert joined_counts(messages) == paper.as_lists(whole)
    for expected, got in (
        (whole.best, [k for m in messages for k in m["k"]["fused"]]),
        (whole.k_high, [k for m in messages for k in m["k_high"]]),
    ):
        assert [-1 if k is None else k for k in got] == expected.tolist()


def test_a_combiner_behind_a_combiner_and_a_head_of_zeros(link, combine):
    frames = paper.random_frames(20, 12)
    frames[10:, :, 8:] = 0
    heads = [link(*PAPER, "--lossless", "--consumers=2") for _ in range(3)]
    inner = combine([head.output for head in heads[:2]], "--deadline=30")
    outer = combine([inner.output, heads[2].output], "--cfo-max=0.15", "--deadline=30")
    for head, part in zip(heads, np.split(frames, 3, axis=2), strict=True):
        head.send(part)
    assert outer.counts(10) == paper.counts(frames[:10])
    assert outer.counts(10) == paper.counts(frames[10:, :, :8])


def test_a_killed_head_leaves_estimates_unbiased_and_rejoins(link, combine):
    frames = Simulator().draw(6000).frames
    flags = (*PAPER, "--lossless", "--consumers=2")
    heads = [link(*flags) for _ in range(4)]
    combined = combine([head.output for head in heads], "--deadline=2")

    def run(first, live):
        for seq in range(first, first + 2000, 100):
            for index in live:
                heads[index].send(frames[seq : seq + 100, :, 8 * index : 8 * index + 8], seq)
        messages = combined.messages(2000)
        assert frame_numbers(messages) == list(range(first, first + 2000))
        assert np.mean(joined_counts(messages, ["fused"])["fused"]) == pytest.approx(25, abs=0.4)
        return messages[-1]["antennas"], np.mean(
            [np.subtract(m["k_high"], m["k_low"]).mean() for m in messages]
        )

    antennas, width = run(0, range(4))
    heads[3].receiver.process.kill()
    heads[3].receiver.close()
    fewer, wider = run(2000, range(3))
    assert (antennas, fewer) == (32, 24)
    assert wider > 1.05 * width
    (warning,) = combined.status(frames_out=4000)["streams"]["cell0"]["warnings"]
    assert warning == f"head {heads[3].output} is missing"
    assert combined.status(frames_out=4000)["heads"][heads[3].output]["missing"]
    heads[3] = link(*flags, output=heads[3].output)
    heads[3].send(frames[3999, :, 24:], 3999)  # late, which shows that it is back
    combined.status(lambda status: status["heads"][heads[3].output]["frames_dropped"] == 1)
    assert run(4000, range(4))[0] == 32
    status = combined.status(frames_in=6000, frames_out=6000, frames_partial=2000)
    assert not any(head["missing"] for head in status["heads"].values())


def test_a_heads_codes_are_passed_on_and_its_weight_falls(link, combine):
    frames = paper.random_frames(600, 12)
    frames[..., 9:] = 0
    heads = [link(*PAPER, "--lossless", "--consumers=2") for _ in range(2)]
    combined = combine([head.output for head in heads], "--cfo-max=0.15", "--deadline=30")
    for head, part in zip(heads, np.split(frames, 2, axis=2), strict=True):
        head.send(part)
    messages = combined.messages(600)
    assert (messages[-1]["health"], messages[-1]["antennas_left_out"]) == (["antenna"], [9, 10, 11])
    expected = paper.counts(frames[500:, :, :9])["eig_sum"]
    assert joined_counts(messages)["eig_sum"][500:] == expected
    stream = combined.status(frames_out=600)["streams"]["cell0"]
    assert stream["health"] == ["antenna"]
    assert heads[1].output in stream["warnings"][0]


def test_heads_in_different_units_are_joined_by_their_calibrations(link, combine, tmp_path):
    def capture(users, seed):
        return Simulator(Scenario(antennas=16, users=users), seed).draw(3000).frames

    idle, reference, frames, heads = capture(0, 1), capture(10, 2), capture(25, 3), []
    scaled = ((slice(0, 4), np.float32(900)), (slice(4, 16), np.float32(0.01)))
    for part, scale in scaled:
        path = tmp_path / f"{scale}.json"
        save_calibration(calibrate(idle[..., part] * scale, reference[..., part] * scale, 10), path)
        heads.append(link("--calibration", path, "--lossless", "--consumers=2"))
    combined = combine([head.output for head in heads], "--deadline=30")
    for head, (part, scale) in zip(heads, scaled, strict=True):
        head.send(frames[..., part] * scale)
    counts = combined.counts(3000, ["eig_sum"])
    assert np.abs(np.subtract(counts["eig_sum"], paper.counts(frames)["eig_sum"])).mean() < 0.4


@pytest.mark.parametrize(
    ("flags", "seq", "cause"), [(["--window=4"], 0, "already windowed"), ([], 10**9, "far from")]
)
def test_a_head_that_cannot_be_combined_is_named(link, combine, flags, seq, cause):
    frames = paper.random_frames(10, 12)
    good, odd = (link(*PAPER, *extra, "--lossless", "--consumers=2") for extra in ([], flags))
    combined = combine([good.output, odd.output], "--cfo-max=0.15", "--deadline=2")
    good.send(frames[..., :8])
    odd.send(frames[..., 8:], seq)
    assert combined.counts(10) == paper.counts(frames[..., :8])
    assert any(odd.output in line and cause in line for line in combined.log().splitlines())
