"""The TOML settings file, whose keys are the flags' names."""

import difflib
import tomllib
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from rx_aue.cli import COMMANDS, load_command
from rx_aue.errors import SettingsError
from rx_aue.formats.text import decode_text

# A flag on the left also overrides the file's settings on the right, which say the same thing.
_DISPLACES = {
    "window": ("forget",),
    "forget": ("window",),
    "cfo_max": ("cfo_max_hz",),
    "cfo_max_hz": ("cfo_max",),
    "period": ("pilot_tag",),
    "pilot_tag": ("period",),
    "users": ("activity", "schedule"),
    "activity": ("schedule",),
    "schedule": ("activity",),
    "calibration": ("noise_var", "user_power"),
}


def _options(command: click.Command) -> dict[str, click.Option]:
    return {
        param.opts[0].removeprefix("--"): param
        for param in command.params
        if isinstance(param, click.Option) and not param.hidden and param.name != "config"
    }


def load_config(ctx: click.Context, _param: click.Parameter, path: Path | None) -> None:
    """Make the file's values the defaults: top-level keys first, then the command's table."""
    if path is None:
        return
    try:
        document = tomllib.loads(decode_text(path.read_bytes(), str(path)))
    except tomllib.TOMLDecodeError as error:
        hint = (
            "; put Windows paths in 'single quotes'"
            if "\\" in str(error) or "hex" in str(error)
            else ""
        )
        raise SettingsError(f"{path} is not valid TOML: {error}{hint}") from None
    if "\ufffd" in repr(document):  # in a comment, another code page's letters do no harm
        raise SettingsError(f"{path} has a setting that is not UTF-8; save the file as UTF-8")
    tables = {key: value for key, value in document.items() if isinstance(value, dict)}
    shared = {key: value for key, value in document.items() if key not in tables}
    for name in tables.keys() - COMMANDS.keys():
        raise _unknown(path, f"table [{name}]", name, list(COMMANDS))

    options, own = _options(ctx.command), tables.get(ctx.info_name or "", {})
    ctx.default_map = defaults = {}
    for key, value in (*shared.items(), *own.items()):
        flag = key.replace("_", "-")
        if option := options.get(flag):
            defaults[option.name or ""] = _convert(ctx, option, value, path)
        elif key in own:
            raise _unknown(path, f"key {key!r} in [{ctx.info_name}]", flag, list(options))
        else:
            known = {flag for name in COMMANDS for flag in _options(load_command(name))}
            if flag not in known:  # otherwise it is there for another command
                raise _unknown(path, f"key {key!r}", flag, sorted(known))


def _unknown(path: Path, what: str, name: str, known: list[str]) -> SettingsError:
    close = difflib.get_close_matches(name.lower(), known, n=1)
    remedy = f"did you mean {close[0]}?" if close else "keys are the flags' names: see --help"
    return SettingsError(f"{path} has the unknown {what}; {remedy}")


def _convert(ctx: click.Context, option: click.Option, value: Any, path: Path) -> Any:
    key = option.opts[0].removeprefix("--")
    if option.is_flag:
        if not isinstance(value, bool):
            raise SettingsError(f"{path}: {key} must be true or false, not {value!r}")
        return value
    values = value if isinstance(value, list) else [value]
    if option.name in ("pilot", "axes", "schedule"):
        values = [",".join(map(str, values))]
    if isinstance(value, bool) or (len(values) != 1 and not option.multiple):
        raise SettingsError(f"{path}: {key} takes one value, not {value!r}")
    # Through text, as a flag would come, so that 2.5 is refused for a count and not cut to 2.
    texts = [str(item) for item in values]
    if isinstance(option.type, click.Path):
        texts = [str(path.parent / Path(text).expanduser()) for text in texts]
    try:
        converted = [option.type.convert(text, option, ctx) for text in texts]
    except click.BadParameter as error:
        raise SettingsError(f"{path}: {key}: {error.message}") from None
    return converted if option.multiple else converted[0]


def let_flags_win(ctx: click.Context) -> None:
    defaults = {param.name: param.default for param in ctx.command.params}
    for flag, rivals in _DISPLACES.items():
        if ctx.get_parameter_source(flag) is ParameterSource.COMMANDLINE:
            for rival in rivals:
                if ctx.get_parameter_source(rival) is ParameterSource.DEFAULT_MAP:
                    ctx.params[rival] = defaults[rival]
