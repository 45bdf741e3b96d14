import json

import numpy as np
import pytest
import sigmf

from rx_aue.chain.description import Chain
from rx_aue.chain.recorded import RecordedChain
from rx_aue.datatypes import CF32, DATATYPES
from rx_aue.faults import NO_PILOTS, Finding
from rx_aue.formats.recordings import sigmf_parts
from rx_aue.formats.recordings.recording import Recording
from rx_aue.formats.recordings.sigmf_writer import SampleWriter, SigmfWriter
from rx_aue.formats.recordings.source import FileLayout
from rx_aue.frontend.batch import Batch, NoiseFloor
from rx_aue.frontend.chunks import Chunk, Tag
from rx_aue.frontend.framing import Framing
from rx_aue.services.recorder import save_samples
from tests.support.commands import ROOT
from tests.support.recordings import FRAMES, placed, read

CI16 = DATATYPES["ci16_le"]


def batches(path, chain=None):
    return list(RecordedChain(chain or Chain(), Recording([path], FileLayout())).batches())


def by_frame(batches):
    return [
        (
            batch.seq + at,
            frame.tolist(),
            batch.findings,
            batch.floor and (batch.floor.dc_offset.tolist(), batch.floor.noise_var.tolist()),
        )
        for batch in batches
        for at, frame in enumerate(batch.frames)
    ]


def bursts(periods=300):
    """Pilots of 8 at 13 in a period of 50, over noise and DC."""
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(periods, 50, 3, 2)) @ [1, 1j] + 2) / 300
    x[:, 13:29] += np.tile(rng.normal(size=(periods, 8, 3, 2)) @ [1, 1j], (1, 2, 1)) / 20
    return CI16.decode(CI16.encode(x)).reshape(-1, 3)


def troubled_stream():
    """A late join, a drop, an overflow that is measured and one that is not."""
    x, chunks, item = bursts(), [], 1021
    for start, stop, dropped, tags in (
        (1021, 3000, 0, {"rx_time": (5, 0.001021), "rx_rate": 1e6}),
        (3333, 6000, 333, {}),
        (6077, 9000, 0, {"rx_time": (5, 0.006077)}),
        (9020, 15000, 0, {"rx_rate": 1e6}),
    ):
        item += dropped
        marks = [Tag(item + at - start, "p") for at in range(start, stop) if at % 50 == 13]
        marks += [Tag(item, *each) for each in tags.items()]
        chunks += [
            Chunk(item + at, x[start:stop][at : at + 83], marks)
            for at in range(0, stop - start, 83)
        ]
        item += stop - start
    return chunks


def live(chain):
    framer = chain.framer("gnuradio", 3, CI16)
    return [batch for each in troubled_stream() for batch in framer.push(each)] + framer.flush()


FRAMINGS = {
    "fixed": Framing(pilot_length=8, period=50, offset=13, silence=(20, 45)),
    "auto": Framing(pilot_length=8, period=50, offset="auto", silence=(20, 45)),
    "tags": Framing(pilot_length=8, pilot_tag="p"),
}


@pytest.mark.parametrize("name", FRAMINGS)
@pytest.mark.parametrize("raw", [False, True])
def test_a_recording_gives_what_came_live(name, raw, tmp_path):
    chain, path = Chain(framing=FRAMINGS[name]), tmp_path / "x"
    expected = live(chain)
    if raw:
        writer = SampleWriter(path, chain.framing, "gnuradio")
        writer.open(3, CI16)
        counts = save_samples(iter(troubled_stream()), writer, chain.framing, None)
        assert counts == (13549, 333 + 77)
    else:
        writer = SigmfWriter(path)
        for batch in expected:
            writer.add(batch)
        writer.flush()
    assert len(by_frame(expected)) > 250
    assert any(batch.findings for batch in expected) == (name == "fixed")
    assert by_frame(batches(path, chain)) == by_frame(expected)
    theirs = sigmf.sigmffile.fromfile(writer.parts[0])
    theirs.validate()
    assert theirs.get_global_field("core:datatype") == "ci16_le"
    assert theirs.get_global_field("core:sample_rate") == (1e6 if raw else None)


