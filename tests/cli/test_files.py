"""estimate, record, replay, calibrate and detect, as a user runs them."""

import json

import numpy as np
import pytest
import sigmf
import zmq

from rx_aue import Scenario, Simulator, random_signatures
from rx_aue.faults import codes_of
from rx_aue.formats.wire.frames import NativeDecoder
from tests.support import paper
from tests.support.commands import ROOT, csv_counts, read_csv, refusal, rx_aue
from tests.support.gnuradio import tagged_message
from tests.support.wire import FREE_PORT, PAPER, Consumer, Sender, frame_numbers, joined_counts

FRAMES = paper.random_frames(300, 5)
FRAMES[7] = np.nan


@pytest.fixture(autouse=True)
def in_a_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("frames.npy", FRAMES)


def test_estimate_prints_csv():
    table = rx_aue("estimate", "frames.npy", *PAPER, "--window=4", "--max-users=30").stdout
    assert csv_counts(table) == paper.counts(FRAMES, window=4, max_users=30)
    assert (
        table.splitlines()[0]
        == "seq,eig_sum,eig_diff,orthogonal,mle,fused,k_low,k_high,k_soft,k_std,health"
    )
    assert table.splitlines()[8] == "7" + "," * 10


def test_estimate_writes_json_lines_and_a_plot(tmp_path):
    rx_aue("estimate", "frames.npy", "--format=jsonl", "--output=k.jsonl", "--plot=k.png")
    rows = [json.loads(line) for line in (tmp_path / "k.jsonl").read_text().splitlines()]
    assert rows == [
        {"seq": seq, "orthogonal": k, "health": ""}
        for seq, k in enumerate(paper.counts(FRAMES)["orthogonal"])
    ]
    assert (tmp_path / "k.png").read_bytes().startswith(b"\x89PNG")
    assert "overwrite a recording" in refusal(
        "estimate", "frames.npy", "--output=frames.npy", status=2
    )


def test_a_calibration_never_replaces_its_own_capture():
    flags = "--identify", "--reference=frames.npy", "--output=frames.npy"
    assert "overwrite a recording" in refusal("calibrate", *flags, status=2)


def test_a_dongles_capture_with_no_unit_of_power_gets_a_warning(tmp_path):
    (tmp_path / "x.cu8").write_bytes(bytes(range(108, 148)))
    said = rx_aue("estimate", "x.cu8", "--antennas=1", "--output=-")
    assert "give --identify, or else --calibration" in said.stderr
    assert len(said.stdout.splitlines()) == 11


def test_a_continuous_capture_with_the_bound_in_hertz_and_another_pilot():
    stream = np.ones((3 + 10 * len(FRAMES), 5), np.complex64)
    stream[3::10], stream[7::10] = FRAMES[:, 0], -FRAMES[:, 1]
    stream.tofile("capture")
    where = "--antennas=5", "--period=10", "--offset=3", "--pilot-spacing=4", "--pilot=1,-1"
    levels = "--noise-var=0.1", "--cfo-max-hz=37500", "--sample-rate=1e6"
    table = rx_aue("estimate", "capture", *where, *levels).stdout
    assert csv_counts(table) == paper.counts(FRAMES)


def test_live_recorded_and_replayed_results_are_equal(link, start, context):
    flags, schemes = (*PAPER, "--window=5"), (*paper.SCHEMES, "fused")
    chain = link(*flags)
    recorder = start("record", "run", "--input", chain.sender.endpoint, "--frames=300")
    chain.sender.wait_for_subscriber()
    chain.send(FRAMES[:100], 1000, "lab")
    chain.send(FRAMES[100:200], 1103, "lab")
    chain.send(FRAMES[200:], 1203, "lab", noise_var=2.0)
    live = chain.messages(300)
    assert recorder.process.wait(20) == 0

    table = rx_aue("estimate", "run", *flags).stdout
    assert csv_counts(table, schemes) == joined_counts(live, schemes)
    assert csv_counts(table, ["seq"])["seq"] == frame_numbers(live)

    replay = start("replay", "run", "--output", FREE_PORT, "--rate=5000", "--batch=7")
    receiver = start(
        "receive",
        "--input",
        replay.endpoints["output"],
        "--output",
        FREE_PORT,
        *flags,
        "--lossless",
    )
    replayed = Consumer(context, receiver.endpoints["output"]).messages(300)
    assert joined_counts(replayed, schemes) == joined_counts(live, schemes)
    assert (frame_numbers(replayed), replayed[0]["stream"]) == (frame_numbers(live), "lab")
    assert replay.process.wait(20) == 0


def test_a_recording_survives_a_kill(start, context, tmp_path):
    sender, data, seq = Sender(context), tmp_path / "run.sigmf-data", 0
    recorder = start("record", "run", "--input", sender.endpoint)
    sender.wait_for_subscriber()
    while not (data.exists() and data.stat().st_size):
        sender.send(FRAMES[:5], seq)
        sender.socket.poll(1)
        seq += 10
    recorder.process.kill()
    recorder.process.wait()
    sigmf.SigMFFile(metadata=(tmp_path / "run.sigmf-meta").read_text()).validate()
    rows = read_csv(rx_aue("estimate", "run", *PAPER).stdout)
    expected = paper.counts(FRAMES[:5])["mle"]
    assert [int(row["mle"]) for row in rows] == [expected[int(row["seq"]) % 10] for row in rows]


