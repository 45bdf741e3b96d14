import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rx_aue import InputError
from rx_aue.formats.gnuradio import pmt

VALUES = st.recursive(
    st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.builds(pmt.Pair, inner, inner) | st.dictionaries(st.text(), inner, min_size=1),
    max_leaves=12,
)


@given(VALUES)
def test_round_trip(value):
    reader = pmt.Reader(data := pmt.serialize(value))
    assert reader.read() == value
    assert reader.position == len(data)


@settings(max_examples=500)
@given(VALUES, st.integers(0, 200), st.lists(st.integers(0, 14) | st.just(255), max_size=9))
def test_damage_gives_a_value_or_a_clean_error(value, at, junk):
    data = bytearray(pmt.serialize(value))
    at %= len(data)
    data[at : at + len(junk)] = junk
    reader = pmt.Reader(data)
    with contextlib.suppress(InputError):
        reader.read()
        assert reader.position <= len(data)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\x0c\0\0\0\x01" * 10_000, "32 levels"),
        (b"\x08\xff\xff\xff\xff" + b"\x06" * 300_000, "262,144 values"),
        (b"\x07\x06" * 300_000, "262,144 values"),
        (b"\x0a\x0b\xff\xff\xff\xff\x00", "past the end"),
        (b"\x63", "unknown PMT type"),
    ],
    ids=range(5),
)
def test_sizes_and_depth_are_bounded(data, cause):
    with pytest.raises(InputError, match=cause):
        pmt.Reader(data).read()


def test_a_long_dict_is_not_deep():
    value = {str(key): key for key in range(500)}
    assert pmt.Reader(pmt.serialize(value)).read() == value
    assert pmt.Reader(pmt.serialize(np.arange(3, dtype=np.float32))).read().tolist() == [0, 1, 2]
