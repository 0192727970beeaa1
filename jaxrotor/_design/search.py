"""A beam search over exact states, guided by the cost that the trained policy expects."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._systems.abstract import AbstractSystem
from .._systems.domain import Space
from .course import Course
from .goal import profile
from .relaxation import CELLS
from .rollouts import Path, spread_starts
from .table import locate
from .training import Policy

_STARTS_PER_PLACE = 32
_UNGUIDED_SHARE = 4  # one place in so many

_TWIN_CELLS = 256  # across the domain, where no growth follows
_TWIN_LEVELS = 32  # across half the window
_MOST_GROWTH = 14.0  # keeps the number of a cell within 32 bits
_GOLDEN_HASH, _SECOND_HASH = 2654435761, 2246822519  # odd multipliers that scatter neighbours
_LAST = 1e30  # a score behind those of all living chains


class Beam(NamedTuple):
    """Partial chains, each measured with the offset that suits its rotors so far."""

    state: Float[Array, " width"]
    drift: Float[Array, " width"]
    cost: Float[Array, " width"]


@eqx.filter_jit
def search(system: AbstractSystem, policy: Policy, width: int, offset: Array) -> Path:
    """The best chain found. It is traced back through the stored states, not rebuilt."""
    space, course, branches = system._space, policy.course, system.num_branches

    def add_rotor(beam: Beam, spring: tuple[Array, ...]) -> tuple[Beam, tuple[Array, Array]]:
        costs, slope, toll, weight, weight_so_far, growth = spring
        children = _children(system, beam, slope, toll, weight, weight_so_far)
        outlook = children.cost + _cost_to_go(space, course, costs, children, weight_so_far)
        outlook -= jnp.min(outlook)
        redundant = _has_better_twin(space, course, children, growth)
        kept = _select(jnp.where(redundant, _LAST, outlook), children.cost, width)
        beam = Beam(*(field[kept] for field in children))
        return beam, (beam.state, kept)

    def trace_back(place: Array, visited: tuple[Array, Array]) -> tuple[Array, Path]:
        states, kept = visited
        return kept[place] // branches, (states[place], kept[place] % branches)

    logs = profile(course.slopes)
    growth_ahead = jax.lax.cummax(logs, reverse=True) - logs
    by_rotor = (course.weights[1:], jnp.cumsum(course.weights)[1:], growth_ahead[1:])
    first = _first_beam(system, policy, width, offset)
    last, visited = jax.lax.scan(
        add_rotor, first, (policy.costs[1:], course.slopes, course.tolls, *by_rotor)
    )
    winner = jnp.argmin(last.cost).astype(jnp.int32)
    traced: tuple[Array, Path] = jax.lax.scan(trace_back, winner, visited, reverse=True)
    origin, (states, choices) = traced
    return jnp.concatenate([first.state[origin][None], states]), choices


def _first_beam(system: AbstractSystem, policy: Policy, width: int, offset: Array) -> Beam:
    """The most promising of many first states, which growth will soon pull apart."""
    space, course = system._space, policy.course
    starts = spread_starts(space, _STARTS_PER_PLACE * width, offset)
    outlook = jnp.min(policy.costs[0] + course.weights[0] * course.levels[None] ** 2, axis=1)
    exponents = jnp.log(jnp.abs(jax.vmap(system._branches)(starts)[1]))
    miss = jnp.min(jnp.nan_to_num(jnp.abs(exponents - course.slopes[0]), nan=_LAST), axis=1)
    kept = _select(locate(space, CELLS, starts).read(outlook), miss, width)
    return Beam(starts[kept], jnp.zeros(width), jnp.zeros(width))


def _children(
    system: AbstractSystem, beam: Beam, slope: Array, toll: Array, weight: Array, total: Array
) -> Beam:
    """Every chain continued on every branch. A dead end, or a slope of 0 or ∞, costs ∞."""
    states, slopes = jax.vmap(system._branches)(beam.state)
    change = jnp.log(jnp.abs(slopes)) - slope
    drift = beam.drift[:, None] + change
    # Welford's update keeps the offset at the weighted mean, exactly.
    earlier = jnp.where(total > 0, 1 - weight / total, 0)
    cost = beam.cost[:, None] + weight * earlier * drift**2 + toll * change
    alive = jnp.isfinite(cost) & jnp.isfinite(states)
    drift, cost = jnp.where(alive, earlier * drift, 0), jnp.where(alive, cost, jnp.inf)
    return Beam(states.ravel(), drift.ravel(), cost.ravel() - jnp.min(cost))


def _cost_to_go(space: Space, course: Course, costs: Array, beam: Beam, total: Array) -> Array:
    """min over e of V(state, e) + total · (e − drift)², since the offset can still be moved."""
    rows = locate(space, CELLS, beam.state).read(costs)
    gradients = jnp.diff(rows) / course.spacing
    ahead = beam.drift[:, None] - course.levels[None, :-1]
    along = jnp.clip(ahead - gradients / (2 * total + 1e-9), 0, course.spacing)
    return jnp.min(rows[:, :-1] + gradients * along + total * (along - ahead) ** 2, axis=1)


def _has_better_twin(space: Space, course: Course, beam: Beam, growth: Array) -> Array:
    """Whether a cheaper chain has almost the same state and drift, and so the same future.

    Growth ahead will magnify the difference of two states, so it makes the cells finer. They are
    hashed to a table; a rare collision only costs a chain its place.
    """
    cells = _TWIN_CELLS * jnp.exp(jnp.minimum(growth, _MOST_GROWTH))
    cell, level = (
        jnp.floor(number).astype(jnp.int32).astype(jnp.uint32)
        for number in (
            (beam.state - space.low) * (cells / space.length),
            beam.drift * (_TWIN_LEVELS / course.window),
        )
    )
    bits = min(len(beam.cost).bit_length() + 3, 28)
    slot = (cell * jnp.uint32(_GOLDEN_HASH) + level * jnp.uint32(_SECOND_HASH)) >> (32 - bits)
    return beam.cost > jnp.full(2**bits, jnp.inf, float).at[slot].min(beam.cost)[slot]


def _select(outlook: Array, cost: Array, width: int) -> Array:
    """Fill the beam by outlook, but keep some places for the chains that are best so far.

    The policy's grid blurs a lucky exact fit, which the cost so far reveals.
    """

    def lowest(scores: Array, count: int) -> Array:
        return jax.lax.top_k(-scores.astype(jnp.float32), count)[1]  # slow in float64

    unguided = lowest(cost, width // _UNGUIDED_SHARE)
    guided = lowest(outlook.at[unguided].set(jnp.inf), width - len(unguided))
    return jnp.concatenate([unguided, guided])
