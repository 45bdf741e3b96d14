"""The errors that rx-aue raises on purpose. Each message names the cause and the remedy."""

import importlib
import math
import numbers
import re
import reprlib
import shlex
import sys
from types import ModuleType


class RxAueError(Exception):
    """Base of every deliberate error."""


class SettingsError(RxAueError, ValueError):
    """A setting is out of range or contradicts another.

    Setting names stand in backticks, which the command line rewrites as flags.
    """


class InputError(RxAueError, ValueError):
    """An array, message or file cannot be used."""


def describe(error: RxAueError | OSError) -> str:
    """The error as a command-line user should read it."""
    if isinstance(error, SettingsError):
        return re.sub(r"`(\w+)`", lambda name: "--" + name[1].replace("_", "-"), str(error))
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


def brief(value: object) -> str:
    """Quote untrusted data for a message: short, on one line, with no control characters."""
    return reprlib.repr(value)


def check_number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> None:
    """Require a finite number in [low, high], or in (low, high] with `above`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and low <= number <= high and not (above and number == low):
            return
    bounds = [f" {'above' if above else 'of at least'} {low:g}"] if low > -math.inf else []
    bounds += [f" at most {high:g}"] if high < math.inf else []
    raise SettingsError(f"`{name}` must be a finite number{' and'.join(bounds)}, not {value!r}")


def check_integer(name: str, value: object, low: int, high: int | None = None) -> None:
    """Require a whole number in [low, high]."""
    if (
        isinstance(value, numbers.Integral)
        and not isinstance(value, bool)
        and low <= int(value)
        and (high is None or int(value) <= high)
    ):
        return
    bounds = f"of at least {low}" if high is None else f"from {low} to {high:,}"
    raise SettingsError(f"`{name}` must be a whole number {bounds}, not {value!r}")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        wanted = shlex.join(_requirements(extra) or [package])
        raise RxAueError(
            f"{purpose} needs {package}. Run: {shlex.quote(sys.executable)} -m pip install "
            f'{wanted} (or in the rx-aue checkout: pip install ".[{extra}]")'
        ) from error


def _requirements(extra: str) -> list[str]:
    from importlib import metadata  # slow to import

    try:
        declared = [each.partition(";") for each in metadata.requires("rx-aue") or ()]
    except metadata.PackageNotFoundError:
        return []
    return [name.strip() for name, _, marker in declared if f'extra == "{extra}"' in marker]
