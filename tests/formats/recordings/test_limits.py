import resource
import shutil
from pathlib import Path

import numpy as np
import pytest

from rx_aue import RxAueError
from rx_aue.datatypes import CF32
from rx_aue.formats.recordings import sigmf_files, sigmf_parts
from rx_aue.formats.recordings.sigmf_writer import SigmfWriter
from rx_aue.frontend.batch import Batch, NoiseFloor
from tests.support.recordings import SAMPLES, meta_header, placed, wav_file, write_sigmf

FILES = 24
ONE = SAMPLES[:, 0].copy()
WRITERS = {
    "cf32": lambda path: ONE.tofile(path),
    "npy": lambda path: np.save(path, ONE),
    "wav": lambda path: path.write_bytes(wav_file(ONE.tobytes(), channels=2)),
    "dat": lambda path: path.write_bytes(meta_header(800, item_bytes=8) + ONE.tobytes()),
    "sigmf-meta": lambda path: write_sigmf(path.with_suffix(""), ONE.tobytes(), num_channels=1),
}


def placed_with_few_descriptors(*paths):
    placed(*paths[:2])  # so that everything is imported
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len([*Path("/dev/fd").iterdir()]) + 8, limits[1]))
    try:
        return placed(*paths)[1]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.parametrize("suffix", WRITERS)
def test_more_antennas_than_descriptors(suffix, tmp_path):
    paths = [tmp_path / f"{number}.{suffix}" for number in range(FILES)]
    for path in paths:
        WRITERS[suffix](path)
    assert np.array_equal(placed_with_few_descriptors(*paths), np.stack([ONE] * FILES, axis=1))


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_likewise_in_an_archive(kind, tmp_path):
    (folder := tmp_path / "array").mkdir()
    for number in range(FILES):
        WRITERS["sigmf-meta"](folder / f"{number}.sigmf-meta")
    (folder / "x.sigmf-collection").write_text(f'{{"core:streams": {list(range(FILES))}}}')
    archive = tmp_path / shutil.make_archive(tmp_path / "x", kind, folder)
    assert placed_with_few_descriptors(archive).shape == (len(ONE), FILES)


def test_too_many_annotations_are_refused_before_they_are_parsed(tmp_path):
    meta = write_sigmf(tmp_path / "x")
    meta.write_text("[" + "{}," * (sigmf_files.MAX_METADATA_ENTRIES + 1))
    with pytest.raises(RxAueError, match="limit of 1,500,000 annotations"):
        placed(meta)


def test_the_densest_part_that_record_writes_is_within_the_limits(tmp_path, monkeypatch):
    """That is a noise floor for each frame, from dead antennas. All is scaled down alike."""
    for module, name in (
        (sigmf_parts, "MAX_PART_METADATA_BYTES"),
        (sigmf_files, "MAX_METADATA_ENTRIES"),
        (sigmf_files, "MAX_METADATA_VALUES"),
    ):
        monkeypatch.setattr(module, name, getattr(module, name) // 64)
    writer, noise_var, seq = SigmfWriter(tmp_path / "x"), np.zeros(256), 0
    while len(writer.parts) < 2:
        batch = Batch("cell0", seq := seq + 2, np.ones((1, 2, 1, 256), np.complex64), CF32)
        batch.floor = NoiseFloor(noise_var + 0j, noise_var, None)
        writer.add(batch)
    assert placed(writer.parts[0])[1].shape[1] == 256
