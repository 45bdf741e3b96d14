"""Monte Carlo checks of every scheme's error, and of the interval."""

import numpy as np
import pytest

from rx_aue import Estimator, Scenario, Settings, Simulator
from rx_aue.estimation.schemes import SCHEMES
from rx_aue.simulation.experiments import AccuracyTask, theory_nrmse, true_settings

TOLD_THE_PAPERS = Settings(noise_var=0.1, cfo_max=0.15)


def score(settings=None, frames=30_000, **changes):
    scenario = Scenario(**changes)
    return AccuracyTask(scenario, settings or true_settings(scenario), frames, seed=0)()


# NRMSE from an independent simulation: theory, then each of SCHEMES.
@pytest.mark.parametrize(
    ("changes", "reference"),
    [
        ({}, (0.1656, 0.1655, 0.1952, 0.2183, 0.1794, 0.1440)),
        ({"cfo_max": 0}, (0.1771, 0.1771, 0.1771, 0.1770, 0.1771, 0.1771)),
        ({"cfo_max": 0.05}, (0.1758, 0.1751, 0.1780, 0.1759, 0.1754, 0.1514)),
        ({"cfo_max": 0.25}, (0.1498, 0.1504, 0.2559, 0.3977, 0.2351, 0.1389)),
        ({"cfo_model": "gaussian"}, (0.1731, 0.1737, 0.1828, 0.1805, 0.1753, 0.1575)),
        ({"antennas": 8}, (0.3312, 0.3317, 0.3875, 0.3602, 0.3377, 0.2702)),
        ({"antennas": 128}, (0.0828, 0.0838, 0.1020, 0.1655, 0.1096, 0.0789)),
        ({"users": 5}, (0.1691, 0.1787, 0.2186, 0.2311, 0.1917, 0.1739)),
        ({"users": 100}, (0.1650, 0.1651, 0.1927, 0.2173, 0.1789, 0.1323)),
        ({"snr_db": 0}, (0.1690, 0.1703, 0.2007, 0.2227, 0.1840, 0.1529)),
    ],
    ids=str,
)
def test_reference_figures(changes, reference):
    result = score(**changes)
    theory = theory_nrmse(Scenario(**changes))
    assert theory["eig_sum"] == pytest.approx(reference[0], abs=1e-4)
    assert [result.nrmse[name] for name in SCHEMES] == pytest.approx(reference[1:], rel=0.03)
    assert 0.93 <= result.coverage <= 0.98
    if changes.get("users") != 5:  # where rounding, which theory leaves out, is small
        assert result.nrmse["fused"] == pytest.approx(theory["fused"], rel=0.04)


@pytest.mark.parametrize(
    ("truth", "limit"),
    [
        ({}, 0.885),
        ({"cfo_max": 0.05}, 0.90),
        ({"cfo_max": 0.2, "common_cfo": 0.07}, 0.92),
        ({"cfo_max": 0}, 1.02),
        ({"users": 3}, 1.02),
        ({"users": 3, "cfo_max": 0}, 1.02),
        ({"activity": 0.25}, 0.90),
        ({"schedule": ((3, 1), (40, 1), (0, 1), (15, 1))}, 0.90),
    ],
    ids=str,
)
def test_fused_learns_whatever_it_is_told(truth, limit):
    result = score(TOLD_THE_PAPERS, **truth)
    assert result.nrmse["fused"] <= limit * result.nrmse["eig_sum"]
    assert result.coverage >= 0.93


@pytest.mark.parametrize("averaging", [{"window": 10}, {"forget": 0.8}], ids=str)
def test_fused_and_its_interval_hold_under_averaging(averaging):
    result = score(Settings(noise_var=0.1, **averaging))
    assert result.nrmse["fused"] < 0.92 * result.nrmse["eig_sum"]
    assert 0.93 <= result.coverage <= 0.98


@pytest.mark.parametrize("users", [0, 1, 2, 10])
def test_the_interval_covers_small_counts(users):
    assert score(users=users).coverage >= 0.93


def test_the_interval_learns_correlation_without_a_calibration():
    assert 0.93 <= score(frames=10_000, correlation=0.8).coverage <= 0.98


def test_the_standard_deviation_is_honest():
    result = Estimator(TOLD_THE_PAPERS).update(Simulator().draw(20_000).frames)
    assert np.std(result.k_soft) == pytest.approx(np.mean(result.k_std), rel=0.03)


def test_fused_is_eig_sum_at_first_and_when_idle():
    estimator = Estimator(TOLD_THE_PAPERS)
    start = estimator.update(Simulator().draw(64).frames)
    np.testing.assert_array_equal(start.k["fused"], start.k["eig_sum"])
    estimator.update(Simulator().draw(3000).frames)
    idle = estimator.update(Simulator(Scenario(users=0)).draw(15_000).frames)
    assert not idle.k["fused"].any()
    np.testing.assert_allclose(idle.k_soft[-100:], idle.cov[-100:, :2].mean(axis=1) - 0.1)
    assert estimator.learned is None


@pytest.mark.parametrize(
    "after", [{"cfo_max": 0.25}, {"cfo_max": 0.02}, {"common_cfo": 0.1}], ids=str
)
def test_fused_recovers_within_two_blocks_when_the_offsets_change(after):
    estimator = Estimator(TOLD_THE_PAPERS)
    estimator.update(Simulator().draw(5000).frames)
    result = estimator.update(Simulator(Scenario(**after), 1).draw(2512).frames)
    errors = {name: np.mean((k[512:] - 25) ** 2) for name, k in result.k.items()}
    assert errors["fused"] < 1.02 * errors["eig_sum"]


@pytest.mark.parametrize(("cfo_max", "contradicts"), [(0.15, False), (0.05, True), (0.2, True)])
def test_what_was_learned_is_reported(cfo_max, contradicts):
    estimator = Estimator(TOLD_THE_PAPERS)
    estimator.update(Simulator(Scenario(cfo_max=cfo_max, common_cfo=0.07)).draw(3000).frames)
    learned = estimator.learned
    assert learned.cfo_max == pytest.approx(cfo_max, abs=0.005)
    assert learned.common_cfo == pytest.approx(0.07, abs=0.003)
    assert learned.contradicts_cfo_max == contradicts
