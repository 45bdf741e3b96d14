import dataclasses
import json
import logging
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from rx_aue.chain.description import Chain
from rx_aue.cli.base import (
    Params,
    as_arguments,
    current_stop,
    option,
    progress_bar,
    section,
    subcommand,
)
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import detection as detection_flags
from rx_aue.cli.flags import scenario as sim
from rx_aue.detection.detector import Detector
from rx_aue.errors import SettingsError, check_integer, check_number
from rx_aue.estimation.settings import Settings
from rx_aue.services.loopback import Loopback, LoopbackResult
from rx_aue.simulation.cell import Cell
from rx_aue.simulation.experiments import theory_nrmse
from rx_aue.simulation.scenario import Scenario

log = logging.getLogger(__name__)

_PACE = section(
    "Run",
    option("rate", "Frames a second, or 0 for as fast as possible.", float, 0),
    option("batch", "Frames in a message.  [default: from the rate]", int),
)
_CELL = [*sim.CELL, *sim.TRAFFIC]


@subcommand(
    *section(
        "Run",
        option("frames", "How many.  [default: 40000; long pilots 2000; --detect 500]", int),
        option("json", "Print one JSON object in place of the table.", bool),
        option("detect", "Also send preambles, and run the detector behind the receiver.", bool),
    ),
    *_PACE,
    *_CELL,
    *sim.UNTOLD,
    *sim.WAVEFORM,
    *sim.STREAM,
    *sim.FRONT_END,
    *sim.IMPAIRMENTS,
    *chain_flags.ESTIMATOR,
    *detection_flags.THRESHOLD,
    *detection_flags.SIGNATURES,
)
def command(params: Params) -> None:
    """Run a transmitter, the receiver and a consumer as separate processes, and score the counts.

    The defaults are the paper's setting. The receiver is told the true noise variance, and
    --cfo-max (default 0.15), --power-error-db and the pilots' shape are both the truth and what
    it is told. With --period it gets every sample, and finds the pilots itself.

    \b
    rx-aue loopback
    rx-aue loopback --schedule 5:2000,40:2000 --rate 2000
    rx-aue loopback --pilot-length 64 --pilot-spacing 80 --period 400 --drift-ppm 20
    rx-aue loopback --detect
    """
    scenario, chain = sim.both_ends_from(params)
    frames = sim.frames_from(params, scenario, 40_000)
    with (
        _loopback(params, scenario, chain) as loopback,
        progress_bar("Starting", frames) as advance,
    ):
        shown = 0

        def show(result: LoopbackResult) -> None:
            nonlocal shown
            if result.latest:
                label = "{:3} active, counted {:3}".format(*result.latest)
                advance(result.finished - shown, label)
                shown = result.finished

        result = loopback.run(frames, current_stop(), show)
    if result.finished < frames:
        log.info("stopped after %d of %d frames", result.finished, frames)
    summary = _summarise(result, scenario, chain.settings)
    if params["json"]:
        print(json.dumps(summary))
    elif result.frames:
        _print_table(summary, scenario)


def _loopback(params: Params, scenario: Scenario, chain: Chain) -> Loopback:
    """Check here whatever a child would refuse, so that a mistake gets one short message."""
    check_number("rate", params["rate"], 0)
    if 0 < params["rate"] < 0.1:
        raise SettingsError("`rate` must be 0, or at least 0.1 frames a second")
    if params["batch"] is not None:
        check_integer("batch", params["batch"], 1, 2**16)
    settings, framing, streams = chain.settings, chain.framing, scenario.period is not None
    truth = {**params, **dataclasses.asdict(scenario), "schedule": params["schedule"]}
    told = {**params, "cfo_max": settings.cfo_max, "noise_var": settings.noise_var}
    simulated = [*_PACE, *_CELL, *sim.CFO, *sim.WAVEFORM, *sim.STREAM, *sim.IMPAIRMENTS]
    transmit, detect = as_arguments(simulated, truth), None
    receive = as_arguments([*chain_flags.ESTIMATOR, *chain_flags.POWER_ERROR], told)
    if streams:
        found = {**dataclasses.asdict(framing), "silence": params["silence"]}
        receive += as_arguments(chain_flags.FRAMING, found)
        receive += ["--input-format=gnuradio", "--tags"]
        receive += [f"--antennas={scenario.antennas}", f"--vlen={scenario.antennas}"]
    if params["detect"]:
        signatures = detection_flags.signatures_from(params, scenario.total_users)
        Detector(signatures, settings, threshold=params["threshold"])
        transmit += as_arguments(detection_flags.SIGNATURES, params)
        receive += [f"--preamble-length={len(signatures)}"] if streams else []
        shared = [*chain_flags.ESTIMATOR, *detection_flags.SIGNATURES, *detection_flags.THRESHOLD]
        detect = as_arguments(shared, told)
        detect.append(f"--population={scenario.total_users}")
    cell = Cell(scenario, params["seed"], params["array_seed"])
    return Loopback(transmit, receive, detect, cell, streams=streams)


def _summarise(result: LoopbackResult, scenario: Scenario, settings: Settings) -> dict[str, Any]:
    counts, theory = result.counts, theory_nrmse(scenario, settings)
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
    if detections := result.detections:
        names = ("frames", "decisions", "misses", "false_alarms", "error_rate")
        summary["detection"] = {name: getattr(detections, name) for name in names}
    return summary


def _print_table(summary: dict[str, Any], scenario: Scenario) -> None:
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
    console = Console(highlight=False, markup=False)
    console.print(
        f"K = {summary['mean_k_true']:.4g} of N = {scenario.total_users}, {sim.describe(scenario)}"
    )
    console.print(table)
    console.print("* this project's scheme; the other four are the paper's", style="dim")
    console.print(
        f"{summary['frames']:,} frames at {summary['frames_per_second']:,} a second, "
        f"{summary['lost']:,} lost."
    )
    if summary["coverage"] is not None:
        console.print(f"The 95% interval held K in {summary['coverage']:.1%} of them.")
    for code, share in summary["health"].items():
        console.print(f"{share:.1%} of them had the health code {code}.")
    if found := summary.get("detection"):
        console.print(
            f"Detection: {found['misses']:,} misses and {found['false_alarms']:,} false alarms "
            f"in {found['decisions']:,} decisions ({found['error_rate']:.3%} wrong)."
        )
