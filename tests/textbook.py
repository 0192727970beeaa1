"""The rotor chain in plain NumPy, with trigonometry and slopes by hand: a second opinion."""

import numpy as np
from hypothesis import strategies as st


def step(angle, choice, length=1.0, radius=1.0, spacing=0.5):
    a = 2 * radius**2 * np.cos(angle)
    b = -2 * radius**2 * np.sin(angle) - 2 * spacing * radius
    c = length**2 - spacing**2 - 2 * radius**2 - 2 * spacing * radius * np.sin(angle)
    side = 1 - 2 * np.asarray(choice)
    return (np.arctan2(b, a) + side * np.arccos(c / np.hypot(a, b))) % (2 * np.pi)


def slope(x, y, radius=1.0, spacing=0.5):
    gap, rise = spacing / radius + np.sin(x) - np.sin(y), np.cos(x) + np.cos(y)
    return (gap * np.cos(x) - rise * np.sin(x)) / (gap * np.cos(y) + rise * np.sin(y))


def spring_lengths(angles, radius=1.0, spacing=0.5):
    sites = np.arange(len(angles))
    across = radius * np.cos(angles) * (-1.0) ** sites
    return np.hypot(spacing - radius * np.diff(np.sin(angles)), np.diff(across))


def angle_between(first, second):
    return np.abs(np.angle(np.exp(1j * (np.asarray(first) - np.asarray(second)))))


@st.composite
def spinners(draw, margin=1e-3):
    """(l, r, a) anywhere in the spinner phase."""
    radius = draw(st.floats(0.1, 10))
    spacing = radius * draw(st.floats(0.01, 0.98))
    return spacing + 2 * (radius - spacing) * draw(st.floats(margin, 1 - margin)), radius, spacing
