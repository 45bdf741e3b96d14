import numpy as np
import pytest

from rx_aue import RxAueError
from rx_aue.datatypes import CF32
from rx_aue.formats.recordings.recording import Recording
from rx_aue.formats.recordings.source import FileLayout
from tests.support.recordings import SAMPLES, kraken_block, placed, same

BLOCKS = np.split(SAMPLES, 4)


def test_data_blocks_join_and_the_others_are_gaps(tmp_path, caplog):
    blocks = [
        kraken_block(SAMPLES, 2**32 - 2, kind=3, rate=9),
        kraken_block(BLOCKS[0], 2**32 - 1),
        kraken_block(BLOCKS[1], 0, overdrive=4),
        kraken_block(SAMPLES[:0], 1, kind=1),
        kraken_block(BLOCKS[2], 3),
        kraken_block(BLOCKS[3], 1),
        kraken_block(BLOCKS[0], 2)[:-1],
    ]
    (path := tmp_path / "x.iqf").write_bytes(b"".join(blocks))
    indices, samples, slips = placed(path, antennas=3, datatype=CF32)
    assert (indices, slips) == ([*range(50), *range(100, 150)], [100, 125])
    np.testing.assert_array_equal(samples, SAMPLES)
    assert Recording([path], FileLayout()).source.sample_rate == 2.4e6
    assert all(word in caplog.text for word in ("truncated", "overdriven", "slipped"))


def test_the_content_decides_and_not_the_name(tmp_path):
    (path := tmp_path / "x.bin").write_bytes(b"".join(map(kraken_block, BLOCKS, range(4))))
    assert same(path)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (kraken_block(SAMPLES, 0, kind=3), "only calibration"),
        (kraken_block(SAMPLES, 0) + kraken_block(SAMPLES[:, :2], 1), "changes its channels"),
        (SAMPLES.tobytes(), "sync word"),
    ],
    ids=["no data", "a change", "no header"],
)
def test_refusals_say_why(data, cause, tmp_path):
    (path := tmp_path / "x.iqf").write_bytes(data)
    with pytest.raises(RxAueError, match=cause):
        placed(path)


def write_blocks(folder, numbers):
    """Four sample times in each, under the recorder's names."""
    for name, number in enumerate(numbers):
        samples = SAMPLES[4 * number : 4 * number + 4]
        block = kraken_block(samples, (number - 5) % 2**32, time_ms=1000 + number)
        (folder / f"run_{name}.iqf").write_bytes(block)
    return sorted(folder.iterdir())


@pytest.mark.parametrize("per_antenna", [False, None])
def test_a_file_for_each_block_is_one_recording_in_the_headers_order(per_antenna, tmp_path):
    paths = write_blocks(tmp_path, [*range(11), *range(13, 25)])
    (killed := tmp_path / "run_23.iqf").touch()
    for given in ([*paths, killed], [tmp_path]):
        indices, samples, slips = placed(*given, per_antenna=per_antenna)
        assert (indices, slips) == ([*range(44), *range(52, 100)], [52])
        np.testing.assert_array_equal(samples, SAMPLES[indices])


def test_a_block_twice_is_refused_unless_the_files_are_antennas(tmp_path):
    paths = write_blocks(tmp_path, [7, 7])
    with pytest.raises(RxAueError, match="both block 2"):
        placed(*paths)
    assert placed(*paths, per_antenna=True)[1].shape == (4, 6)
