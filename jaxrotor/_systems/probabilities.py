"""The chances with which branches are chosen: fixed weights, or a function of the state."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support.arguments import Numbers, as_floats, as_function
from .._support.problems import Problem, first_index
from .abstract import AbstractSystem

Probs = Numbers | Callable[[Array], Numbers] | None

_SUM_TOLERANCE = 1e-5  # room for weights that were rounded to float32
_CHECKED_CELLS = 1024
_RULE = "probs must be non-negative and sum to 1"


class Chances(eqx.Module):
    """The probability of each branch at a state."""

    source: Array | Callable[[Array], Numbers]

    @property
    def depends_on_state(self) -> bool:
        return callable(self.source)

    def given(self, x: Array) -> Array:
        return as_floats("probs(x)", self.source(x)) if callable(self.source) else self.source

    def __call__(self, x: Array) -> Array:
        weights = self.given(x)
        return weights / jnp.sum(weights)

    def draw(self, x: Array, uniform: Array) -> Array:
        """The choice for a uniform number in [0, 1). A branch of weight 0 is never drawn."""
        cumulative = jnp.cumsum(self.given(x))
        return jnp.sum(uniform >= cumulative[:-1] / cumulative[-1], dtype=jnp.int32)


def as_chances(system: AbstractSystem, probs: Probs) -> tuple[Chances, list[Problem]]:
    """The `probs` argument as a function of the state, and what may be wrong with it."""
    count = system.num_branches
    if probs is None:
        return Chances(jnp.asarray(np.full(count, 1 / count), float)), []

    source = as_function("probs", probs) if callable(probs) else as_floats("probs", probs)
    chances = Chances(source)
    states, weights, bad = _survey(system, chances)
    if weights.shape[1:] != (count,):
        example = ", such as [0.6, 0.4]" if count == 2 else ""
        raise ValueError(
            f"probs must give one weight for each of the {count} branches{example}, "
            f"got shape {weights.shape[1:]}"
        )

    def detail() -> str:
        node = first_index(bad)
        listed = ", ".join(f"{weight:g}" for weight in np.asarray(weights)[node])
        where = f" at x = {states[node]:g}" if chances.depends_on_state else ""
        return f"got probs=[{listed}]{where}"

    return chances, [Problem(bad, _RULE, detail)]


@eqx.filter_jit
def _survey(system: AbstractSystem, chances: Chances) -> tuple[Array, Array, Array]:
    states = system._space.centres(_CHECKED_CELLS if chances.depends_on_state else 1)
    weights = jax.vmap(chances.given)(states)
    rows = weights.reshape(len(states), -1)
    good = jnp.all(rows >= 0, axis=1) & (jnp.abs(jnp.sum(rows, axis=1) - 1) <= _SUM_TOLERANCE)
    return states, weights, ~good
