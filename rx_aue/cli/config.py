"""Makes a settings file's values the defaults of a command's flags."""

import logging
import re
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from rx_aue.errors import SettingsError
from rx_aue.formats.recordings.pipe import STDIN, is_piped_input
from rx_aue.formats.settings_file import DISPLACES, as_switch, as_texts, read_settings, unknown

log = logging.getLogger(__name__)

_FOR_SAMPLES_ONLY = (
    *("antennas", "tags", "topic", "datatype", "vlen"),
    *("period", "offset", "pilot_tag", "silence"),
)
PIPE_FORMAT = "pipe"
"""What `input_format` becomes when every input is a pipe."""
_SHARED = "rx_aue.shared_settings"


def _options(command: click.Command) -> dict[str, click.Option]:
    return {
        param.opts[0].removeprefix("--"): param
        for param in command.params
        if isinstance(param, click.Option) and not param.hidden and param.expose_value
    }


def load_config(ctx: click.Context, _param: click.Parameter, path: Path | None) -> None:
    """Make the file's values the defaults: top-level keys first, then the command's table."""
    if path is None:
        return
    command, options = ctx.info_name or "", _options(ctx.command)
    shared, own = read_settings(path, command)
    shared = _as_meant_for(command, options, shared)
    ctx.meta[_SHARED] = shared.keys() - own.keys()
    ctx.default_map = defaults = {}
    for key, value in (*shared.items(), *own.items()):
        if option := options.get(key):
            defaults[option.name or ""] = _convert(ctx, option, value, path)
        elif key in own:  # at the top level, it is there for another command
            raise unknown(path, f"key {key!r} in [{command}]", key, options)


def _as_meant_for(
    command: str, options: dict[str, click.Option], shared: dict[str, Any]
) -> dict[str, Any]:
    """`input` and `output` mean something else to each command, so see whose they are."""
    shared, output = dict(shared), shared.get("output")
    is_endpoint = "://" in str(output)
    if "output" in options and is_endpoint == isinstance(options["output"].type, click.Path):
        shared.pop("output", None)
    reads_samples = "input-format" in shared or "://" not in str(shared.get("input", "://"))
    describes_receiver = reads_samples or (is_endpoint and "output" not in options)
    if command in ("monitor", "detect") and describes_receiver:
        connects = shared.get("output-connect", False)
        for key in ("input", "output", "output-connect", "metrics"):
            shared.pop(key, None)
        shared["input-bind"] = connects
        if is_endpoint:
            shared["input"] = re.sub(r"//(\*|0\.0\.0\.0):", "//127.0.0.1:", str(output))
    return shared


def _convert(ctx: click.Context, option: click.Option, value: Any, path: Path) -> Any:
    key = option.opts[0].removeprefix("--")
    if option.is_flag:
        return as_switch(path, key, value)
    is_path = isinstance(option.type, click.Path)
    texts = as_texts(path, key, value, many=option.multiple, is_path=is_path)
    if option.name == "input":  # a FIFO's path counts from the file, as any other does
        texts = [t if t == STDIN or "://" in t else str(path.parent / t) for t in texts]
    try:
        converted = [option.type.convert(text, option, ctx) for text in texts]
    except click.BadParameter as error:
        raise SettingsError(f"{path}: {key}: {error.message}") from None
    return converted if option.multiple else converted[0]


def let_flags_win(ctx: click.Context) -> None:
    defaults = {param.name: param.default for param in ctx.command.params}
    for flag, rivals in DISPLACES.items():
        if ctx.get_parameter_source(flag) is ParameterSource.COMMANDLINE:
            for rival in rivals:
                if ctx.get_parameter_source(rival) is ParameterSource.DEFAULT_MAP:
                    ctx.params[rival] = defaults[rival]
    if "input_format" in ctx.params:
        inputs = ctx.params["input"]
        if all(map(is_piped_input, [inputs] if isinstance(inputs, str) else inputs)):
            ctx.params["input_format"] = PIPE_FORMAT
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
