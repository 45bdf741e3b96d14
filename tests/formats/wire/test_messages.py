import msgpack
import numpy as np
import pytest
import sigmf

from rx_aue import Estimator, InputError, Settings
from rx_aue.datatypes import DATATYPES, find_datatype
from rx_aue.formats.wire.estimates import EstimateEncoder, decode_estimates
from rx_aue.formats.wire.frames import NativeDecoder
from tests.support import paper
from tests.support.wire import frame_message

FRAMES = paper.random_frames(6, 3)


def decode(*messages, **options):
    errors = []
    return NativeDecoder(**options).decode(messages, errors.append), [str(e) for e in errors]


@pytest.mark.parametrize("name", DATATYPES)
def test_every_datatype_reads_as_the_sigmf_package_reads_it(name, tmp_path):
    datatype, path = DATATYPES[name], tmp_path / "x.sigmf-data"
    samples = FRAMES.ravel() / 8
    path.write_bytes(data := datatype.encode(samples))
    theirs = sigmf.SigMFFile(data_file=path, global_info={"core:datatype": name}).read_samples()
    np.testing.assert_allclose(datatype.decode(data), theirs, atol=2e-7)
    assert datatype.encode(datatype.decode(data)) == data


def test_the_integer_scale():
    assert find_datatype("ci16_le").decode(b"\x00\x80\x00\x40").tolist() == [-1 + 0.5j]
    assert find_datatype("cu8").decode(b"\x00\xc0").tolist() == [-1 + 0.5j]
    assert find_datatype("cu32_be").decode(b"\x80\0\0\x01\x80\0\0\0").tolist() == [2.0**-31]


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ({"v": 2}, "v must be 1"),
        ({"v": True}, "v must be 1"),
        ({"seq": -1}, "seq"),
        ({"seq": 1.0}, "seq"),
        ({"seq": 2**64 - 2}, "seq"),
        ({"antennas": 0}, "antennas"),
        ({"antennas": 4}, "whole frames"),
        ({"antennas": 10**6}, "limit of 8,192"),
        ({"dtype": "rf32_le"}, "real-valued"),
        ({"dtype": ["ci8"]}, "not a complex SigMF datatype"),
        ({"noise_var": -1}, "noise_var"),
        ({"noise_var": float("nan")}, "noise_var"),
        ({"time_ns": "now"}, "time_ns"),
        ({"k_true": [1]}, "k_true"),
        ({"k_true": ["1"] * 6}, "k_true"),
        ({"preamble_length": 4}, "preambles"),
        ({"padding": bytes(2**20)}, "limit of 1,048,576"),
        ({"stream": "x" * 256}, "limit of 255"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_header_is_rejected_with_its_cause(header, cause):
    batches, (error,) = decode(frame_message(FRAMES, **header))
    assert not batches
    assert cause in error


def test_bad_parts_are_rejected_and_spare_their_neighbours():
    name, header, samples = frame_message(FRAMES[3:], 3)
    bad = [
        [name],
        [name, header, b""],
        [name, b"\xc1", samples],
        [b"\xff", header, samples],
        [name, b"\x01", samples],
    ]
    (batch,), errors = decode(frame_message(FRAMES[:3]), *bad, [name, header, samples])
    assert len(errors) == len(bad)
    np.testing.assert_array_equal(batch.frames[:, :, 0], FRAMES)


def test_waiting_messages_are_joined_only_where_nothing_would_be_lost():
    one = FRAMES[:1]
    batches, errors = decode(
        frame_message(one, 0, "a", future={1: 2}),
        frame_message(one, 0, "b"),
        frame_message(one, 1, "a", noise_var=None),
        frame_message(one, 2, "a", time_ns=5),
        frame_message(one, 3, "a"),
        frame_message(one, 4, "a", noise_var=1),
        frame_message(one, 9, "a", noise_var=1),
    )
    assert not errors
    assert [(b.stream, b.seq, len(b.frames), b.time_ns) for b in batches] == [
        ("a", 0, 2, None),
        ("b", 0, 1, None),
        ("a", 2, 2, 5),
        ("a", 4, 1, None),
        ("a", 9, 1, None),
    ]


@pytest.mark.parametrize("count", [1, 5, 25, 300])
@pytest.mark.parametrize("scale", [1, 3, 1e3, 1e25])
@pytest.mark.parametrize("invalid", [False, True])
def test_estimates_are_plain_lists_at_every_size(count, scale, invalid):
    frames = paper.random_frames(count, 4) * np.float32(scale)
    frames[-1] *= not invalid
    estimates = Estimator(Settings(noise_var=0.1, cfo_max=0.15, clip_level=9)).update(frames, seq=7)
    message = EstimateEncoder().encode(estimates)
    body = msgpack.unpackb(message[1])
    assert {name: body["k"][name] for name in paper.SCHEMES} == paper.as_lists(estimates)
    assert (body["k_high"][-1] is None) == invalid
    back = decode_estimates(message)
    for name in ("seq", "best", "k_low", "k_high", "clipped", "valid", "noise_var"):
        np.testing.assert_array_equal(getattr(back, name), getattr(estimates, name))
    if scale < 1e25:
        np.testing.assert_array_equal(back.cov, estimates.cov.astype(np.float32))
        np.testing.assert_array_equal(back.k_std, estimates.k_std.astype(np.float32))


@pytest.mark.parametrize("key", ["count", "cov", "k", "k_high", "k_std", "seq", "clipped"])
def test_damaged_estimates_are_refused(key):
    topic, body = EstimateEncoder().encode(Estimator(Settings(noise_var=1)).update(FRAMES))
    with pytest.raises(InputError, match=key):
        decode_estimates([topic, msgpack.packb(msgpack.unpackb(body) | {key: "?"})])
