"""What every subcommand shares: grouped help, --config and --quiet, and progress."""

import contextlib
import copy
import inspect
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeAlias

import click
from click.core import ParameterSource

from rx_aue.cli.config import let_flags_win, load_config
from rx_aue.cli.essentials import ESSENTIALS
from rx_aue.cli.logs import start_logging
from rx_aue.stop import Stop

Params: TypeAlias = Mapping[str, Any]
FILE = click.Path(path_type=Path)


class Option(click.Option):
    section = "Options"


class _Whole(click.types.IntParamType):
    """Also 1e6, as radios' own tools take it."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if re.fullmatch(r"[\d.]+e\+?\d\d?", str(value), re.IGNORECASE):
            with contextlib.suppress(ValueError):
                value = str(Fraction(value))
        return super().convert(value, param, ctx)


def option(name: str, text: str, kind: Any = str, default: Any = None, **more: Any) -> Option:
    """An option; with `bool`, a flag that has a --no- twin to override a settings file."""
    if kind is bool:
        return Option([f"--{name}/--no-{name}"], help=text, default=False, **more)
    more.setdefault("metavar", {int: "N", float: "X", FILE: "FILE"}.get(kind))
    if kind is int:
        kind = _Whole()
    elif isinstance(kind, tuple):
        kind = click.Choice(kind, case_sensitive=False)
    if not more.get("required"):
        more["default"] = default
    return Option([f"--{name}"], help=text, type=kind, show_default=default is not None, **more)


def section(title: str, *options: Option) -> list[Option]:
    """Copies of the options, listed under this title in the help."""
    copies = [copy.copy(each) for each in options]
    for each in copies:
        each.section = title
    return copies


def as_arguments(options: Iterable[Option], params: Params) -> list[str]:
    """The flags that give another command these values."""
    values = ((each, params.get(each.name or "")) for each in options)
    return [
        each.opts[0] if each.is_flag else f"{each.opts[0]}={value}"
        for each, value in values
        if (value if each.is_flag else value is not None)
    ]


class _Command(click.Command):
    def get_help_option_names(self, ctx: click.Context) -> list[str]:
        return ["--help"]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for param in self.get_params(ctx):
            if record := _help_record(param, ctx):
                sections.setdefault(getattr(param, "section", "General"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def _help_record(param: click.Parameter, ctx: click.Context) -> tuple[str, str] | None:
    record = param.get_help_record(ctx) if isinstance(param, click.Option) else None
    return record and (record[0].partition(" / --no-")[0], record[1])


def _show_short_help(ctx: click.Context, _param: click.Parameter, wanted: bool) -> None:
    """The first paragraph, the flags that most people need, and the first example."""
    if not wanted or ctx.resilient_parsing:
        return
    command, formatter = ctx.command, ctx.make_formatter()
    if (names := ESSENTIALS.get(ctx.info_name or "")) is None:
        command.format_help(ctx, formatter)
    else:
        text = inspect.cleandoc(command.help or "")
        command.format_usage(ctx, formatter)
        with formatter.indentation():
            formatter.write_paragraph()
            formatter.write_text(text.partition("\n\n")[0])
        with formatter.section("Example"):
            formatter.write_text("\b\n" + re.split(r"(?<!\\)\n", text.partition("\b\n")[2])[0])
        records = {param.opts[0]: _help_record(param, ctx) for param in command.params}
        with formatter.section("The flags that most people need; --help has them all"):
            formatter.write_dl([each for name in names.split() if (each := records[f"--{name}"])])
    click.echo(formatter.getvalue().rstrip("\n"))
    ctx.exit()


def subcommand(
    *params: click.Parameter,
) -> Callable[[Callable[[Params], None]], click.Command]:
    """Make a command of a function that takes the parameters by name."""
    general = section(
        "General",
        option(
            "config",
            "A TOML file of these flags' values. Flags override it.",
            FILE,
            is_eager=True,
            expose_value=False,
            callback=load_config,
        ),
        option("quiet", "Show no progress, and log only warnings.", bool),
        Option(
            ["-h"],
            help="Show only the flags that most people need.",
            is_flag=True,
            is_eager=True,
            expose_value=False,
            callback=_show_short_help,
        ),
    )

    def wrap(function: Callable[[Params], None]) -> click.Command:
        def run(**_params: Any) -> None:
            ctx = click.get_current_context()
            is_service = ctx.find_object(Stop) is not None
            start_logging(ctx.info_name or "", quiet=ctx.params["quiet"], limited=is_service)
            let_flags_win(ctx)
            function(ctx.params)
            sys.stdout.flush()  # here, where click handles a closed pipe

        return _Command(None, callback=run, params=[*params, *general], help=function.__doc__)

    return wrap


def is_typed(name: str) -> bool:
    """Whether a flag is on the command line. In a settings file it may be for another command."""
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE


def current_stop() -> Stop:
    """Set by SIGINT and SIGTERM in the long-running commands."""
    return click.get_current_context().ensure_object(Stop)


@contextlib.contextmanager
def progress_bar(label: str, total: int | None) -> Iterator[Callable[..., None]]:
    """Yields advance(amount, label). It shows only on a terminal."""
    if click.get_current_context().params["quiet"] or not sys.stderr.isatty():
        yield lambda amount, label=None: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        task = bar.add_task(label, total=total)
        yield lambda amount, label=None: bar.update(task, advance=amount, description=label)
