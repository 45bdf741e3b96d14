"""The guide's steps with an array, as typed, against the simulated bench."""

import json
import re

import pytest

from tests.support.manual import Reader, section

pytestmark = pytest.mark.gnuradio

LAYOUT = {"pilot_length": 64, "pilot_spacing": 80, "period": 2000}


def test_an_array_with_timed_bursts_feeds_a_detector_twice_over(bench, tmp_path):
    def switch_on(users, endpoint):
        bench(transmitters=users, samples_to=endpoint, samp_rate=1e5, **LAYOUT)

    for _ in range(2):
        reader = Reader(tmp_path, switch_on)
        reader.follow(section("docs/guide.md", "3. An array and timed bursts"))
        reader.follow(section("docs/guide.md", "4. Feeding a detector"))

        assert "--pilot-length 64 --pilot-spacing 80 --period 2000" in reader.printed["inspect"]
        assert "warning" not in reader.printed["calibrate"]
        trims = map(float, re.findall(r"trim +(\S+) dB", reader.printed["calibrate"]))
        assert list(trims) == pytest.approx([0, 0, 0], abs=0.5)
        assert json.loads(reader.printed["detect"].splitlines()[-1])["active"] == [0, 1, 2]
        by_sequence, by_preamble = reader.monitored
        for stream in by_sequence, by_preamble:
            assert [user["user"] for user in stream["active"]] == [0, 2]
            assert (stream["k"]["fused"], stream["health"]) == (2, [])
            assert stream["lock"]["state"] == "locked"
