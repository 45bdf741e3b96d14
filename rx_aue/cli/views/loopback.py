"""What `loopback` prints: a summary as a map, and that as a table."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from rx_aue.cli.flags.scenario import describe
from rx_aue.estimation.settings import Settings
from rx_aue.faults import UNEQUAL
from rx_aue.services.loopback import LoopbackResult
from rx_aue.simulation.experiments import theory_nrmse
from rx_aue.simulation.identification import IdentificationScore, Measured
from rx_aue.simulation.scenario import Scenario

_MOST_ROWS = 32


def summarise(
    result: LoopbackResult, scenario: Scenario, settings: Settings, sample_rate: float
) -> dict[str, Any]:
    counts = result.counts
    theory = {} if result.identified else theory_nrmse(scenario, settings)  # for known units
    summary = {
        "frames": result.frames,
        "lost": result.lost,
        "frames_per_second": round(result.finished / result.seconds) if result.seconds else 0,
        "mean_k_true": counts.mean_users,
        "mean": {name: counts.mean_users + bias for name, bias in counts.bias.items()},
        "bias": counts.bias,
        "nrmse": counts.nrmse,
        "theory": theory.get("eig_sum"),
        "coverage": counts.coverage,
        "health": counts.health,
    }
    if score := result.identified:
        valid = max(counts.frames, 1)
        summary["by_power"] = {"exact": counts.exact / valid, "mean": counts.total_counted / valid}
        summary["identification"] = {
            "frames": score.decisions.frames,
            "units_given": settings.corrected_noise_var() is not None
            or bool(settings.known_user_power),
            **score.summary(),
            "users": _users(score, sample_rate / scenario.spacing),
        }
    elif result.detections:
        summary["detection"] = {"frames": result.detections.frames, **result.detections.summary()}
    return summary


def _users(score: IdentificationScore, hertz: float) -> list[dict[str, Any]]:
    """Powers and CFOs are means over the frames in which the user was found."""
    rows = []
    for user in sorted(score.frames_on + score.frames_false):
        power, cfo = (each.get(user, Measured()) for each in (score.power_db, score.cfo))
        row: dict[str, Any] = {"user": user, "on": score.frames_on[user], "found": power.count}
        row["false_alarms"] = score.frames_false[user]
        row["true_power_db"], row["power_db"] = power.means
        row["true_cfo"], row["cfo"] = cfo.means
        row["true_cfo_hz"], row["cfo_hz"] = (each and each * hertz for each in cfo.means)
        rows.append(row)
    return rows


def print_summary(summary: dict[str, Any], scenario: Scenario, sample_rate: float) -> None:
    console = Console(highlight=False, markup=False)
    if "identification" in summary:
        _print_identification(console, summary, scenario, sample_rate)
    else:
        _print_counts(console, summary, scenario)


def _print_identification(
    console: Console, summary: dict[str, Any], scenario: Scenario, sample_rate: float
) -> None:
    found, hertz = summary["identification"], sample_rate / scenario.spacing
    kind = "free-running radios" if scenario.free_running else "users in bursts"
    antennas = "one antenna" if scenario.antennas == 1 else f"{scenario.antennas} antennas"
    console.print(
        f"{scenario.total_users} {kind} on {antennas}: P = {scenario.pilot_length}, "
        f"{sample_rate / 1e6:g} MS/s, noise at {-scenario.snr_db:g} dB"
    )
    if not found["units_given"]:
        console.print("The receiver was given no calibration, noise variance or user power.")
    # Where each frame has new channels and offsets, a user's means say nothing.
    if scenario.keeps_channels and 0 < len(found["users"]) <= _MOST_ROWS:
        console.print(_user_table(found["users"]))
    console.print(
        f"By sequence:    exactly the right users in {found['exact_set']:.1%} of "
        f"{found['frames']:,} frames.",
        style="bold",
    )
    console.print(
        f"By power alone: the right number in {summary['by_power']['exact']:.1%}; on average "
        f"{summary['by_power']['mean']:.1f} where {summary['mean_k_true']:.1f} were on.\n"
    )
    console.print(_decisions(found))
    if found["power_error_db"] is not None:
        console.print(
            f"In single frames, powers were out by {found['power_error_db']:.2f} dB and CFOs by "
            f"{found['cfo_error'] * hertz:,.0f} Hz, RMS."
        )
    _print_run(console, summary)


def _user_table(users: list[dict[str, Any]]) -> Table:
    def signed(value: float | None, unit: float = 1) -> str:
        return "" if value is None else f"{value / unit:+.2f}"

    table = Table(box=box.SIMPLE_HEAD)
    pairs = [f"{kind}\n{of}" for of in ("power, dB", "CFO, kHz") for kind in ("true", "measured")]
    for heading in ("user", "frames\non", "frames\nfound", *pairs):
        table.add_column(heading, justify="right")
    for user in users:
        table.add_row(
            *(f"{user[key]:,}" for key in ("user", "on", "found")),
            *(signed(user[key]) for key in ("true_power_db", "power_db")),
            *(signed(user[key], 1000) for key in ("true_cfo_hz", "cfo_hz")),
        )
    return table


def _print_counts(console: Console, summary: dict[str, Any], scenario: Scenario) -> None:
    def fraction(value: float | None) -> str:
        return "" if value is None else f"{value:.4f}"

    table = Table("scheme", box=box.SIMPLE_HEAD)
    for heading in ("mean K", "bias", "NRMSE", "theory"):
        table.add_column(heading, justify="right")
    for name, nrmse in summary["nrmse"].items():
        table.add_row(
            f"{name} *" if name == "fused" else name,
            f"{summary['mean'][name]:.2f}",
            f"{summary['bias'][name]:+.2f}",
            fraction(nrmse),
            fraction(summary["theory"] if name == "eig_sum" else None),
        )
    console.print(
        f"K = {summary['mean_k_true']:.4g} of N = {scenario.total_users}, {describe(scenario)}"
    )
    console.print(table)
    console.print("* this project's scheme; the other four are the paper's", style="dim")
    _print_run(console, summary)
    if found := summary.get("detection"):
        console.print(f"Detection: {_decisions(found)}")


def _print_run(console: Console, summary: dict[str, Any]) -> None:
    console.print(
        f"{summary['frames']:,} frames at {summary['frames_per_second']:,} a second, "
        f"{summary['lost']:,} lost."
    )
    if summary["coverage"] is not None and "identification" not in summary:
        console.print(f"The 95% interval held K in {summary['coverage']:.1%} of them.")
    for code, share in summary["health"].items():
        meaning = ": power alone miscounts" if code == UNEQUAL else ""
        console.print(f"{share:.1%} of them had the health code {code}{meaning}.")


def _decisions(found: dict[str, Any]) -> str:
    return (
        f"{found['misses']:,} misses and {found['false_alarms']:,} false alarms "
        f"in {found['decisions']:,} decisions ({found['error_rate']:.3%} wrong)."
    )
