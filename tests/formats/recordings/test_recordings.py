import json
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.io
import sigmf

from rx_aue import RxAueError
from rx_aue.chain.description import Chain
from rx_aue.chain.recorded import RecordedChain
from rx_aue.datatypes import CF32, DATATYPES
from rx_aue.formats.recordings.recording import Recording
from rx_aue.formats.recordings.sigmf_writer import SigmfWriter
from rx_aue.formats.recordings.source import FileLayout
from rx_aue.frontend.batch import Batch
from rx_aue.frontend.framing import Framing
from tests.support import paper
from tests.support.recordings import FRAMES, SAMPLES, read, same, save_mat73, write_sigmf


@pytest.mark.parametrize("name", DATATYPES)
def test_sigmf_in_every_datatype(name, tmp_path):
    meta = write_sigmf(tmp_path / "x", DATATYPES[name].encode(SAMPLES), datatype=name)
    theirs = sigmf.sigmffile.fromfile(meta).read_samples()
    np.testing.assert_allclose(read(meta)[0].reshape(-1, 3), theirs, atol=2e-7)


@pytest.mark.parametrize("suffix", ["", ".sigmf-meta", ".sigmf-data"])
def test_sigmf_by_either_file_or_the_stem(suffix, tmp_path):
    write_sigmf(tmp_path / "run.2.4GHz")
    assert same(tmp_path / f"run.2.4GHz{suffix}")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_metadata_as_windows_saves_it(encoding, tmp_path):
    meta = write_sigmf(tmp_path / "x", description="DESCRIPTION")
    meta.write_bytes(
        meta.read_text().replace("DESCRIPTION", "café").replace("\n", "\r\n").encode(encoding)
    )
    assert same(meta)


def test_sigmf_gaps_headers_and_trailers(tmp_path):
    data = b"HEAD" + SAMPLES[:11].tobytes() + b"xx" + SAMPLES[31:].tobytes() + b"end"
    captures = [
        {"sample_start": 0, "global_index": 1001, "header_bytes": 4},
        {"sample_start": 11, "global_index": 1032, "header_bytes": 2},
    ]
    frames, seqs = read(write_sigmf(tmp_path / "x", data, captures, trailing_bytes=3))
    assert seqs == [*range(5), *range(16, 50)]
    np.testing.assert_array_equal(frames, FRAMES[seqs])


@pytest.mark.parametrize(
    ("first", "second", "seqs"),
    [
        ({}, 1060, [*range(20), *range(30, 60)]),
        ({"global_index": 900}, 0, [*range(20), *range(30)]),
    ],
    ids=["a gap", "a restart"],
)
def test_sigmf_indices_are_absolute(first, second, seqs, tmp_path):
    captures = [{"sample_start": 1000, **first}, {"sample_start": 1040, "global_index": second}]
    frames, numbers = read(write_sigmf(tmp_path / "x", captures=captures, offset=1000))
    np.testing.assert_array_equal(frames, FRAMES)
    assert numbers == seqs


def test_sigmf_labels_mark_pilots(tmp_path):
    notes = [
        {"sample_start": at, "label": label}
        for at, label in ((4, "pilot"), (9, "data"), (20, "pilot"))
    ]
    assert same(
        write_sigmf(tmp_path / "x", annotations=notes),
        FRAMES[[2, 10]],
        framing=Framing(pilot_tag="pilot"),
    )


def test_gnuradio_leaves_out_the_number_of_channels(tmp_path, caplog):
    meta = write_sigmf(tmp_path / "x", num_channels=None)
    assert same(meta, antennas=3)
    read(meta)
    assert "--antennas" in caplog.text


@pytest.mark.parametrize("packing", ["", ".sigmf", ".sigmf.gz", ".sigmf.zip"])
def test_a_collection_loose_or_archived(packing, tmp_path):
    names, folder = ["z", "b", "m"], tmp_path / "loose"
    folder.mkdir()
    metas = [
        write_sigmf(folder / name, SAMPLES[:, m].tobytes(), num_channels=1)
        for m, name in enumerate(names)
    ]
    sigmf.SigMFCollection([meta.name for meta in metas], base_path=folder).tofile(folder / "array")
    path = tmp_path / f"array{packing}" if packing else folder / "array"
    if packing.endswith("zip"):
        with zipfile.ZipFile(path, "w") as archive:
            for file in folder.iterdir():
                archive.write(file, file.name)
    elif packing:
        with tarfile.open(path, "w:gz" if packing.endswith("gz") else "w") as archive:
            archive.add(folder, "array")
    assert same(path)


