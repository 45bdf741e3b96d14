import itertools
from pathlib import Path

import click

from rx_aue.cli.base import FILE, Params, option, subcommand
from rx_aue.cli.commands.sweep import run_sweep, write_rows
from rx_aue.cli.flags.workers import WORKERS
from rx_aue.errors import check_integer
from rx_aue.studies import figures as studies
from rx_aue.studies.plots.canvas import check_plot_path
from rx_aue.studies.plots.sweep import plot_sweep

_TITLES = {"cfo_uniform": "Uniform CFO", "cfo_gaussian": "Gaussian CFO"}


@subcommand(
    click.Argument(
        ["study"], default="paper", type=click.Choice(["paper", "impairments", "detection"])
    ),
    option("output-dir", "Where the CSV files and plots go.", FILE, "figures", metavar="DIR"),
    option("frames", "Scored at each point.  [default: 20000, or 800 for detection]", int),
    option("seed", "The same seed gives the same figures.", int, 0),
    *WORKERS,
)
def command(params: Params) -> None:
    """Make the paper's figures as plots and CSV: NRMSE against CFO, M, SNR and K.

    The studies "impairments" and "detection" make tables of this project's own instead.
    For settings of your own, use sweep.
    """
    frames, seed, directory = params["frames"], params["seed"], Path(params["output_dir"])
    if frames is None:
        frames = 800 if params["study"] == "detection" else 20_000
    check_integer("frames", frames, 1)
    check_integer("seed", seed, 0)
    directory.mkdir(parents=True, exist_ok=True)
    if params["study"] == "paper":
        check_plot_path(directory / "figure.png")
        chosen = studies.paper_studies(frames, seed)
    elif params["study"] == "impairments":
        chosen = [studies.impairment_study(frames, seed)]
    else:
        chosen = [studies.detection_study(frames, seed)]

    all_rows = iter(run_sweep([p for study in chosen for p in study.points], params, echo=False))
    for study in chosen:
        rows, table = (
            list(itertools.islice(all_rows, len(study.points))),
            directory / f"{study.name}.csv",
        )
        with table.open("w", encoding="utf-8") as output:
            write_rows(rows, output)
        click.echo(table)
        if study.x:
            plot = table.with_suffix(".png")
            plot_sweep(rows, study.x, study.panel, plot, _TITLES.get(study.name, ""))
            click.echo(plot)
