"""SigMF as other tools write it."""

import json
import tarfile

import numpy as np
import pytest

from rx_aue import RxAueError
from rx_aue.formats.recordings.datetimes import Stamp, parse_datetime
from rx_aue.frontend.framing import Framing
from tests.support import paper
from tests.support.recordings import FRAMES, SAMPLES, placed, read, same, write_sigmf

NOON = "2026-01-01T12:00:00"
PERIODS = np.random.default_rng(0).normal(size=(400, 20, 6)).astype("f4").view("c8")
PERIODS[:, :2] += paper.random_frames(400, 3)
STREAM, EVERY_20 = PERIODS.reshape(-1, 3), Framing(period=20)


def stamped(path, fractions, rate=1e6, samples=SAMPLES):
    captures = [{"sample_start": at, "datetime": f"{NOON}{x}Z"} for at, x in fractions.items()]
    return write_sigmf(path / "x", samples.tobytes(), captures, sample_rate=rate)


def collect(folder, names, wrapped=True):
    body = {"core:streams": [{"name": name} for name in names]}
    path = folder / "all.sigmf-collection"
    path.write_text(json.dumps({"collection": body} if wrapped else body))
    return path


def member(path, samples, fraction="", rate=1e6):
    path.parent.mkdir(parents=True, exist_ok=True)
    captures = [{"sample_start": 0, "datetime": f"{NOON}{fraction}Z"}]
    write_sigmf(path, samples.tobytes(), captures, num_channels=1, sample_rate=rate)


@pytest.mark.parametrize(
    ("text", "stamp"),
    [
        ("1970-01-01T00:00:05.25Z", Stamp(5_250_000_000, 10**7)),
        ("1970-01-01 01:00:05,000000001+01:00", Stamp(5_000_000_001, 1)),
        ("1970-01-01T00:00:04.99999999999999989", Stamp(5 * 10**9, 1)),
        ("01/02/2026", None),
    ],
)
def test_a_datetime_keeps_its_nanoseconds_and_its_precision(text, stamp):
    assert parse_datetime(text) == stamp


@pytest.mark.parametrize(
    ("fractions", "rate", "missing", "slips"),
    [
        ({0: "", 41: ".000041"}, 1e6, 0, []),
        ({0: "", 41: ".000056"}, 1e6, 15, [56]),
        ({0: "", 41: ".000001823"}, 30.72e6, 15, [56]),
        ({0: "", 41: ".000056", 60: ".000070", 80: ".000093"}, 1e6, 0, []),
        ({0: ".000", 41: ".001"}, 1e6, 0, []),
        ({0: ".000000", 41: ".001000", 60: ".002000", 80: ".003000"}, 1e6, 0, []),
        ({0: ".000", 41: ".250"}, 1e6, 0, [41]),
        ({0: "", 41: ".000056437"}, 1e6, 0, [41]),
    ],
    ids=["none", "gap", "fast", "jitter", "coarse", "padded", "coarse gap", "between samples"],
)
def test_only_a_radios_times_measure_a_gap(fractions, rate, missing, slips, tmp_path, caplog):
    indices, samples, checked = placed(path := stamped(tmp_path, fractions, rate))
    assert (indices, checked) == ([*range(41), *range(41 + missing, 100 + missing)], slips)
    np.testing.assert_array_equal(samples, SAMPLES)
    assert ("--datetimes" in caplog.text) == (fractions[41] != ".000041")
    assert placed(path, datetimes="ignore")[::2] == (list(range(100)), [])


def test_coarse_times_can_be_declared_exact(tmp_path):
    indices, _, slips = placed(stamped(tmp_path, {0: "", 41: ".001"}), datetimes="exact")
    assert (indices[41], slips) == (1000, [])


@pytest.mark.parametrize("captures_from", [0, 1000])
@pytest.mark.parametrize("labels_from", [0, 1000])
def test_core_offset_in_every_reading(captures_from, labels_from, tmp_path, caplog):
    notes = [{"sample_start": labels_from + at, "label": "p"} for at in (4, 20)]
    meta = write_sigmf(tmp_path / "x", None, [{"sample_start": captures_from}], notes, offset=1000)
    assert same(meta, FRAMES[[2, 10]], framing=Framing(pilot_tag="p"))
    assert not caplog.text


def test_labels_that_fit_either_reading_name_the_flag(tmp_path, caplog):
    meta = write_sigmf(tmp_path / "x", annotations=[{"sample_start": 10, "label": "p"}], offset=6)
    assert same(meta, FRAMES[[2]], framing=Framing(pilot_tag="p"), labels_from="stream")
    assert not caplog.text
    assert same(meta, FRAMES[[5]], framing=Framing(pilot_tag="p"))
    assert "core:offset, give --labels-from stream" in caplog.text


