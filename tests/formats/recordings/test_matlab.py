import struct

import numpy as np
import pytest
import scipy.io

from rx_aue import RxAueError
from rx_aue.datatypes import DATATYPES
from rx_aue.formats.recordings.matlab import list_variables
from tests.support.commands import rx_aue
from tests.support.recordings import FRAMES, SAMPLES, read, same, save_mat73


def save_mat5(path, contents):
    def cells(value):
        if isinstance(value, dict):
            return {key: cells(inner) for key, inner in value.items()}
        if not isinstance(value, list):
            return value
        return np.fromiter(map(cells, value), object)

    scipy.io.savemat(path, cells(contents))


@pytest.fixture(params=[save_mat5, save_mat73])
def save(request, tmp_path):
    return lambda **contents: request.param(tmp_path / "x.mat", contents) or tmp_path / "x.mat"


def test_samples_inside_structs_and_cells(save):
    assert same(save(capture={"fs": 1e6, "data": {"iq": SAMPLES}}), antennas=3)
    assert same(save(rx=SAMPLES, setup={"pilots": SAMPLES[:4]}), antennas=3)
    path = save(runs=[2 * SAMPLES, SAMPLES], fs=1e6)
    assert same(path, antennas=3, variable="runs{2}")
    with pytest.raises(RxAueError, match=r"runs\{2\} \(100×3 complex float32\).*--variable"):
        read(path, antennas=3)
    with pytest.raises(RxAueError, match="fs is real-valued"):
        read(path, variable="fs")


def test_a_vector_for_each_antenna(save):
    a, b, c = (SAMPLES[:, [m]] for m in range(3))
    assert same(save(rx=[a, b, c]), antennas=3)
    assert same(save(rx=[a, b, c]), variable="rx")
    assert same(save(z=a, y=b.T, x={"iq": c}), variable="z,y,x.iq")
    with pytest.raises(RxAueError, match="--variable"):
        read(save(rx=[a, b, c]))


def test_a_struct_array(tmp_path):
    channels = np.array([(SAMPLES[:, m], m) for m in range(3)], [("iq", "O"), ("gain", "O")])
    scipy.io.savemat(tmp_path / "x.mat", {"ch": channels})
    assert same(tmp_path / "x.mat", antennas=3)
    assert same(tmp_path / "x.mat", FRAMES[..., 1:2], variable="ch(2).iq")


def test_complex_integers_are_scaled_and_whole_floats_are_not(tmp_path):
    counts, path = np.rint(SAMPLES * 999), tmp_path / "x.mat"
    layout = {"antennas": 3, "datatype": DATATYPES["ci16_le"]}
    save_mat73(path, {"rx": (counts.real.astype("i2"), counts.imag.astype("i2"))})
    assert same(path, counts.reshape(FRAMES.shape) / 32768, **layout)

    save_mat5(path, {"s": {"rx": counts}})
    assert same(path, counts.reshape(FRAMES.shape), antennas=3)
    # SciPy cannot write complex integers, so change the array's class from single to int16.
    single, int16 = (b"\6\0\0\0\x08\0\0\0" + bytes([code, 8]) for code in (7, 10))
    path.write_bytes(path.read_bytes().replace(single, int16))
    assert same(path, counts.reshape(FRAMES.shape) / 32768, **layout)


def test_every_variable_is_listed_on_request(tmp_path):
    save_mat5(path := tmp_path / "x.mat", {"s": {f"rx{n}": SAMPLES for n in range(30)}, "fs": 1.0})
    with pytest.raises(RxAueError, match="6 more, which --list-variables shows"):
        read(path)
    lines = rx_aue("estimate", path, "--list-variables").stdout.splitlines()
    assert lines == [*(f"s.rx{n} (100×3 complex float32)" for n in range(30)), "fs (1×1 float64)"]


def test_any_array_loads_whole(save):
    codes = np.array([[1, -1, 1], [-1, -1, 1]], np.int8)
    loaded = {each.name: each.load() for each in list_variables(save(codes=codes, rx=SAMPLES))}
    np.testing.assert_equal(loaded, {"codes": codes, "rx": SAMPLES})


@pytest.mark.parametrize("options", [{"format": "4"}, {"do_compression": True}])
def test_other_versions(options, tmp_path):
    scipy.io.savemat(path := tmp_path / "x.mat", {"note": "text", "rx": SAMPLES}, **options)
    assert same(path, antennas=3)


def test_a_damaged_type_code_is_an_error(tmp_path):
    """SciPy's reader dies on it."""
    save_mat5(path := tmp_path / "x.mat", {"rx": SAMPLES})
    floats = struct.pack("<II", 7, SAMPLES.size * 4)
    path.write_bytes(path.read_bytes().replace(floats, b"\x0e" + floats[1:]))
    with pytest.raises(RxAueError, match=r"not a readable \.mat file: an element of type 14"):
        read(path, antennas=3)
