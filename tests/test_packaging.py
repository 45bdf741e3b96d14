import json
import os
import sys
import tarfile
import zipfile
from fnmatch import fnmatch

import rx_aue
from rx_aue.kernel import COMPILED
from tests.support.commands import ROOT, copy_project, install, run


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(rx_aue, name).__doc__ for name in rx_aue.__all__)


def check_install(commands, cwd, compiled):
    result = json.loads(
        run(commands / "rx-aue", "loopback", "--frames=500", "--json", cwd=cwd).stdout
    )
    assert (result["frames"], result["lost"]) == (500, 0)
    script = "from rx_aue.kernel import COMPILED; print(COMPILED)"
    assert run(commands / "python", "-c", script, cwd=cwd).stdout.strip() == str(compiled)
    run(commands / "rx-aue", "install-blocks", "--directory=b", "--flowgraphs=graphs", cwd=cwd)
    assert sorted(path.name for path in (cwd / "graphs").iterdir()) == sorted(
        path.name for path in ROOT.glob("flowgraphs/*.grc")
    )


def test_a_wheel_built_from_the_source_archive(tmp_path):
    source = copy_project(tmp_path / "source")
    files = {str(path.relative_to(source)) for path in source.rglob("*") if path.is_file()}
    run(sys.executable, "-m", "build", "--outdir", tmp_path, source)
    (sdist,), (wheel,) = tmp_path.glob("*.tar.gz"), tmp_path.glob("*.whl")
    with tarfile.open(sdist) as archive:
        left_out = files - {name.partition("/")[2] for name in archive.getnames()}
    assert not {name for name in left_out if not fnmatch(name, "flowgraphs/*.py")}
    assert "-cp311-abi3-" in wheel.name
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
