"""Calibration files, as editors and accidents leave them."""

import dataclasses
import json

import numpy as np
import pytest

from rx_aue import InputError, Scenario, load_calibration, save_calibration
from rx_aue.simulation.experiments import simulate_calibration
from tests.support.commands import ROOT

DATA = ROOT / "tests/data"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_calibration_comes_back_whole(encoding, tmp_path):
    path = tmp_path / "array.json"
    saved = simulate_calibration(
        Scenario(antennas=3, users=4, dc_offset=1, adc_clip=4), 0, whiten=True
    )
    save_calibration(saved, path)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    np.testing.assert_equal(dataclasses.asdict(load_calibration(path)), dataclasses.asdict(saved))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 3}, "version 3; it needs a later"),
        ({"version": "one"}, "must be 1 or 2"),
        ({"version": 2}, "lacks the key 'pilot_length'"),
        ({"format": None}, "not a calibration"),
        ({"user_power": -1}, "user_power"),
        ({"noise_var": "0.1"}, "noise_var"),
        ({"antennas": []}, "no live antenna"),
        ({"antennas": [{}]}, "lacks the key"),
        ({"whitening": [[[1, 0]]]}, "whitening"),
    ],
)
def test_a_damaged_calibration_is_refused(change, cause, tmp_path):
    document = json.loads((DATA / "calibration-v1.json").read_text())
    (path := tmp_path / "array.json").write_text(json.dumps(document | change))
    with pytest.raises(InputError, match=cause):
        load_calibration(path)