@pytest.mark.parametrize(("name", "saved"), [("fixed", 350), ("tags", 42 + 350)])
def test_a_raw_recording_stops_after_so_many_periods(name, saved, tmp_path):
    writer = SampleWriter(tmp_path / "x", FRAMINGS[name], "gnuradio")
    writer.open(3, CI16)
    save_samples(iter(troubled_stream()), writer, FRAMINGS[name], 7)
    assert placed(tmp_path / "x")[0] == list(range(1021, 1021 + saved))


@pytest.mark.parametrize(
    ("time_ns", "version", "keys"),
    [
        (None, "1.0.0", {}),
        (1_767_225_600_000_000_007, "1.0.0", {"core:datetime": "2026-01-01T00:00:00.000000007Z"}),
        (5_250_000_000, "1.1.0", {"rx_aue:radio_time_ns": 5_250_000_000}),
    ],
)
def test_a_radios_own_clock_is_not_a_date(time_ns, version, keys, tmp_path):
    writer = SigmfWriter(tmp_path / "x")
    writer.add(Batch("cell0", 0, FRAMES[:, :, None], CF32, time_ns=time_ns))
    writer.flush()
    document = json.loads(writer.parts[0].read_text())
    assert document["captures"] == [{"core:sample_start": 0, "core:global_index": 0, **keys}]
    assert document["global"]["core:extensions"][0]["version"] == version


def test_long_metadata_is_valid_at_every_flush_and_seldom_rewritten(tmp_path, monkeypatch):
    rewrites, replace = [], sigmf_parts.replace_file
    monkeypatch.setattr(sigmf_parts, "replace_file", lambda *a: rewrites.append(replace(*a)))
    files = sigmf_parts.SigmfParts(tmp_path / "x")
    files.start_part({})
    entries = [{"core:sample_start": n, "core:comment": "x" * 20_000} for n in range(100)]
    for count, entry in enumerate(entries, 1):
        files.add_annotation(entry)
        if count % 2:
            files.add_capture(entry)
        files.add_samples(b"\0")
        files.flush()
        saved = json.loads(files.paths[0].read_text())
        assert (saved["annotations"], saved["captures"]) == (entries[:count], entries[:count:2])
    assert len(rewrites) < 10


def test_full_metadata_goes_on_in_a_new_part_with_the_same_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(sigmf_parts, "MAX_PART_METADATA_BYTES", 100)
    writer = SampleWriter(tmp_path / "x", Framing(), "gnuradio")
    writer.open(3, CF32)
    for index in (10, 30, 50):
        writer.add(Chunk(index, FRAMES[:2].reshape(-1, 3)), index + 4)
    writer.flush()
    assert [read(part)[1] for part in writer.parts] == [[5, 6, 15, 16], [25, 26]]


def test_version_1_1_of_the_extension_still_opens():
    """Users keep such files, so those in tests/data must always read as they do now."""
    frames = (np.arange(48) * (1 + 1j) / 128).reshape(3, 2, 4, 2)
    floor = NoiseFloor(np.array([0.5 - 0.25j, 0]), np.array([0.01, 0.02]))
    assert by_frame(batches(ROOT / "tests/data/long-pilots-v1.1")) == by_frame(
        [
            Batch("lab", 7, frames[:1], CI16, findings=(Finding(NO_PILOTS, "elsewhere"),)),
            Batch("lab", 9, frames[1:], CI16, floor=floor),
        ]
    )
    indices, samples, slips = placed(ROOT / "tests/data/raw-v1.1")
    assert (indices, slips) == ([*range(100, 108), *range(111, 127)], [119])
    np.testing.assert_array_equal(samples, frames.reshape(-1, 2))
