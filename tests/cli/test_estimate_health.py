"""How `estimate` shows health codes, and how it names its tables."""

import json

import numpy as np

from rx_aue import Estimator, Settings
from rx_aue.formats.gnuradio import pmt
from rx_aue.formats.gnuradio.pdu import encode_pdu
from tests.support import paper
from tests.support.commands import read_csv, rx_aue

SOUND = paper.random_frames(600, 8)
FAULTY = SOUND * (np.arange(8) != 3).astype(np.float32)


def test_a_code_is_a_warning_and_only_strict_fails_on_it(tmp_path):
    np.save(path := tmp_path / "faulty.npy", FAULTY)
    done = rx_aue("estimate", path, "--noise-var=0.1")
    assert read_csv(done.stdout)[-1]["health"] == "antenna"
    assert done.stderr.count("warning: antenna: antenna 3 is dead") == 1
    rx_aue("estimate", path, "--strict", "--output", table := tmp_path / "k.jsonl", status=1)
    assert json.loads(table.read_text().splitlines()[599])["health"] == "antenna"


def test_many_sound_files_pass_strict_and_say_once_what_is_missing(tmp_path):
    paths = [tmp_path / f"{name}.npy" for name in "ab"]
    for path in paths:
        np.save(path, SOUND)
    done = rx_aue("estimate", *paths, "--strict", "--jobs=1", "--output-dir", tmp_path / "tables")
    assert done.stderr.count("no eig_diff") == 1


def test_a_pdu_carries_the_codes_and_the_antennas():
    estimator = Estimator(Settings(noise_var=0.1))
    before, after = (
        pmt.Reader(encode_pdu(estimator.update(f))).read().car for f in (FAULTY[:9], FAULTY)
    )
    assert "health" not in before
    assert (after["health"], after["antennas_left_out"].tolist()) == ("antenna", [3])