def test_an_archive_from_the_sigmf_package(tmp_path):
    sigmf.sigmffile.fromfile(write_sigmf(tmp_path / "x")).archive(str(tmp_path / "packed.sigmf"))
    assert same(tmp_path / "packed")


def test_antennas_with_different_gaps_stay_aligned(tmp_path):
    whole = write_sigmf(tmp_path / "a", SAMPLES[:, :2].tobytes(), num_channels=2)
    data = np.delete(SAMPLES[:, 2], range(10, 20)).tobytes()
    captures = [{"sample_start": 0}, {"sample_start": 10, "global_index": 20}]
    frames, seqs = read(whole, write_sigmf(tmp_path / "b", data, captures, num_channels=1))
    assert seqs == [*range(5), *range(10, 50)]
    np.testing.assert_array_equal(frames, FRAMES[seqs])


@pytest.mark.parametrize("kind", ["sigmf", "raw", "npy"])
@pytest.mark.parametrize("missing", [5, 24])
def test_a_truncated_file_gives_its_whole_frames_and_a_warning(kind, missing, tmp_path, caplog):
    write_sigmf(tmp_path / "x")
    np.save(tmp_path / "x.npy", FRAMES)
    SAMPLES.tofile(tmp_path / "x.raw")
    path = tmp_path / f"x.{'sigmf-data' if kind == 'sigmf' else kind}"
    path.write_bytes(path.read_bytes()[:-missing])
    assert same(path, FRAMES[:-1], antennas=3)
    assert "truncated" in caplog.text


def test_raw_files_interleaved_or_one_for_each_antenna(tmp_path):
    SAMPLES.tofile(tmp_path / "all")
    assert same(tmp_path / "all", FRAMES[1::5], antennas=3, framing=Framing(period=10, offset=2))
    for antenna in range(3):
        SAMPLES[:, antenna].tofile(tmp_path / str(antenna))
    np.testing.assert_array_equal(read(*(tmp_path / name for name in "012"))[0], FRAMES)


SAVERS = {
    "c.npy": np.save,
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array).astype(">c16")),
    "v5.mat": lambda path, array: scipy.io.savemat(path, {"rx": array, "fs": 1e6}),
    "v73.mat": lambda path, array: save_mat73(path, {"rx": array}),
}


@pytest.mark.parametrize("name", SAVERS)
def test_axes_are_asked_for_and_never_guessed(name, tmp_path):
    path = tmp_path / name
    for array, axes in (
        (FRAMES.T, "antenna,pilot,frame"),
        (SAMPLES, "sample,antenna"),
        (SAMPLES.T, "antenna,sample"),
    ):
        SAVERS[name](path, array)
        assert same(path, axes=axes)
    assert same(path, antennas=3)
    with pytest.raises(RxAueError, match="--axes"):
        read(path)


def test_refusals_say_why(tmp_path):
    np.save(tmp_path / "real.npy", FRAMES.real)
    np.save(tmp_path / "pickle.npy", np.array([{}]))
    np.save(tmp_path / "frames.npy", FRAMES)
    scipy.io.savemat(tmp_path / "two.mat", {"a": SAMPLES, "b": SAMPLES})
    (tmp_path / "empty.npy").touch()
    (tmp_path / "bad.sigmf").write_text("x")
    (tmp_path / "raw").write_bytes(b"\0" * 8)
    for path, options, cause in (
        (write_sigmf(tmp_path / "r", datatype="ri16_le"), {}, "real-valued"),
        (write_sigmf(tmp_path / "n", num_channels="3"), {}, "core:num_channels"),
        (write_sigmf(tmp_path / "ok"), {"antennas": 4}, "has 3 antennas"),
        (write_sigmf(tmp_path / "ok"), {"datatype": DATATYPES["ci8"]}, "is cf32_le"),
        (tmp_path / "real.npy", {}, "real-valued"),
        (tmp_path / "pickle.npy", {}, "pickled"),
        (tmp_path / "frames.npy", {"framing": Framing(period=5)}, "ready-made frames"),
        (tmp_path / "two.mat", {}, "--variable"),
        (tmp_path / "empty.npy", {}, "not a .npy file"),
        (tmp_path / "bad.sigmf", {}, "not a SigMF archive"),
        (tmp_path / "raw", {}, "`antennas`"),
        (tmp_path / "raw", {"antennas": 1}, "no whole frame"),
        (tmp_path / "absent", {}, "does not exist"),
    ):
        with pytest.raises(RxAueError, match=cause):
            read(path, **options)


