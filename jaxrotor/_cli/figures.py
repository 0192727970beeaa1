"""The figures that the commands write."""

from pathlib import Path
from typing import TYPE_CHECKING

from .. import Density, Design, Ensemble
from .._support.files import replacing, writable_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = (".png", ".pdf", ".svg")


def check_path(path: Path) -> None:
    if writable_path(path).suffix.lower() not in _FORMATS:
        raise ValueError(f"a figure's name must end in one of {', '.join(_FORMATS)}, got {path}")


def draw_ensemble(
    path: Path, sample: Ensemble, exponent: float | None, density: Density | None
) -> None:
    pass


def draw_design(path: Path, result: Design) -> None:
    pass


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure  # not pyplot, which may look for a display

    return Figure(figsize=(width, height), layout="constrained")


def _write(path: Path, figure: "Figure") -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=150)
