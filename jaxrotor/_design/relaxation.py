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

Logits = Float[Array, "n-1 branches-1 cells levels"]  # branch 0 has the logit 0


class Forecast(NamedTuple):
    """What a policy can expect.

    Attributes:
        mean_square: Its squared error for each rotor, averaged over the best starts.
        costs: Its V, up to a constant for each rotor.
        regrets: How much more each branch costs than the best one, if the policy goes on from it.
    """

    mean_square: Float[Array, ""]
    costs: Float[Array, "n cells levels"]
    regrets: Float[Array, "n-1 branches cells levels"]


def forecast(table: Table, course: Course, logits: Logits) -> Forecast:
    squares = course.levels[None] ** 2

    def add_rotor(later: Array, spring: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        logit, slope, toll, weight = spring
        change = table.exponents - slope
        by_branch = _shifted(course, table.images.read(later + weight * squares), change)
        by_branch += toll * change[..., None]
        expected = jnp.sum(_chances(logit) * by_branch, axis=0)
        least = jax.lax.stop_gradient(jnp.min(expected))  # set aside, to keep the digits
        return expected - least, (expected - least, least, by_branch)

    end = jnp.zeros((CELLS, LEVELS))
    springs = (logits, course.slopes, course.tolls, course.weights[1:])
    _, (costs, leasts, by_branch) = jax.lax.scan(
        jax.checkpoint(add_rotor), end, springs, reverse=True
    )
    starts = costs[0] + course.weights[0] * squares
    softness = _START_SOFTNESS * course.window**2
    drawn = jax.lax.stop_gradient(jax.nn.softmax(-starts / softness, axis=None))
    total = jnp.sum(leasts) + course.own_cost + jnp.sum(drawn * starts)
    return Forecast(
        mean_square=jnp.maximum(total, 0) / len(course.weights),
        costs=jnp.concatenate([costs, end[None]]),
        regrets=by_branch - jnp.min(by_branch, axis=1, keepdims=True),
    )


def expected_regret(logits: Logits, regrets: Array) -> Float[Array, ""]:
    """The loss for the logits: a policy that lowers it in every cell expects a lower error.

    The gradient of the error itself is this one times the chance of visiting each cell. Without
    that factor the unvisited cells learn too, and no derivative passes back through the sweep.
    """
    return jnp.sum(jax.vmap(_chances)(logits) * regrets)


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
