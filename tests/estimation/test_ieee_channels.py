import sys

from tests.support.commands import ROOT, read_csv, run


def test_long_pilots_over_channels_from_a_simulator_that_is_not_ours():
    tool = ROOT / "tools/ieee_channels.py"
    rows = read_csv(run(sys.executable, tool, "--models=D", "--pool=60", "--frames=600").stdout)
    assert [row["calibration"] for row in rows] == ["none", "gains"]
    for row in rows:
        # Only cross terms are left: 1/√(40·M) is 0.056, before correlation and rounding.
        assert float(row["fused"]) < 0.08
        assert abs(float(row["fused_bias"])) < 0.2
        assert float(row["coverage"]) >= 0.92
