import csv
import io
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.paper import SCHEMES

ROOT = Path(__file__).parents[2]
RX_AUE = (sys.executable, "-m", "rx_aue")


def run(*command, status=0, **options):
    options.setdefault("timeout", 240)
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == status, done.stdout + done.stderr
    return done


def rx_aue(*arguments, **options):
    return run(*RX_AUE, *arguments, **options)


def refusal(*arguments, status, **options):
    """The message of a command that must fail in one line."""
    done = rx_aue(*arguments, status=status, **options)
    assert len(done.stderr.splitlines()) == 1, done.stderr
    return done.stderr


def read_csv(text):
    return list(csv.DictReader(io.StringIO(text)))


def csv_counts(text, columns=SCHEMES):
    rows = read_csv(text)
    return {name: [int(row[name]) if row[name] else None for row in rows] for name in columns}


def copy_project(destination):
    """What a package is built from, without anything that was built here."""
    ignore = shutil.ignore_patterns("*.so", "__pycache__")
    for name in ("rx_aue", "flowgraphs", "docs", "tests", "tools", ".ci"):
        shutil.copytree(ROOT / name, destination / name, ignore=ignore)
    for name in ("pyproject.toml", "MANIFEST.in", "README.md", "run"):
        shutil.copy(ROOT / name, destination)
    return destination


def install(python, environment, requirement, *venv_flags, **options):
    """Make a virtual environment from `python`, install into it, and return its bin directory."""
    run(python, "-m", "venv", "--without-pip", *venv_flags, environment)
    pip = sys.executable, "-m", "pip", "--python", environment / "bin/python"
    run(*pip, "install", "--quiet", "--no-compile", requirement, **options)
    return environment / "bin"
