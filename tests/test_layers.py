"""Imports point only towards the maths, as docs/architecture.md draws it."""

import ast

import pytest

from tests.support.commands import ROOT

PACKAGE = ROOT / "rx_aue"
BASICS = {"errors", "arrays", "limits", "datatypes", "faults", "activity", "kernel"}
MATHS = BASICS | {"frontend", "estimation", "detection"}
LAYERS = {
    "frontend": BASICS,
    "estimation": BASICS | {"frontend"},
    "detection": MATHS,
    "simulation": MATHS,
    "formats": MATHS,
    "chain": MATHS | {"formats"},
    "transport": BASICS | {"stop", "formats.text"},
    "client": MATHS | {"formats", "transport"},
    "services": MATHS | {"formats", "chain", "transport", "client", "simulation", "stop"},
    "studies": MATHS | {"formats", "chain", "simulation"},
    "gnuradio": MATHS | {"formats", "chain", "simulation"},
}
PURE = ("frontend", "estimation", "detection", "simulation")
IO = {"msgpack", "click", "rich", "socket", "pathlib", "json", "logging"}
ONLY_IN = {"zmq": "transport", "gnuradio": "gnuradio", "pmt": "gnuradio", "pickle": None}


def imports(layer):
    for path in [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path, [*node.module.split("."), alias.name]) for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_what_lies_towards_the_maths(layer):
    for path, (top, *rest) in imports(layer):
        if top == "rx_aue":
            assert {rest[0], ".".join(rest[:2])} & (LAYERS[layer] | {layer}), (path, rest)
        assert ONLY_IN.get(top, layer) == layer, (path, top)
        assert top not in IO or layer not in PURE, (path, top)


def test_every_folder_has_its_place():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= {*LAYERS, "cli"}


def test_no_module_imports_anothers_private_name():
    """Ruff's SLF rule holds the same for attributes."""
    for layer in (*LAYERS, "cli"):
        for path, (top, *_, name) in (each for each in imports(layer) if len(each[1]) > 1):
            assert top != "rx_aue" or not name.startswith("_") or name == "_kernel", path
