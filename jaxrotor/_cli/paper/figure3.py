"""Figure 3: the soft modes, exactly and to first order."""

import dataclasses
from itertools import pairwise

import numpy as np
from jaxtyping import PRNGKeyArray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxrotor
from jaxrotor import plot

from . import example
from .claims import Claim, holds, number, of_their_chain
from .sheet import BLUE, ORANGE, PURPLE, RED, legend, sheet

_TITLES = {
    "A": "A  Displacement modes",
    "B": "B  Stress modes",
    "C": "C  The soft modes and the zero mode",
    "D": "D  The soft modes to first order",
    "E": "E  The springs that are cut",
    "F": "F  The zero modes of the three pieces",
}


def draw(key: PRNGKeyArray) -> tuple[Figure, list[Claim]]:
    chain = example.chain()
    exact, first_order = jaxrotor.modes(chain), jaxrotor.perturbative_modes(chain)
    corrected = dataclasses.replace(
        first_order,
        displacements=first_order.corrected_displacements,
        stresses=first_order.corrected_stresses,
    )
    zero = np.abs(jaxrotor.zero_mode(chain).vector)

    figure, panels = sheet("AB;CD;EE;FF", 12, 12, _TITLES, height_ratios=[2.2, 2.8, 1.3, 1.4])
    panels["A"].plot(0, np.sum(zero**4), "D", color=PURPLE, label="zero mode", clip_on=False)
    panels["C"].plot(zero, color=PURPLE, lw=2.5, label="zero mode")
    for stress, ax in ((False, panels["A"]), (True, panels["B"])):
        for found in (exact, first_order):
            plot.spectrum(found, stress=stress, ax=ax)
        ax.set_xscale("symlog", linthresh=0.01, linscale=0.3)
        ax.set_xlim(-0.002, 2.5)
        legend(ax, loc="upper center")
        plot.mode_shapes(exact, 2, stress=stress, ax=panels["C"])
        plot.mode_shapes(exact, 2, stress=stress, ax=panels["D"])
        plot.mode_shapes(corrected, stress=stress, ax=panels["D"])
    for letter in "CD":
        panels[letter].set_ylim(2e-6, 1.5)
        legend(panels[letter], loc="lower center", ncols=3)
    _draw_cuts(plot.mechanism(chain, ax=panels["E"]), chain, first_order.cut)
    _draw_pieces(panels["F"], zero, first_order.cut)
    panels["F"].set_xlim(panels["E"].get_xlim())
    return figure, _claims(chain, exact, first_order)


def _draw_cuts(ax: Axes, chain: jaxrotor.Chain, cut: tuple[int, ...]) -> None:
    tips = np.asarray(jaxrotor.coordinates(chain).tips) / float(jaxrotor.RotorSystem().spacing)
    for spring in cut:
        ax.plot(*tips[spring : spring + 2].T, color="white", lw=7, zorder=2.6)
        ax.plot(*tips[spring : spring + 2].T, color=RED, lw=2.5, ls=(0, (1.5, 0.8)), zorder=2.7)


def _draw_pieces(ax: Axes, zero: np.ndarray, cut: tuple[int, ...]) -> None:
    """A piece's zero mode is the whole chain's, confined to it."""
    ends = pairwise([0, *(spring + 1 for spring in cut), len(zero)])
    for piece, ((start, stop), colour) in enumerate(zip(ends, (PURPLE, ORANGE, BLUE), strict=True)):
        amplitude = zero[start:stop] / np.linalg.norm(zero[start:stop])
        ax.plot(range(start, stop), amplitude, ".-", color=colour, label=rf"$\phi_{piece + 1}$")
    for spring in cut:
        ax.axvline(spring + 0.5, color=RED, ls="--", lw=1)
    ax.set(yscale="log", xlabel="Rotor $n$", ylabel="Amplitude")
    legend(ax, loc="lower left")


def _claims(
    chain: jaxrotor.Chain, exact: jaxrotor.Modes, first_order: jaxrotor.PerturbativeModes
) -> list[Claim]:
    frequencies = np.asarray(exact.frequencies)
    rank = np.count_nonzero(frequencies)
    least = example.ROTORS * float(exact.ipr.min())
    ratios = np.asarray(first_order.frequencies) / frequencies[:2]
    return [
        number("Zero modes", "1", example.ROTORS - rank),
        number("States of self stress", "0", len(chain.choices) - rank),
        number("Soft modes", "2", np.count_nonzero(frequencies < example.SOFT)),
        holds("Least participation ratio × N", "above 1", least, least > 1),
        number("Zero modes after the cuts", "3", len(first_order.cut) + 1),
        holds("Validity ratios", "below 1", first_order.validity, first_order.validity.max() < 1),
        holds(
            "First-order / exact frequencies",
            "near 1",
            ratios,
            ratios.max() < 1.5,
            "first-order frequencies are upper bounds, typically 2.3 times too high.",
        ),
        of_their_chain("Cut springs, from 1", "20, 38", (j + 1 for j in first_order.cut)),
        of_their_chain("Pinned rotors, from 1", "1, 22, 45", (n + 1 for n in first_order.pinned)),
    ]
