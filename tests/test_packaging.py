import ast
import json
import os
import sys
import zipfile

import rx_aue
from rx_aue.estimation.hot_path import COMPILED
from tests.support.commands import ROOT, copy_project, install, run

# Imports point only towards the maths: each layer may use those listed for it.
MATHS = {"errors", "arrays", "limits", "estimation"}
LAYERS = {
    "estimation": MATHS,
    "detection": MATHS,
    "simulation": MATHS | {"detection"},
    "formats": MATHS | {"detection"},
    "gnuradio": MATHS | {"formats", "simulation"},
    "batch": MATHS | {"formats", "simulation"},
    "streaming": MATHS | {"formats", "simulation", "detection", "stop"},
}
NO_IO = {"zmq", "msgpack", "click", "rich", "socket", "pathlib", "json", "logging"}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.split(".")


def test_imports_point_towards_the_maths():
    for layer, allowed in LAYERS.items():
        for path in (ROOT / "rx_aue" / layer).rglob("*.py"):
            for top, *rest in imported(path):
                assert top != "pickle", path
                assert top != "rx_aue" or rest[0] in allowed | {layer}, path
                assert top != "zmq" or layer == "streaming", path
                assert top not in NO_IO or layer not in ("estimation", "detection", "simulation"), (
                    path
                )


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(rx_aue, name).__doc__ for name in rx_aue.__all__)


def check_install(commands, cwd, compiled):
    result = json.loads(
        run(commands / "rx-aue", "loopback", "--frames=500", "--json", cwd=cwd).stdout
    )
    assert (result["frames"], result["lost"]) == (500, 0)
    script = "from rx_aue.estimation.hot_path import COMPILED; print(COMPILED)"
    assert run(commands / "python", "-c", script, cwd=cwd).stdout.strip() == str(compiled)


def test_a_wheel_built_from_the_source_archive(tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path, copy_project(tmp_path / "source"))
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {"rx_aue/py.typed", "rx_aue/gnuradio/rx_aue_source.block.yml"} <= set(
            archive.namelist()
        )
    check_install(install(sys.executable, tmp_path / "venv", wheel), tmp_path, COMPILED)


def test_a_git_url_with_no_compiler(tmp_path):
    source = copy_project(tmp_path / "source")
    for command in (
        "init",
        "add .",
        "-c user.name=test -c user.email=test@example.org commit -m test",
    ):
        run("git", *command.split(), cwd=source)
    no_compiler = os.environ | {"CC": "no-such-compiler"}
    commands = install(sys.executable, tmp_path / "venv", f"git+{source.as_uri()}", env=no_compiler)
    check_install(commands, tmp_path, compiled=False)
