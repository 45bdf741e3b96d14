import csv
import itertools
import sys
from collections.abc import Sequence
from typing import Any, TextIO

import click

from rx_aue.cli.base import FILE, Params, option, progress_bar, section, subcommand
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import detection as detection_flags
from rx_aue.cli.flags import scenario as sim
from rx_aue.cli.flags.workers import WORKERS
from rx_aue.errors import SettingsError, check_integer
from rx_aue.simulation.experiments import HINT_KINDS, AccuracyTask, DetectionTask, ready_made
from rx_aue.studies.front_end import FrontEnd
from rx_aue.studies.identification import IdentificationTask
from rx_aue.studies.plots.canvas import check_plot_path
from rx_aue.studies.plots.sweep import plot_sweep
from rx_aue.studies.sweeps import Row, Trial, run_trials
from rx_aue.studies.workers import Workers

_VARIABLE = [
    *sim.CELL,
    *sim.TRAFFIC,
    *sim.UNTOLD,
    *sim.WAVEFORM,
    *sim.RADIOS,
    *sim.STREAM,
    *sim.FRONT_END,
    *sim.IMPAIRMENTS,
    *chain_flags.ESTIMATOR,
    *section(
        "Estimator",
        option(
            "calibrate", "Calibrate the simulated array first.", ("none", "gains", "whiten"), "none"
        ),
    ),
    *detection_flags.THRESHOLD,
    *detection_flags.SIGNATURES[:2],
    *section(
        "Detection",
        option(
            "hint",
            "ignore_cfo hides the offsets. The rest are alike: K is not used.",
            HINT_KINDS,
            "estimate",
        ),
        option("guess", "Accepted, and has no effect.", int, 10),
    ),
]


@subcommand(
    *section(
        "Sweep",
        option("vary", "A flag and its values. Repeatable.", multiple=True, metavar="FLAG=A,B,..."),
        option(
            "frames",
            "Scored at each point.  [default: 20000; long pilots 2000; --detect or --identify 500]",
            int,
        ),
        option("detect", "Score the detector, not the counts.", bool),
        option("plot", "Draw against the first --vary, with panels for a second.", FILE),
    ),
    *sim.IDENTIFY,
    *_VARIABLE,
    *WORKERS,
)
def command(params: Params) -> None:
    """Simulate every combination of the varied flags, and print CSV: each scheme's NRMSE.

    The other flags default as in loopback. A seed gives the same table on any workers.
    With --identify, exact_set is the share of frames that name exactly the right users, and exact
    is the share in which counting by power gives the right number.

    \b
    rx-aue sweep --vary antennas=8,16,32,64 --vary users=5,50 --plot sweep.png
    rx-aue sweep --pilot-length 64 --pilot-spacing 80 --period 400 --vary offset=known,auto
    rx-aue sweep --detect --vary users=10,25,35 --frames 200
    rx-aue sweep --identify --vary snr-db=-5,0,5,10 --vary antennas=1,4 --plot who.png
    """
    axes = dict(_axis(text) for text in params["vary"])
    if params["plot"]:
        check_plot_path(params["plot"])
        if len(axes) not in (1, 2):
            raise SettingsError("`plot` needs one or two `vary`")
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    rows = run_sweep(
        [(p, _trial(sim.completed({**params, **p}, varied=p))) for p in points], params, echo=True
    )
    if params["plot"]:
        x, *panel = axes
        plot_sweep(rows, x, panel[0] if panel else None, params["plot"])


def run_sweep(points: Sequence[tuple[Row, Trial]], params: Params, *, echo: bool) -> list[Row]:
    """Run labelled trials with a progress bar. `echo` prints each row as soon as it is known."""
    trials, rows = [trial for _, trial in points], []
    with progress_bar("Simulating", sum(trial.frames for trial in trials)) as advance:
        results = run_trials(trials, Workers(params["scheduler"], params["jobs"]), advance)
        for result, (labels, _) in zip(results, points, strict=True):
            rows.append(labels | result)
            if echo:
                write_rows(rows[-1:], sys.stdout, header=len(rows) == 1)
    return rows


def write_rows(rows: Sequence[Row], output: TextIO, *, header: bool = True) -> None:
    writer = csv.DictWriter(output, list(rows[0]), lineterminator="\n")
    if header:
        writer.writeheader()
    writer.writerows(rows)
    output.flush()


def _axis(text: str) -> tuple[str, list[Any]]:
    flag, _, values = text.partition("=")
    name = flag.removeprefix("--").replace("-", "_")
    known = {each.name: each for each in _VARIABLE if each.name not in ("schedule", "pilot")}
    if name not in known or not values:
        raise SettingsError(f"`vary` takes a flag and values, like snr-db=0,10,20, not {text!r}")
    ctx, varied = click.get_current_context(), known[name]
    return name, [varied.type.convert(value, varied, ctx) for value in values.split(",")]


def _trial(params: Params) -> Trial:
    scenario, chain = sim.both_ends_from(params)
    frames = sim.frames_from(params, scenario, 20_000)
    check_integer("seed", params["seed"], 0)
    seeds = params["seed"], params["array_seed"]
    seeded = scenario, chain.settings, frames, *seeds, params["calibrate"]
    source = FrontEnd(chain.framing) if scenario.period else ready_made
    if chain.identify:
        return IdentificationTask(*seeded, source=source, chain=chain)
    if not params["detect"]:
        return AccuracyTask(*seeded, source=source)
    names = ("preamble_length", "signature_seed", "threshold")
    return DetectionTask(
        *seeded,
        source=source,
        ignore_cfo=params["hint"] == "ignore_cfo",
        **{name: params[name] for name in names},
    )
