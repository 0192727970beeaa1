"""The page on which a figure's panels are laid out."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure  # not pyplot, which may look for a display

import jaxrotor

from . import example

BLUE, ORANGE, GREEN, RED, PURPLE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"
INK, GREY, SHADE = "#222222", "#888888", "#22222214"
DEFECT_COLOURS = (ORANGE, GREEN)


def sheet(
    layout: str, width: float, height: float, titles: dict[str, str], **ratios: Any
) -> tuple[Figure, dict[str, Axes]]:
    """A figure and its panels, from a layout such as "AB;CC" and the title of each letter."""
    figure = Figure(figsize=(width, height), layout="constrained")
    panels = figure.subplot_mosaic(layout, **ratios)
    for letter, title in titles.items():
        panels[letter].set_title(title, loc="left", fontsize="medium", fontweight="bold")
    return figure, panels


def legend(ax: Axes, **options: Any) -> None:
    ax.legend(**{"frameon": False, "fontsize": "small", **options})


def outline_defects(ax: Axes) -> None:
    """Name and bound the regions of the example's defects on a space–time map."""
    for name, defect in zip(example.NAMES, jaxrotor.defects(example.chain()), strict=True):
        for edge in (defect.start, defect.peak):
            ax.axvline(edge, color=GREY, lw=0.7, ls=":")
        middle = (defect.start + defect.peak) / 2
        ax.text(middle, 0.5, name, transform=ax.get_xaxis_transform(), ha="center", va="center")
