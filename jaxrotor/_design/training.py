"""The optax loop, over the policy's logits and any free geometry together."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from .._support.problems import is_traced
from .._systems.abstract import AbstractSystem, prepare
from .course import LEVELS, Course, set_course
from .geometry import Geometry
from .goal import Goal
from .optimizers import Optimizer, descend
from .relaxation import CELLS, Forecast, Logits, expected_regret, forecast
from .table import Reach, Table, reach, tabulate

_SUREST = 8.0  # a larger logit changes no decision, but could not be unlearnt
_PERFECT = 1e-3  # an RMS error that is as good as none
_STRIDE = 0.01  # the part of its range that a parameter moves when a logit moves by 1


class Policy(NamedTuple):
    """What training hands to the search."""

    system: AbstractSystem
    reach: Reach
    course: Course
    logits: Logits
    costs: Float[Array, "n cells levels"]


class Terrain(NamedTuple):
    """What the geometry and the goal decide."""

    table: Table
    reach: Reach
    course: Course


class Training(NamedTuple):
    logits: Logits
    position: Float[Array, " free"]
    optimizer_state: optax.OptState


@functools.cache  # the same object each time, or it would be compiled again
def default_optimizer(steps: int) -> Optimizer:
    rate = optax.cosine_decay_schedule(3.0, steps, alpha=0.01)
    # Momentum would keep decisions that have become wrong, but carries the geometry over ripples.
    return optax.partition(
        {"logits": optax.adam(rate, b1=0.0, b2=0.1), "geometry": optax.adam(rate, b1=0.8, b2=0.9)},
        lambda parameters: ("logits", *["geometry"] * (len(parameters) - 1)),
    )


def train(
    geometry: Geometry, goal: Goal, optimizer: Optimizer, steps: int, tick: Callable[[], object]
) -> tuple[Policy, Float[Array, " steps+1"]]:
    """The trained policy, and its expected error after 0, 1, … steps. `tick` reports a step."""
    training = _begin(geometry, goal, optimizer)
    fixed = None if geometry.leaves else _survey(geometry, training.position, goal)

    def terrain_for(training: Training) -> Terrain:
        return fixed or _survey(geometry, training.position, goal)

    def step(training: Training, _: None = None) -> tuple[Training, Array]:
        return training_step(geometry, terrain_for(training), optimizer, training)[:2]

    if is_traced(training, geometry, goal):
        training, history = jax.lax.scan(step, training, length=steps)
    else:
        errors = []
        for _ in range(steps):
            training, error = step(training)
            errors.append(float(error))
            tick()
        history = jnp.asarray(errors)

    terrain = terrain_for(training)
    _, error, costs = training_step(geometry, terrain, optimizer, training)  # saves a compilation
    system = geometry.system(training.position)
    policy = Policy(system, terrain.reach, terrain.course, training.logits, costs)
    return policy, jnp.append(history, error)


@eqx.filter_jit
def training_step(
    geometry: Geometry, terrain: Terrain, optimizer: Optimizer, training: Training
) -> tuple[Training, Array, Array]:
    """The state after one update, and the RMS error and the costs that were expected before it."""

    def loss(parameters: tuple[Array, ...]) -> tuple[Array, Forecast]:
        table = _table(geometry, _position(parameters)) if geometry.leaves else terrain.table
        outlook = forecast(table, terrain.course, training.logits)
        regret = expected_regret(parameters[0], jax.lax.stop_gradient(outlook.regrets))
        total = regret / terrain.course.window**2
        if geometry.leaves:  # only the geometry has a gradient through the sweep
            error = jnp.log1p(outlook.mean_square / _PERFECT**2)
            total += error + geometry.barrier(_position(parameters))
        return total, outlook

    parameters = _parameters(training.logits, training.position)
    wish, state, outlook = descend(optimizer, loss, parameters, training.optimizer_state)
    position = geometry.advance(training.position, _position(wish))
    training_after = Training(jnp.clip(wish[0], -_SUREST, _SUREST), position, state)
    return training_after, jnp.sqrt(outlook.mean_square), outlook.costs


def _parameters(logits: Logits, position: Array) -> tuple[Array, ...]:
    """What the optimiser sees: no empty array, and one natural step size for everything."""
    return logits, *(position / _STRIDE)


def _position(parameters: tuple[Array, ...]) -> Array:
    return _STRIDE * jnp.array(parameters[1:], float)


@eqx.filter_jit
def _table(geometry: Geometry, position: Array) -> Table:
    return tabulate(prepare(geometry.system(position), everywhere=True)[0], CELLS)


@eqx.filter_jit
def _begin(geometry: Geometry, goal: Goal, optimizer: Optimizer) -> Training:
    logits = jnp.zeros((len(goal.target) - 1, geometry.given.num_branches - 1, CELLS, LEVELS))
    return Training(logits, geometry.start, optimizer.init(_parameters(logits, geometry.start)))


def _survey(geometry: Geometry, position: Array, goal: Goal) -> Terrain:
    table = _table(geometry, position)
    limits = reach(table)
    return Terrain(table, limits, set_course(goal, table, limits.slopes))
