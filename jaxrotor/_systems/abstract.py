"""What every mechanical Markov system provides, and what follows from that."""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._support.arguments import Numbers, as_floats
from .._support.problems import Problem, first_value, guard, raise_known
from .choices import Choices, as_choice
from .domain import Space


class AbstractSystem(eqx.Module):
    """A rule for which states may follow a state. Use it for annotations and `isinstance`.

    Attributes:
        num_branches: How many states may follow each state.
        domain: The lowest and the highest state.
        periodic: Whether the ends of the domain are the same point.
    """

    # The methods with an underscore are the library's own interface to a system. They take
    # scalars, check nothing, and give NaN where there is no answer. Call `prepare` first.

    num_branches: int = eqx.field(static=True)
    domain: tuple[float, float] = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    def step(self, x: Numbers, choice: Choices, *, throw: bool = True) -> Array:
        """The state that follows `x` on a branch. The two arguments broadcast."""
        return evaluate(self, type(self)._step, "x", x, choice, throw)

    def slope(self, x: Numbers, choice: Choices, *, throw: bool = True) -> Array:
        """The derivative of `step`, −∂ₓg / ∂ᵧg by autodiff of the constraint g(x, y)."""
        return evaluate(self, type(self)._slope, "x", x, choice, throw)

    @abc.abstractmethod
    def _residual(self, x: Array, y: Array, choice: Array) -> Array:
        """The extension of the link between two states: zero if `y` follows `x`."""

    @abc.abstractmethod
    def _step(self, x: Array, choice: Array) -> Array:
        """The next state, inside the domain."""

    @abc.abstractmethod
    def _prepare(self, everywhere: bool) -> tuple[Self, list[Problem]]:
        """The system ready to step, and what may be wrong with it. See `prepare`."""

    def _unresolved(self, bins: int) -> list[Problem]:
        """What is known to be too fine for a grid of `bins` cells."""
        return []

    @property
    def _space(self) -> Space:
        return Space(*self.domain, self.periodic)

    @property
    def _all_choices(self) -> Array:
        return jnp.arange(self.num_branches, dtype=jnp.int32)

    def _partials(self, x: Array, y: Array, choice: Array) -> tuple[Array, Array]:
        """The derivatives of a link's extension by its left and by its right state."""
        return jax.jacfwd(self._residual, argnums=(0, 1))(x, y, choice)

    def _step_and_slope(self, x: Array, choice: Array) -> tuple[Array, Array]:
        y = self._step(x, choice)
        left, right = self._partials(x, y, choice)
        return y, -left / right

    def _slope(self, x: Array, choice: Array) -> Array:
        return self._step_and_slope(x, choice)[1]

    def _branches(self, x: Array) -> tuple[Array, Array]:
        """The next state and the slope on every branch."""
        return jax.vmap(self._step_and_slope, (None, 0))(x, self._all_choices)

    def _encode(self, states: Array) -> Array:
        """States in the form that `_advance` steps fastest."""
        return states

    def _decode(self, carried: Array) -> Array:
        return carried

    def _advance(self, carried: Array, choice: Array) -> tuple[Array, Array]:
        """`_step_and_slope` on an encoded state. The slope is NaN if the step fails."""
        y, slope = self._step_and_slope(carried, choice)
        return y, jnp.where(jnp.isnan(y), jnp.nan, slope)

    def _spliced_choice(self, x: Array, grow: Array) -> Array:
        """The branch of the growing map f_β if `grow`, and of the decaying map f_α if not."""
        steepness = jnp.abs(self._branches(x)[1])
        return jnp.where(grow, jnp.argmax(steepness), jnp.argmin(steepness)).astype(jnp.int32)

    def _identify(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The branch that comes closest to joining two states, and its miss as a pure number."""
        misses = jnp.abs(self._space.difference(self._branches(x)[0], y))
        return jnp.argmin(misses).astype(jnp.int32), jnp.min(misses) / self._space.length


def prepare(system: Any, *, everywhere: bool = False) -> tuple[AbstractSystem, list[Problem]]:
    """A system ready to step, and the problems to `guard` the result with.

    With `everywhere`, every state must have all its branches: for rotors, the spinner phase.
    """
    if not isinstance(system, AbstractSystem):
        raise ValueError(
            "system must be a RotorSystem, MapSystem or ConstraintSystem, "
            f"got {type(system).__name__}"
        )
    return system._prepare(everywhere)


def outside_domain(system: AbstractSystem, name: str, x: Array) -> Problem:
    space = system._space
    outside = ~space.contains(x)
    rule = "a state must be finite" if space.periodic else f"a state must lie in the domain {space}"
    return Problem(outside, rule, lambda: f"{name} has the value {first_value(x, outside):g}")


def evaluate(
    system: AbstractSystem,
    method: Callable[..., Array],
    name: str,
    states: Numbers,
    choice: Choices,
    throw: bool,
) -> Array:
    """The checked, broadcasting form of a scalar method of a state and a choice."""
    x = as_floats(name, states)
    choices, unknown = as_choice("choice", choice, system.num_branches)
    ready, problems = prepare(system)
    problems += [unknown, outside_domain(system, name, x)]
    raise_known(problems, throw)
    values = _broadcast(method, ready, x, choices)
    dead = jnp.isnan(values)
    no_branch = Problem(
        dead,
        "no state satisfies the constraint there (rotors have such angles unless a < l < 2r − a)",
        lambda: f"{name} = {first_value(x, dead):g} is a dead end",
    )
    # Without `throw`, a dead end is NaN already and need not spoil the states beside it.
    return guard(values, [*problems, no_branch] if throw else problems, throw)


@eqx.filter_jit
def _broadcast(
    method: Callable[..., Array], system: AbstractSystem, x: Array, choices: Array
) -> Array:
    x, choices = jnp.broadcast_arrays(x, choices)
    return jax.vmap(lambda *pair: method(system, *pair))(x.ravel(), choices.ravel()).reshape(
        x.shape
    )
