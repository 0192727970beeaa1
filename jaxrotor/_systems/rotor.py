"""The Kane–Lubensky rotor chain."""

import math
from typing import Self, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._support.arguments import Numbers, as_floats
from .._support.precision import epsilon
from .._support.problems import Problem, raise_known
from .._support.result import brief
from .abstract import AbstractSystem, evaluate
from .choices import Choices

Direction = tuple[Array, Array]  # (cos θ, sin θ)


def direction(angle: Array) -> Direction:
    return jnp.cos(angle), jnp.sin(angle)


def _turning(unit: Direction) -> Direction:
    """How a direction changes as its angle grows."""
    return -unit[1], unit[0]


def squared_span(spacing: Array, left: Direction, right: Direction) -> Array:
    """The squared distance between neighbouring tips, in units of the radius.

    This is the constraint. Every slope, matrix and force in the library is a derivative of it.
    """
    return (spacing + left[1] - right[1]) ** 2 + (left[0] + right[0]) ** 2


def next_direction(length: Array, spacing: Array, left: Direction, side: Array) -> Direction:
    """Where the circle of the spring meets the circle of the next rotor, in units of the radius.

    `side` is +1 for branch a and −1 for branch b. The result has unit length even if `left` has
    drifted, so rounding errors do not build up.
    """
    across, along = left[0], left[1] + spacing  # from the next pivot to this tip
    reach = across**2 + along**2
    parallel = length**2 - 1 - reach
    normal = side * jnp.sqrt(jnp.abs(_clearance(length, reach)))
    scale = 0.5 / reach
    return (across * parallel + along * normal) * scale, (
        across * normal - along * parallel
    ) * scale


def _clearance(length: Array, reach: Array) -> Array:
    """Positive if a spring and a rotor can bridge the squared distance `reach`."""
    return ((length + 1) ** 2 - reach) * (reach - (length - 1) ** 2)