def test_memory_does_not_grow_with_the_file(tmp_path):
    peaks = []
    for megabytes in (8, 80):
        with (tmp_path / "long").open("wb") as file:
            file.truncate(megabytes * 2**20)
        tracemalloc.start()
        recording = RecordedChain(Chain(), Recording([tmp_path / "long"], FileLayout(antennas=32)))
        assert sum(len(batch.frames) for batch in recording.batches()) == megabytes * 2048
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_the_writer_keeps_gaps_and_starts_a_part_at_a_restart(tmp_path):
    writer = SigmfWriter(tmp_path / "x")
    for seq, frames in ((2**60, FRAMES[:5]), (2**60 + 9, FRAMES[5:]), (3, FRAMES[:2])):
        writer.add(Batch("cell0", seq, frames[:, :, None], CF32, time_ns=1_700_000_000_123_456_789))
    writer.flush()
    for part in writer.parts:
        sigmf.sigmffile.fromfile(part).validate()
    assert read(tmp_path / "x")[1] == [2**60 + i for i in (*range(5), *range(9, 54))]
    assert same(tmp_path / "x")
    assert read(tmp_path / "x-2")[1] == [3, 4]
    with pytest.raises(RxAueError, match="--overwrite"):
        SigmfWriter(tmp_path / "x")


def test_a_first_frame_number_written_with_a_point(tmp_path):
    meta = write_sigmf(tmp_path / "x")
    document = json.loads(meta.read_text())

    def save(first_seq):
        document["global"]["rx_aue:first_seq"] = first_seq
        meta.write_text(json.dumps(document))

    save(7.0)
    assert read(meta)[1][0] == 7
    save(-7.0)
    with pytest.raises(RxAueError, match="first_seq"):
        read(meta)


LONG = paper.random_frames(9, 15).reshape(9, 2, 5, 3)


def long_frames(path, **layout):
    return RecordedChain(Chain(), Recording([path], FileLayout(**layout))).frames(10**6)


@pytest.mark.parametrize("name", SAVERS)
def test_long_pilots_in_an_array(name, tmp_path):
    SAVERS[name](path := tmp_path / name, LONG)
    np.testing.assert_array_equal(long_frames(path), LONG)
    SAVERS[name](path, LONG.transpose(3, 2, 0, 1))
    np.testing.assert_array_equal(long_frames(path, axes="antenna,subcarrier,frame,pilot"), LONG)


def test_long_pilots_are_recorded(tmp_path):
    writer = SigmfWriter(tmp_path / "x")
    writer.add(Batch("cell0", 4, LONG[:3], CF32))
    writer.add(Batch("cell0", 9, LONG[3:], CF32))
    writer.flush()
    np.testing.assert_array_equal(long_frames(tmp_path / "x"), LONG)
    assert read(tmp_path / "x")[1] == [4, 5, 6, *range(9, 15)]


@pytest.mark.parametrize("array", [SAMPLES, np.asfortranarray(SAMPLES.T)])
def test_a_truncated_array_of_samples_needs_only_the_antennas(array, tmp_path):
    np.save(path := tmp_path / "x.npy", array)
    path.write_bytes(path.read_bytes()[:-30])
    assert same(path, FRAMES[:-1], antennas=3)


@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1)])
def test_a_vector_for_each_antenna(shape, tmp_path):
    paths = [tmp_path / f"{m}.npy" for m in range(3)]
    for path, channel in zip(paths, SAMPLES.T, strict=True):
        np.save(path, channel.reshape(shape))
    np.testing.assert_array_equal(read(*paths, antennas=3, datatype=CF32)[0], FRAMES)
