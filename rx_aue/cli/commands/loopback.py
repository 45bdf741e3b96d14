import dataclasses
import json
import logging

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
from rx_aue.cli.views.loopback import print_summary, summarise
from rx_aue.detection.detector import Detector
from rx_aue.errors import SettingsError, check_integer, check_number
from rx_aue.services.loopback import Loopback, LoopbackResult
from rx_aue.simulation.cell import Cell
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
        option(
            "frames",
            "Frames to score.  [default: 40000; long pilots 2000; --detect or --identify 500]",
            int,
        ),
        option("json", "Print one JSON object in place of the table.", bool),
        option("detect", "Also send preambles, and run the detector behind the receiver.", bool),
    ),
    *_PACE,
    *sim.IDENTIFY,
    *_CELL,
    *sim.UNTOLD,
    *sim.WAVEFORM,
    *sim.RADIOS,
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

    With --identify, a few cheap radios of unequal power switch on and off. The receiver is told
    no noise variance or user power, and must find who is on.

    \b
    rx-aue loopback --identify
    rx-aue loopback
    rx-aue loopback --schedule 5:2000,40:2000 --rate 2000
    rx-aue loopback --pilot-length 64 --pilot-spacing 80 --period 400 --drift-ppm 20
    rx-aue loopback --detect
    """
    params = sim.completed(params)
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
    summary = summarise(result, scenario, chain.settings, params["sample_rate"])
    if params["json"]:
        print(json.dumps(summary))
    elif result.frames:
        print_summary(summary, scenario, params["sample_rate"])


def _loopback(params: Params, scenario: Scenario, chain: Chain) -> Loopback:
    """Check here whatever a child would refuse, so that a mistake gets one short message."""
    check_number("rate", params["rate"], 0)
    if 0 < params["rate"] < 0.1:
        raise SettingsError("`rate` must be 0, or at least 0.1 frames a second")
    if params["batch"] is not None:
        check_integer("batch", params["batch"], 1, 2**16)
    settings, framing = chain.settings, chain.framing
    truth = {**params, **vars(scenario), **{key: params[key] for key in ("schedule", "sequences")}}
    told = {**params, "cfo_max": (chain.identify or settings).cfo_max}
    told |= {"noise_var": settings.noise_var, "population": scenario.total_users}
    simulated = [*_PACE, *_CELL, *sim.CFO, *sim.WAVEFORM, *sim.STREAM, *sim.IMPAIRMENTS]
    simulated += [detection_flags.SEQUENCES, *sim.RADIOS]
    transmit, detect = as_arguments(simulated, truth), None
    receive = as_arguments([*chain_flags.ESTIMATOR, *chain_flags.POWER_ERROR], told)
    if chain.identify:
        receive += as_arguments(detection_flags.IDENTIFY, told)
    if scenario.period or scenario.free_running:
        found = {**dataclasses.asdict(framing), "silence": params["silence"]}
        receive += as_arguments(chain_flags.FRAMING, found)
        receive += ["--input-format=gnuradio", "--tags"]
        receive += [f"--antennas={scenario.antennas}", f"--vlen={scenario.antennas}"]
    elif chain.identify:  # ready-made frames do not tell their spacing
        receive.append(f"--pilot-spacing={scenario.spacing}")
    if params["detect"]:
        signatures = detection_flags.signatures_from(params, scenario.total_users)
        Detector(signatures, settings, threshold=params["threshold"])
        transmit += as_arguments(detection_flags.SIGNATURES, params)
        receive += [f"--preamble-length={len(signatures)}"] if scenario.period else []
        shared = [*chain_flags.ESTIMATOR, *detection_flags.SIGNATURES, *detection_flags.THRESHOLD]
        detect = as_arguments(shared, told)
        detect.append(f"--population={scenario.total_users}")
    cell = Cell(scenario, params["seed"], params["array_seed"])
    return Loopback(transmit, receive, detect, cell, chain, bursts=scenario.period is not None)