def test_calibrate_then_estimate_and_receive(link):
    for name, users in (("idle", 0), ("reference", 10), ("test", 25)):
        array = Scenario(users=users, antennas=9, gain_spread_db=10, dc_offset=2)
        frames = Simulator(array, users, array_seed=0).draw(2000).frames * np.float32(500)
        frames[..., 4] = 0
        np.save(name, frames)
    done = rx_aue(
        "calibrate",
        "--idle=idle.npy",
        "--reference=reference.npy",
        "--users=10",
        "--output=a.json",
        "--whiten",
    )
    assert "8 live of 9" in done.stdout
    assert "dead antennas, which are left out: 4" in done.stderr
    flags = "--calibration=a.json", "--cfo-max=0.15"
    counts = csv_counts(rx_aue("estimate", "test.npy", *flags).stdout)
    assert np.mean(counts["eig_sum"]) == pytest.approx(25, abs=1)
    assert "for 9 antennas, but the frames have 5" in refusal(
        "estimate", "frames.npy", *flags, status=1
    )
    chain = link(*flags)
    chain.send(FRAMES)
    chain.send(frames)
    assert chain.counts(2000) == counts
    chain.status(messages_rejected=1, frames_in=2000)


def test_detect_on_a_file():
    signatures = random_signatures(24, 50)
    drawn = Simulator(
        Scenario(population=50, schedule=((0, 1), (12, 3))), signatures=signatures
    ).draw(8)
    drawn.preambles[5] = np.nan
    arrays = {"pilots": drawn.frames, "preambles": drawn.preambles, "signatures": signatures}
    np.savez("good", **arrays)
    lines = [json.loads(line) for line in rx_aue("detect", "good.npz", *PAPER).stdout.splitlines()]
    expected = [
        None if seq == 5 else np.flatnonzero(a).tolist() for seq, a in enumerate(drawn.active)
    ]
    assert [(line["seq"], line["active"]) for line in lines] == list(enumerate(expected))
    assert "--noise-var" in refusal("detect", "good.npz", status=2)
    np.savez("bad", **arrays | {"signatures": signatures.T})
    assert "(8, 24, 32) and signatures (50, 24)" in refusal("detect", "bad.npz", *PAPER, status=1)


def test_one_settings_file_records_every_sample_and_counts_as_live(link, start, tmp_path):
    """After a late join and a drop, with the pilots not where the settings say at first."""
    rng = np.random.default_rng(0)
    periods = rng.normal(size=(400, 50, 3, 2)) * 30 + 20
    periods[:, 13:29] += np.tile(rng.normal(size=(400, 8, 3, 2)) * 300, (1, 2, 1, 1))
    periods[:60] = np.roll(periods[:60], 17, axis=1)
    samples = periods.astype("<i2").reshape(-1, 3, 2)
    (tmp_path / "lab.toml").write_text(
        'input-format = "gnuradio"\ntags = true\nantennas = 3\nvlen = 3\ndatatype = "sc16"\n'
        'pilot-length = 8\nperiod = 50\noffset = 13\nsilence = "18:28"\nuser-power = 1e-4\n'
    )
    chain = link("--config=lab.toml", "--lossless")
    recorders = []
    for flags in (("raw", "--raw", "--frames=380"), ("pilots", "--frames=378")):
        recorders += [
            start("record", *flags, "--config=lab.toml", "--input", chain.sender.endpoint)
        ]
        chain.sender.wait_for_subscriber()
    for item in (*range(170, 9170, 500), *range(9670, 19670, 500)):
        chain.sender.socket.send_multipart(tagged_message(item, samples[item : item + 500]))
    live = chain.messages(378)
    assert [recorder.process.wait(20) for recorder in recorders] == [0, 0]
    assert "no_pilots: the pilots are not at --offset 13" in recorders[1].log()

    for name in ("raw", "pilots"):
        table = rx_aue("estimate", name, "--config=lab.toml").stdout
        assert csv_counts(table, ["seq"])["seq"] == frame_numbers(live)
        assert csv_counts(table, ["fused"]) == joined_counts(live, ["fused"])
        assert any("no_pilots" in row["health"] for row in read_csv(table))


def test_replay_sends_long_pilots_and_tells_of_their_codes(start, context):
    replay = start("replay", ROOT / "tests/data/long-pilots-v1.1", "--output", FREE_PORT)
    socket = context.socket(zmq.SUB)
    socket.subscribe(b"lab")
    socket.connect(replay.endpoints["output"])
    batches = NativeDecoder().decode([socket.recv_multipart() for _ in range(2)], pytest.fail)
    frames = (np.arange(48) * (1 + 1j) / 128).reshape(3, 2, 4, 2)
    assert [(batch.seq, batch.noise_var) for batch in batches] == [(7, None), (9, 0.015)]
    np.testing.assert_array_equal(batches[0].frames, frames[:1])
    np.testing.assert_array_equal(batches[1].frames, frames[1:] - [0.5 - 0.25j, 0])
    assert [codes_of(batch.findings) for batch in batches] == [("no_pilots",), ()]
    assert "no_pilots: elsewhere" in replay.log()
