"""What every plot shares."""

from pathlib import Path
from typing import Any

from rx_aue.errors import SettingsError, import_extra

BLUE, ORANGE, GREEN = "#0072B2", "#D55E00", "#009E73"


def check_plot_path(path: Path) -> None:
    """Fail before the work, not after it."""
    import_extra("matplotlib.figure", "plot", "Plotting")
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise SettingsError(f"`plot` must name a .png, .svg or .pdf file, not {str(path)!r}")
    if not path.parent.is_dir():
        raise SettingsError(f"`plot` is in a directory that does not exist: {path.parent}")


def new_figure(width: float, height: float = 4.2) -> Any:
    figure = import_extra("matplotlib.figure", "plot", "Plotting").Figure
    return figure(figsize=(width, height), dpi=110, layout="constrained")


def finish(figure: Any, axes: Any, title: str, path: Path) -> None:
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path)
