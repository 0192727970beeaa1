"""The figures that the commands write."""

from pathlib import Path
from typing import TYPE_CHECKING

import jaxrotor

from .. import Density, Design, Ensemble
from .._support.files import replacing, writable_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = (".png", ".pdf", ".svg")
_DRAWN_ROTORS = 100


def check_path(path: Path) -> None:
    if writable_path(path).suffix.lower() not in _FORMATS:
        raise ValueError(f"a figure's name must end in one of {', '.join(_FORMATS)}, got {path}")


def draw_ensemble(
    path: Path, sample: Ensemble, exponent: float | None, density: Density | None
) -> None:
    figure = _figure(10, 3.8)
    left, right = figure.subplots(1, 2)
    jaxrotor.plot.decay(sample, exponent=exponent, ax=left).set_title("Mean zero mode")
    jaxrotor.plot.density(density, histogram=sample.histogram, ax=right)
    right.set_title("Stationary density")
    write(path, figure)


def draw_design(path: Path, result: Design) -> None:
    figure = _figure(10, 5.6)
    top, bottom = figure.subplots(2, 1, height_ratios=(3, 2))
    jaxrotor.plot.design(result, ax=top)
    jaxrotor.plot.mechanism(result.chain, rotors=slice(_DRAWN_ROTORS), min_depth=None, ax=bottom)
    if len(result.target) > _DRAWN_ROTORS:
        bottom.set_title(f"The first {_DRAWN_ROTORS} rotors", loc="left", fontsize="medium")
    write(path, figure)


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure  # not pyplot, which may look for a display

    return Figure(figsize=(width, height), layout="constrained")


def write(path: Path, figure: "Figure") -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=150)
