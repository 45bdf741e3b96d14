import contextlib
import functools
import logging
import sys
from pathlib import Path

import click

from rx_aue.chain.description import Chain
from rx_aue.cli.base import FILE, Params, option, progress_bar, section, subcommand
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import detection as detection_flags
from rx_aue.cli.flags import files as file_flags
from rx_aue.cli.flags.workers import WORKERS
from rx_aue.errors import RxAueError, SettingsError
from rx_aue.formats.recordings.pipe import is_pipe
from rx_aue.formats.recordings.recording import distinct_recordings
from rx_aue.studies.files import FileJob
from rx_aue.studies.plots.canvas import check_plot_path
from rx_aue.studies.plots.timeline import Timeline
from rx_aue.studies.workers import Workers

log = logging.getLogger(__name__)

_JSON_LINES = ".jsonl", ".ndjson", ".json"


@subcommand(
    click.Argument(["files"], nargs=-1, required=True, type=FILE),
    *section(
        "Results",
        option(
            "format", "The table's format: csv, unless --output ends in .jsonl.", ("csv", "jsonl")
        ),
        option("output", "Write the table here, not to standard output.", FILE),
        option("plot", "Also draw the counts, in a .png, .svg or .pdf file.", FILE),
        option("strict", "Exit with status 1 if any frame has a health code.", bool),
        option("per-antenna", "The FILES are the antennas of one recording, in order.", bool),
        option(
            "output-dir",
            "The FILES are separate recordings: a table each here.",
            FILE,
            metavar="DIR",
        ),
    ),
    *detection_flags.IDENTIFY,
    *chain_flags.ESTIMATOR,
    *chain_flags.CFO_HZ,
    *chain_flags.POWER_ERROR,
    *file_flags.FILES,
    *chain_flags.FRAMING,
    *WORKERS,
)
def command(params: Params) -> None:
    """Count the users in a recording: SigMF, raw, WAV, File Meta Sink, .iqf, .sdriq, .npy or .mat.

    - is standard input, and a FIFO is read likewise.

    \b
    rx-aue estimate capture.cu8 --antennas 1 --pilot-length 256 --identify --population 8
    rx-aue estimate frames.npy --noise-var 0.1 --cfo-max 0.15
    rx-aue estimate capture.cf32 --antennas 4 --period 1000 --calibration array.json
    """
    suffix = params["output"].suffix.lower() if params["output"] else ""
    job = functools.partial(
        FileJob,
        layout=file_flags.layout_from(params),
        chain=Chain.from_flags(params),
        table_format=params["format"] or ("jsonl" if suffix in _JSON_LINES else "csv"),
    )
    files: tuple[Path, ...] = params["files"]
    if params["output_dir"]:
        if params["per_antenna"] or params["output"] or params["plot"]:
            raise SettingsError("`output_dir` does not go with `per_antenna`, `output` or `plot`")
        if any(map(is_pipe, files)):
            raise SettingsError("`output_dir` takes files; for a pipe, give `output`")
        paths = dict.fromkeys(distinct_recordings([path.absolute() for path in files]))
        _estimate_many([job((path,)) for path in paths], params)
    elif params["scheduler"]:
        raise SettingsError("`scheduler` needs `output_dir`, which the workers must share")
    else:
        _estimate_one(job(files), params)


def _estimate_one(job: FileJob, params: Params) -> None:
    timeline, output = None, None if str(params["output"]) == "-" else params["output"]
    if params["plot"]:
        check_plot_path(params["plot"])
        timeline = Timeline()
    opened = job.open()
    file_flags.check_output(output, job.paths)
    with (
        output.open("w", encoding="utf-8")
        if output
        else contextlib.nullcontext(sys.stdout) as table,
        progress_bar("Estimating", opened.recording.source.times) as advance,
    ):
        outcome = job.write(opened, table, timeline, advance)
    for note in outcome.remarks:
        log.info("%s", note)
    for note in outcome.notes:
        log.warning("%s", note)
    if timeline:
        timeline.save(params["plot"], job.paths[0].name)
    _report_flagged(outcome.frames_flagged, params)


def _estimate_many(jobs: list[FileJob], params: Params) -> None:
    directory: Path = params["output_dir"].absolute()
    tables: dict[Path, FileJob] = {}
    for job in jobs:
        name = job.paths[0].stem if job.paths[0].is_file() else job.paths[0].name
        table = directory / f"{name}.{job.table_format}"
        if (other := tables.setdefault(table, job)) is not job:
            raise SettingsError(f"{other.paths[0]} and {job.paths[0]} would both write {table}")
    directory.mkdir(parents=True, exist_ok=True)
    workers, failed = Workers(params["scheduler"], params["jobs"]), 0
    flagged, remarks = 0, dict[str, None]()
    outcomes = workers.run(functools.partial(job.save, table) for table, job in tables.items())
    with progress_bar("Estimating", len(jobs)) as advance:
        for outcome, (table, job) in zip(outcomes, tables.items(), strict=True):
            advance(1)
            flagged += outcome.frames_flagged
            remarks |= dict.fromkeys(outcome.remarks)
            for note in outcome.notes:
                log.warning("%s: %s", job.paths[0].name, note)
            if outcome.error:
                failed += 1
                log.error("%s: %s", job.paths[0].name, outcome.error)
            else:
                click.echo(table)
    for remark in remarks:
        log.info("%s", remark)
    if failed:
        raise RxAueError(f"{failed} of {len(jobs)} recordings failed; the others were written")
    _report_flagged(flagged, params)


def _report_flagged(frames: int, params: Params) -> None:
    if frames and params["strict"]:
        raise RxAueError(f"`strict`: {frames:,} frames have a health code")
    if frames:
        log.info("frames with a health code: %s", f"{frames:,}")