@final
class RotorSystem(AbstractSystem):
    """Rotors on equally spaced pivots, their tips joined by springs.

    Rotor n has its tip at (n a − r sin θ, ±r cos θ), with + for even n. Given one angle, the
    spring leaves two for the next: branch a (choice 0) and branch b (choice 1).

    Args:
        spring_length: l, the rest length of a spring.
        radius: r, the length of a rotor.
        spacing: a, the distance between pivots.

    Example:
        >>> system = jaxrotor.RotorSystem(spring_length=1.0, radius=1.0, spacing=0.5)
        >>> print(f"{system.step(0.0, 'a'):.6f} {system.step(0.0, 'b'):.6f}")
        1.700348 3.655542
    """

    spring_length: Array
    radius: Array
    spacing: Array

    def __init__(
        self, spring_length: ArrayLike = 1.0, radius: ArrayLike = 1.0, spacing: ArrayLike = 0.5
    ) -> None:
        self.num_branches, self.domain, self.periodic = 2, (0.0, 2 * math.pi), True
        self.spring_length = as_floats("spring_length", spring_length, ndim=0)
        self.radius = as_floats("radius", radius, ndim=0)
        self.spacing = as_floats("spacing", spacing, ndim=0)
        # A traced length is checked where it is used, so that `throw=False` can spare a sweep.
        raise_known(self._bad_lengths())

    def __repr__(self) -> str:
        lengths = ", ".join(f"{name}={brief(value)}" for name, value in self._lengths().items())
        return f"RotorSystem({lengths})"

    @property
    def spinner_range(self) -> tuple[Array, Array]:
        """(a, 2r − a): the spring lengths between which every angle has two successors."""
        return self.spacing, 2 * self.radius - self.spacing

    @property
    def is_spinner(self) -> Array:
        """Whether a < l < 2r − a, so that any sequence of choices gives a chain."""
        shortest, longest = self.spinner_range
        return (shortest < self.spring_length) & (self.spring_length < longest)

    def constraint(self, x: Numbers, y: Numbers) -> Array:
        """The extension of the spring between a rotor at angle `x` and the next at `y`."""
        left, right = jnp.broadcast_arrays(as_floats("x", x), as_floats("y", y))
        span = squared_span(self._shape[1], direction(left), direction(right))
        return self.radius * jnp.sqrt(span) - self.spring_length

    def inverse(self, y: Numbers, choice: Choices, *, throw: bool = True) -> Array:
        """The angle from which a branch leads to `y`. The two arguments broadcast."""
        return evaluate(self, RotorSystem._inverse, "y", y, choice, throw)

    @property
    def _shape(self) -> tuple[Array, Array]:
        """l/r and a/r, on which all angles depend."""
        return self.spring_length / self.radius, self.spacing / self.radius

    def _lengths(self) -> dict[str, Array]:
        return {"spring_length": self.spring_length, "radius": self.radius, "spacing": self.spacing}

    def _residual(self, x: Array, y: Array, choice: Array) -> Array:
        return self.constraint(x, y)

    def _step(self, x: Array, choice: Array) -> Array:
        length, spacing = self._shape
        cos, sin = direction(x)
        side = 1 - 2 * choice.astype(x.dtype)
        next_cos, next_sin = next_direction(length, spacing, (cos, sin), side)
        slack = 8 * epsilon() * (1 + jnp.maximum(length, spacing)) ** 4
        alive = _clearance(length, cos**2 + (sin + spacing) ** 2) >= -slack
        return jnp.where(alive, self._space.wrap(jnp.arctan2(next_sin, next_cos)), jnp.nan)

    def _encode(self, states: Array) -> Array:
        # One complex number, not a pair: XLA makes a separate pass for each output of a loop.
        return jax.lax.complex(*direction(states))

    def _decode(self, carried: Array) -> Array:
        return self._space.wrap(jnp.angle(carried))

    def _advance(self, carried: Array, choice: Array) -> tuple[Array, Array]:
        """A step without trigonometry."""
        length, spacing = self._shape
        left = (carried.real, carried.imag)
        right = next_direction(length, spacing, left, jnp.where(choice == 0, 1.0, -1.0))
        # Without the barrier XLA computes the step twice, the second time for the slope.
        after = jax.lax.optimization_barrier(jax.lax.complex(*right))
        right = (after.real, after.imag)
        _, by_left = jax.jvp(lambda u: squared_span(spacing, u, right), (left,), (_turning(left),))
        _, by_right = jax.jvp(
            lambda u: squared_span(spacing, left, u), (right,), (_turning(right),)
        )
        return after, -by_left / by_right

    def _inverse(self, y: Array, choice: Array) -> Array:
        # Read from right to left, the chain is its own mirror image with the branches swapped.
        return self._space.wrap(-self._step(-y, 1 - choice))

    def _spliced_choice(self, x: Array, grow: Array) -> Array:
        return ((jnp.cos(x) > 0) == grow).astype(jnp.int32)

    def _identify(self, x: Array, y: Array) -> tuple[Array, Array]:
        # Turning the right rotor forwards shortens the spring on branch a and stretches it on b.
        extension, rate = jax.value_and_grad(self.constraint, argnums=1)(x, y)
        return (rate > 0).astype(jnp.int32), jnp.abs(extension) / self.spring_length

    def _bad_lengths(self) -> list[Problem]:
        def problem(name: str, value: Array) -> Problem:
            if value.ndim:
                raise ValueError("system is a batch of systems; map over it with jax.vmap")
            rule = f"{name} must be a positive, finite length"
            return Problem(_is_no_length(value), rule, lambda: f"got {name}={float(value):g}")

        return [problem(name, value) for name, value in self._lengths().items()]

    def _prepare(self, everywhere: bool) -> tuple[Self, list[Problem]]:
        def detail() -> str:
            shortest, longest = map(float, self.spinner_range)
            if shortest >= longest:
                return f"{self} is not a spinner, nor is any with spacing ≥ radius"
            return f"{self} is not a spinner (spring_length in {shortest:g} to {longest:g} is)"

        problems = self._bad_lengths()
        if everywhere:
            rule = "this needs the spinner phase, spacing < spring_length < 2·radius − spacing"
            problems.append(Problem(~self.is_spinner, rule, detail))
        return self, problems

    def _unresolved(self, bins: int) -> list[Problem]:
        needed = _bins_near_edge(self)
        rule = (
            "spring_length is so close to spacing that the density has a peak narrower than the "
            "grid; use more bins, or sample it with `ensemble`"
        )
        return [Problem(needed > bins, rule, lambda: f"bins={bins} is below {needed:.0f}")]


@jax.jit
def _bins_near_edge(system: RotorSystem) -> Array:
    # Near l = a, cells of width h put about 0.02 a² h² / (l − a) into the exponent. Allow 5e-4.
    length, spacing = jax.lax.stop_gradient(system._shape)
    needed = jnp.ceil(2 * jnp.pi * spacing / jnp.sqrt(0.025 * (length - spacing)))
    return jnp.where(length - spacing < 0.05, needed, 0)


@jax.jit
def _is_no_length(value: Array) -> Array:
    return ~((value > 0) & jnp.isfinite(value))
