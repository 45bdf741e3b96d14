"""The TOML settings file, whose keys are the flags' names."""

import difflib
import logging
import re
import tomllib
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from rx_aue.cli import COMMANDS, load_command
from rx_aue.errors import SettingsError
from rx_aue.formats.text import decode_text

log = logging.getLogger(__name__)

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
_JOINED_WITH = {"pilot": ",", "axes": ",", "schedule": ",", "silence": ":", "antenna_range": ":"}
_FOR_SAMPLES_ONLY = (
    *("antennas", "tags", "topic", "datatype", "vlen"),
    *("period", "offset", "pilot_tag", "silence"),
)
_SHARED = "rx_aue.shared_settings"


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
    text = decode_text(path.read_bytes(), str(path))
    # Text pasted from a page has no-break spaces. In quotes they may be meant.
    text = re.sub(r"""("[^"\n]*"|'[^'\n]*')|\xa0""", lambda found: found[1] or " ", text)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path} is not valid TOML: {error}{_toml_hint(text, error)}") from None
    if "\ufffd" in repr(document):  # in a comment, another code page's letters do no harm
        raise SettingsError(f"{path} has a setting that is not UTF-8; save the file as UTF-8")
    tables = {key: value for key, value in document.items() if isinstance(value, dict)}
    shared = {key.replace("_", "-"): value for key, value in document.items() if key not in tables}
    for name in tables.keys() - COMMANDS.keys():
        raise _unknown(path, f"table [{name}]", name, list(COMMANDS))

    options, own = _options(ctx.command), tables.get(ctx.info_name or "", {})
    shared = _as_meant_for(ctx.info_name or "", options, shared)
    ctx.meta[_SHARED] = shared.keys() - {key.replace("_", "-") for key in own}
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


def _as_meant_for(
    command: str, options: dict[str, click.Option], shared: dict[str, Any]
) -> dict[str, Any]:
    """`input` and `output` mean something else to each command, so see whose they are."""
    shared, output = dict(shared), shared.get("output")
    is_endpoint = "://" in str(output)
    if "output" in options and is_endpoint == isinstance(options["output"].type, click.Path):
        shared.pop("output", None)
    describes_receiver = "input-format" in shared or (is_endpoint and "output" not in options)
    if command in ("monitor", "detect") and describes_receiver:
        connects = shared.get("output-connect", False)
        for key in ("input", "output", "output-connect", "metrics"):
            shared.pop(key, None)
        shared["input-bind"] = connects
        if is_endpoint:
            shared["input"] = re.sub(r"//(\*|0\.0\.0\.0):", "//127.0.0.1:", str(output))
    return shared


def _toml_hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    if "\\" in str(error) or "hex" in str(error):
        return "; put Windows paths in 'single quotes'"
    number = re.search(r"line (\d+)", str(error))
    line = text.rstrip().split("\n")[: int(number[1]) if number else None][-1].strip()[:80]
    if re.search("[“”‘’]", line):  # noqa: RUF001
        return f"; use straight quotes in {line!r}"
    if re.fullmatch(r"[\w-]+\s*=\s*-?\d*[.,]\d+\s*(#.*)?", line):
        return f"; write a number like 0.5 in {line!r}"
    if bare := re.fullmatch(r"""([\w-]+)\s*=\s*([^\s"'#\[]+)\s*(#.*)?""", line):
        value = bare[2].lower() if bare[2].lower() in ("true", "false") else f'"{bare[2]}"'
        return "" if "overwrite" in str(error) else f"; try {bare[1]} = {value}"
    return f": {line!r}"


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
    values = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]  # 1e3
    if option.name in _JOINED_WITH:
        values = [_JOINED_WITH[option.name].join(map(str, values))]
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
    if ctx.info_name in ("receive", "record") and ctx.params["input_format"] == "native":
        # Frames come ready cut, as from replay, and the file may say how for another command.
        idle = [
            name
            for name in _FOR_SAMPLES_ONLY
            if name.replace("_", "-") in ctx.meta.get(_SHARED, ())
            and ctx.get_parameter_source(name) is ParameterSource.DEFAULT_MAP
        ]
        ctx.params.update({name: defaults[name] for name in idle})
        if idle:
            keys = ", ".join(idle).replace("_", "-")
            log.warning("native frames need no %s; for samples, give --input-format gnuradio", keys)
