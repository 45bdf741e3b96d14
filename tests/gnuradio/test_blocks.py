import json
from pathlib import Path

import numpy as np
import pytest

from rx_aue import Estimator, Scenario, Settings, Simulator
from tests.support.air import bursts, count
from tests.support.commands import run
from tests.support.dongle import ON, three_radios

pytestmark = pytest.mark.gnuradio

BURSTS = bursts(np.repeat([3, 0, 7], 200), ppm=40, data=100).samples
LATE = bursts(np.repeat([0, 3], [108, 3])).samples


@pytest.fixture(scope="module")
def counts(home):
    files = [home / f"{name}.npy" for name in ("bursts", "late", "radios")]
    for path, samples in zip(files, (BURSTS, LATE, three_radios(60)[:, 0]), strict=True):
        np.save(path, samples)
    program = Path(__file__).parent / "programs/block_cases.py"
    return json.loads(run(home / "venv/bin/python", program, *files).stdout.splitlines()[-1])


def test_a_flowgraph_generated_from_the_released_blocks_still_runs(counts):
    frames = Simulator(Scenario(antennas=2, schedule=((5, 250), (25, 250)))).draw(600).frames
    expected = Estimator(Settings(noise_var=0.1, cfo_max=0.15, window=8)).update(frames)
    assert counts["released"] == expected.best.tolist()


def test_the_block_finds_and_counts_the_pilots_as_a_file_does(counts):
    told = {"pilot_length": 64, "pilot_spacing": 80, "period": 600, "silence": "-200:-40"}
    assert counts["auto"] == count(BURSTS, offset="auto", cfo_max=0, **told).k.tolist()


def test_tags_whose_values_are_u64_vectors(counts):
    assert counts["odd tags"] == [4] * 100


def test_frames_that_are_still_held_when_the_input_ends_come_out(counts):
    told = {"pilot_length": 64, "pilot_spacing": 80, "period": 600, "silence": "-200:-40"}
    assert counts["late"] == count(LATE, offset="auto", cfo_max=0, **told).k.tolist()
    assert len(counts["late"]) == 111
    assert all(counts["late"][108:])


def test_the_block_identifies_every_frame_or_as_many_as_it_has_time_for(counts):
    assert counts["every frame, found"] == [[seq, ON] for seq in range(60)]
    assert {tuple(users) for _, users in counts["as time allows, found"]} == {tuple(ON)}
    assert len(counts["every frame"]) == len(counts["as time allows"]) == 60


def test_a_flowgraph_can_run_again(counts):
    assert counts["twice"] == [4] * 100