@pytest.mark.parametrize("archived", [False, True])
@pytest.mark.parametrize(
    ("place", "listed"), [("{}", "{}"), ("{0}/{0}", "{}"), ("in/{}", "in\\{}"), ("{}", "/old/{}")]
)
def test_a_collection_without_its_key_finds_its_members(place, listed, archived, tmp_path):
    for m, name in enumerate("abc"):
        member(tmp_path / "deep" / place.format(name), SAMPLES[:, m])
    path = collect(tmp_path / "deep", map(listed.format, "abc"), wrapped=False)
    if archived:
        with tarfile.open(path := tmp_path / "ALL.SIGMF", "w") as archive:
            archive.add(tmp_path / "deep", "./one/two")
    assert same(path, antennas=3)


def test_members_that_start_apart_are_lined_up(tmp_path, caplog):
    for name, channel, late in zip("abc", SAMPLES.T, (7, 0, 3), strict=True):
        member(tmp_path / name, channel[late:], f".{late:06}")
    frames, seqs = read(collect(tmp_path, "abc"))
    assert seqs == list(range(4, 50))
    np.testing.assert_array_equal(frames, FRAMES[4:])
    assert "--datetimes ignore" in caplog.text


def test_members_stamped_by_the_host_stay_as_they_are(tmp_path, caplog):
    for name, channel, late in zip("abc", SAMPLES.T, (0, 11, 23), strict=True):
        member(tmp_path / name, channel, f".{late:06}")
    path = collect(tmp_path, "abc")
    assert same(path)
    assert "--datetimes exact" in caplog.text
    assert placed(path, datetimes="exact")[0] == list(range(23, 100))
    member(tmp_path / "c", SAMPLES[:, 2], rate=2e6)
    with pytest.raises(RxAueError, match="differ in sample rate"):
        read(path)


@pytest.mark.parametrize("given", ["X.SIGMF-META", "X.Sigmf-Data", "X"])
def test_extensions_in_capitals(given, tmp_path):
    write_sigmf(tmp_path / "x").rename(tmp_path / "X.SIGMF-META")
    (tmp_path / "x.sigmf-data").rename(tmp_path / "X.Sigmf-Data")
    assert same(tmp_path / given)


def test_metadata_alone_is_called_that(tmp_path):
    write_sigmf(tmp_path / "x", metadata_only=True).with_suffix(".sigmf-data").unlink()
    with pytest.raises(RxAueError, match="metadata_only"):
        read(tmp_path / "x")


def test_extensions_that_are_not_known(tmp_path, caplog):
    def needing(name, version, optional):
        declared = {"name": name, "version": version, "optional": optional}
        return write_sigmf(tmp_path / "x", extensions=[declared])

    assert same(needing("antenna", "1.0.0", True))
    assert not caplog.text
    assert same(needing("packed", "1.0.0", False))
    assert "requires the extension 'packed'" in caplog.text
    with pytest.raises(RxAueError, match="upgrade"):
        read(needing("rx_aue", "2.0.0", True))


def test_a_rate_in_quotes_or_from_the_flag_measures_a_gap(tmp_path):
    fractions = {0: "", 41: ".000056"}
    assert placed(stamped(tmp_path, fractions, "1e6"))[0][41] == 56
    assert placed(stamped(tmp_path, fractions, None), framing=Framing(sample_rate=1e6))[0][41] == 56


def test_labels_in_two_spellings_get_a_warning(tmp_path, caplog):
    notes = [{"sample_start": 4, "label": "pilot"}, {"sample_start": 8, "label": "Pilot "}]
    read(write_sigmf(tmp_path / "x", annotations=notes))
    assert "'Pilot ' and 'pilot'" in caplog.text


def test_accents_as_macos_stores_them(tmp_path):
    write_sigmf(tmp_path / "zoe\u0308")
    assert same(collect(tmp_path, ["zo\u00eb"]))


def test_a_wildcard_over_both_files_does_not_double_the_antennas(tmp_path):
    for name, channel in zip("abc", SAMPLES.T, strict=True):
        member(tmp_path / name, channel)
    np.testing.assert_array_equal(read(*sorted(tmp_path.iterdir()))[0], FRAMES)


@pytest.mark.parametrize(
    ("lost", "fraction", "index", "slips"),
    [
        (0, ".004137", 4000, []),
        (137, ".004137", 4137, [4137]),
        (0, ".005", 4000, []),
        (7, ".005", 4000, [4000]),
    ],
    ids=["a late host", "a radio", "a coarse host", "a coarse host and a loss"],
)
def test_the_pilots_decide_what_one_time_cannot(lost, fraction, index, slips, tmp_path):
    samples = np.delete(STREAM, range(4000, 4000 + lost), axis=0)
    path = stamped(tmp_path, {0: "", 4000: fraction}, samples=samples)
    indices, _, checked = placed(path, framing=EVERY_20)
    assert (indices[4000], checked) == (index, slips)


@pytest.mark.parametrize(("start", "length"), [(37, 7000), (0, 6000)], ids=["radio", "host"])
def test_the_pilots_decide_whether_members_start_apart(start, length, tmp_path):
    member(tmp_path / "a", STREAM[:7000, 0], ".000000")
    member(tmp_path / "b", STREAM[start : start + length, 1], ".000037")
    indices, samples, _ = placed(collect(tmp_path, "ab"), framing=EVERY_20)
    assert indices[0] == start
    np.testing.assert_array_equal(samples, STREAM[indices, :2])
