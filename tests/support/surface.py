"""Describes what programs can rely on, so that one release can be held against another."""

import ast
import inspect
import re
from pathlib import Path

import click

import rx_aue
from rx_aue.cli import COMMANDS, load_command


def _arguments(function):
    return [
        [each.name, each.kind.name, each.default is not each.empty]
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_") and each.name != "self"
    ]


def _members(thing):
    if not inspect.isclass(thing):
        return {"()": _arguments(thing)}
    if issubclass(thing, Exception):
        return {base.__name__: None for base in thing.__mro__}
    members = {name: None for name in getattr(thing, "__annotations__", ()) if name[0] != "_"}
    for name, member in vars(thing).items():
        if name[0] != "_" or name in ("__enter__", "__iter__", "__len__"):
            members[name] = _arguments(member) if inspect.isfunction(member) else None
    return members if thing is rx_aue.Estimates else members | {"()": _arguments(thing)}


def _block(path):
    text = path.read_text()
    call = ast.parse(re.sub(r"\$\{.*?}", "0", re.search(r"rx_aue\S+\(.*?\n +\)", text, re.S)[0]))
    return {
        "calls": ast.unparse(call.body[0].value.func),
        "parameters": re.findall(r"^-   id: (\w+)", text, re.M),
        "outputs": re.findall(r"(?:label|id): (\w+)", text.split("\noutputs:")[1].split("\n\n")[0]),
    }


def surface():
    blocks = Path(rx_aue.__file__).parent.glob("gnuradio/*.block.yml")
    return {
        "python": {name: _members(getattr(rx_aue, name)) for name in rx_aue.__all__},
        "commands": {
            name: [
                flag
                for param in load_command(name).params
                if isinstance(param, click.Option)
                for flag in (*param.opts, *param.secondary_opts)
            ]
            for name in COMMANDS
        },
        "blocks": {path.name: _block(path) for path in sorted(blocks)},
    }
