"""The expected error of a policy that draws its branches at random: a smooth loss, with no samples.

A policy holds the logits of the branches for each spring, state and drift. Its expected cost obeys

    V_j(x, e) = Σ_c π_j(c | x, e) [toll_j Δ + w_{j+1} (e + Δ)² + V_{j+1}(f_c(x), e + Δ)],

where Δ = log |f_c′(x)| − the course's slope. One sweep from the last rotor solves this on a grid.
A changed choice alters every later angle, but the policy reacts to those, so the gradient is tame.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .course import LEVELS, Course
from .table import Table

CELLS = 96  # of the state

_WALL = 8.0  # the cost of overshooting the window by its half-width, in squared half-widths
_START_SOFTNESS = 0.05  # in the same unit: how much worse a start may be and still be drawn
_RESTARTS = 0.01

Logits = Float[Array, "n-1 branches-1 cells levels"]  # branch 0 has the logit 0


class Forecast(NamedTuple):
    """A policy's expected RMS error, and its V up to a constant for each rotor."""

    error: Float[Array, ""]
    costs: Float[Array, "n cells levels"]


def policy_loss(table: Table, course: Course, logits: Logits) -> tuple[Float[Array, ""], Forecast]:
    """The expected sum of squared errors from the best starts, scaled for an optimiser."""
    squares = course.levels[None] ** 2

    def add_rotor(later: Array, spring: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        logit, slope, toll, weight = spring
        change = table.exponents - slope
        by_branch = _shifted(course, table.images.read(later + weight * squares), change)
        expected = jnp.sum(_chances(logit) * (by_branch + toll * change[..., None]), axis=0)
        least = jax.lax.stop_gradient(jnp.min(expected))  # set aside, to keep the digits
        return expected - least, (expected - least, least)

    end = jnp.zeros((CELLS, LEVELS))
    springs = (logits, course.slopes, course.tolls, course.weights[1:])
    _, (costs, leasts) = jax.lax.scan(jax.checkpoint(add_rotor), end, springs, reverse=True)
    bases = jax.lax.cumsum(leasts, reverse=True)

    starts = costs[0] + course.weights[0] * squares
    softness = _START_SOFTNESS * course.window**2
    best_start = -softness * jax.nn.logsumexp(-starts / softness)
    # Starting anywhere, now and then, has the same best policy and trains the unvisited cells too.
    restart = jnp.mean(costs) + jnp.mean(bases)
    total = bases[0] + course.own_cost + best_start + _RESTARTS * restart
    error = jnp.sqrt(
        jnp.maximum(bases[0] + course.own_cost + jnp.min(starts), 0) / (len(costs) + 1)
    )
    # Each logit then has a gradient well above the ε of Adam and its kin.
    loss = total * (CELLS * LEVELS) / course.window**2
    return loss, Forecast(error, jnp.concatenate([costs, end[None]]))


def _chances(logits: Array) -> Array:
    if len(logits) == 1:  # the usual case, at half the cost
        second = jax.nn.sigmoid(logits)
        return jnp.concatenate([1 - second, second])
    return jax.nn.softmax(jnp.pad(logits, ((1, 0), (0, 0), (0, 0))), axis=0)


def _shifted(course: Course, rows: Array, changes: Array) -> Array:
    """Each row of costs read at its drifts plus a change. Walls rise beyond the window."""
    position = changes[..., None] / course.spacing + jnp.arange(float(LEVELS))[None, None]
    inside = jnp.clip(position, 0, LEVELS - 1)
    below = jnp.clip(inside.astype(jnp.int32), 0, LEVELS - 2)
    low, high = (
        jnp.take_along_axis(rows, index, -1, mode="promise_in_bounds")
        for index in (below, below + 1)
    )
    wall = _WALL * course.window * course.spacing * jnp.abs(position - inside)
    return low + (inside - below.astype(float)) * (high - low) + wall
