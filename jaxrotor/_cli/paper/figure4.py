"""Figure 4: slow and instant transport, for both chiralities."""

import numpy as np
from jaxtyping import PRNGKeyArray
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import jaxrotor
from jaxrotor import plot

from . import example
from .claims import Claim, holds, of_their_chain, word
from .sheet import DEFECT_COLOURS, GREY, INK, RED, SHADE, legend, sheet

_TITLES = {
    "A": "A  Anticlockwise soliton",
    "B": "B  The six lowest frequencies of A",
    "E": "E  Clockwise soliton",
    "F": "F  The box in A",
    "G": "G  The box in E",
}
_MARKERS = 60  # of each charge, along the time axis of a panel


def draw(key: PRNGKeyArray) -> tuple[Figure, list[Claim]]:
    figure, panels = sheet("ABE;FCG;FDG", 15, 11, _TITLES, height_ratios=[2.2, 1, 1])
    for chirality, whole, zoom in ((1, "A", "F"), (-1, "E", "G")):
        first, last = example.crossings(chirality)
        left, right = first.defect.start - 3, last.defect.peak + 3
        begin, end = first.entry - 2, last.entry + last.duration + 2
        _draw_transport(panels[whole], chirality, 0, float(example.motion(chirality).times[-1]))
        box = Rectangle((left, begin), right - left, end - begin, fill=False, ls="--", ec=INK)
        panels[whole].add_patch(box)
        _draw_transport(panels[zoom], chirality, begin, end)
        panels[zoom].set_xlim(left, right)
    entries = panels["A"].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=4, frameon=False, markerscale=2)
    _draw_frequencies(panels["B"])
    for letter, name, crossing in zip("CD", example.NAMES, example.crossings(1), strict=True):
        title = f"{letter}  Defect {name} in A: {crossing.kind}"
        panels[letter].set_title(title, loc="left", fontsize="medium", fontweight="bold")
        _draw_cycle(panels[letter], crossing.defect)
    return figure, _claims()


def _slow_crossings(chirality: int) -> list[jaxrotor.Crossing]:
    return [c for c in jaxrotor.crossings(example.motion(chirality)) if c.kind == "slow"]


def _draw_transport(ax: Axes, chirality: int, begin: float, end: float) -> None:
    motion, charges = example.motion(chirality), example.charges(chirality)
    plot.spacetime(motion, colorbar=chirality < 0, ax=ax)
    times = np.asarray(motion.times)
    frames = np.searchsorted(times, np.linspace(begin, end, _MARKERS))
    for defect, (name, colour) in enumerate(zip(example.NAMES, DEFECT_COLOURS, strict=True)):
        row, mode = np.nonzero(charges.owner[frames] == defect)
        for places, marker, sign in ((charges.plus, "+", "+"), (charges.minus, "_", "−")):
            points = places[frames[row], mode], times[frames[row]]
            ax.plot(*points, marker, color=colour, ms=5, mew=1.3, label=f"[{sign}] {name}")
    for crossing in _slow_crossings(chirality):
        region = [crossing.defect.start, crossing.defect.peak]
        ax.fill_between(region, crossing.entry, crossing.entry + crossing.duration, fc=SHADE)
    ax.set_ylim(begin, end)


def _draw_frequencies(ax: Axes) -> None:
    times, charges = np.asarray(example.motion(1).times), example.charges(1)
    ax.plot(charges.frequencies, times, color=INK, lw=0.7)
    for defect, (name, colour) in enumerate(zip(example.NAMES, DEFECT_COLOURS, strict=True)):
        frame, mode = np.nonzero(charges.owner == defect)
        ax.plot(charges.frequencies[frame, mode], times[frame], ".", ms=3, color=colour, label=name)
    for number, crossing in enumerate(_slow_crossings(1)):
        span = crossing.entry, crossing.entry + crossing.duration
        ax.axhspan(*span, fc=SHADE, label=None if number else "slow transport")
    ax.set(xscale="log", xlabel=r"Frequency $\omega$", ylabel="Time $t$", ylim=(0, times[-1]))
    legend(ax, loc="upper center", markerscale=3)


def _draw_cycle(ax: Axes, defect: jaxrotor.Defect) -> None:
    cycle = jaxrotor.rapid_cycle(example.chain(), defect)
    states = np.asarray(cycle.states)
    turns, valley = np.abs(states - states[0]), defect.valley - defect.start
    for column in range(1, valley):
        ax.plot(states[:, 0], turns[:, column], color=colormaps["Blues"](0.3 + column / 15), lw=0.8)
    ax.plot(states[:, 0], turns[:, valley], color=INK, label=f"valley, $k = {defect.valley}$")
    ax.axvspan(*np.asarray(cycle.swept).tolist(), fc=GREY, alpha=0.2, label="swept")
    ax.axvspan(*np.asarray(cycle.rapid).tolist(), fc=RED, alpha=0.45, label="rapid cycle")
    ax.set_yticks([0, np.pi, 2 * np.pi], ["0", "π", "2π"])
    ax.set(
        xlabel=rf"Unwrapped angle $\theta_{{{defect.start}}}$",
        ylabel=r"Turn of rotor $k$",
        xmargin=0,
    )
    legend(ax)


def _claims() -> list[Claim]:
    def kinds(chirality: int, direction: str) -> str:
        return ", ".join(crossing.kind for crossing in example.crossings(chirality, direction))

    chain, (first, second) = example.chain(), example.crossings(1)
    rates = np.asarray(jaxrotor.frequency_rates(chain, 2))[[first.defect.mode, second.defect.mode]]
    return [
        word("Anticlockwise, outgoing: I, II", "slow, instant", kinds(1, "outgoing")),
        word("Anticlockwise, returning: I, II", "instant, slow", kinds(1, "returning")),
        word("Clockwise, outgoing: I, II", "instant, slow", kinds(-1, "outgoing")),
        holds("Turn of the valley rotor, slow", "nearly 2π", first.turn, first.turn > 1.8 * np.pi),
        holds("The same, instant", "nearly 0", second.turn, second.turn < 0.2 * np.pi),
        holds("dω/dt at the start: I, II", "+, -", rates, rates[0] > 0 > rates[1]),
        of_their_chain(
            "First rotors of I, II, from 1", "16, 31", [c.defect.start + 1 for c in (first, second)]
        ),
    ]
