"""The leading eigenvector of the transfer operator, differentiated implicitly.

Power iteration crawls when the process mixes slowly, so blocks of power steps are extrapolated by
Anderson's method. A library's linear solver does not fit: the weighted operator's eigenvalue is
unknown, and where several densities are stationary the system is singular.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.precision import epsilon, is_float64
from .._support.problems import Problem, guard
from .transitions import Transitions

Update = Callable[[Array], Array]

_POWER_STEPS = 8
_MEMORY = 16
_MOST_ROUNDS = 1000

NOT_CONVERGED = (
    "the iteration for the stationary density did not converge, because the process mixes too "
    "slowly; use fewer bins, or sample it with `ensemble`"
)


def tolerance() -> float:
    """The relative change, in the 1-norm, below which a vector has settled."""
    return 1e-12 if is_float64() else 2e-6


def not_converged(*values: Array) -> Problem:
    return Problem(jnp.any(jnp.isnan(jnp.stack(values))), NOT_CONVERGED)


def settled_mass(moves: Transitions, throw: bool) -> Array:
    """The probability of each cell after endless steps from a uniform start; NaN if not found.

    The weights need not sum to 1: the mass is rescaled at each step.
    """
    return _differentiable(
        moves, lambda update, start: _settle(update, start, positive=True), throw
    )


@eqx.filter_jit
def stationary_masses(moves: Transitions, throw: bool) -> tuple[Array, Array]:
    """The limits from a uniform and from a lopsided start, which agree if the limit is unique."""
    fixed = jax.lax.stop_gradient(moves)
    phase = jnp.linspace(0, 2 * jnp.pi, len(moves.weights))
    lopsided = 3 + jnp.sin(phase + 1) + jnp.sin(2 * phase + 2) + jnp.sin(3 * phase + 4)
    starts = jnp.stack([jnp.ones_like(phase), lopsided])
    mass, other = jax.lax.map(
        lambda start: _settle(lambda m: _next_mass(fixed, m), start / start.sum(), positive=True),
        starts,
    )
    return _differentiable(moves, lambda *_: mass, throw), other


def _next_mass(moves: Transitions, mass: Array) -> Array:
    pushed = moves.push(mass)
    return pushed / jnp.sum(pushed)


def _differentiable(
    moves: Transitions, solve: Callable[[Update, Array], Array], throw: bool
) -> Array:
    """The fixed point that `solve(update, uniform)` finds, with its implicit derivatives."""

    def solve_linear(linear: Update, source: Array) -> Array:
        x = _settle(lambda x: x - linear(x) + source, jnp.zeros_like(source), positive=False)
        failed = jnp.any(jnp.isnan(x)) & jnp.all(jnp.isfinite(source))
        return guard(x, [Problem(failed, f"in a derivative, {NOT_CONVERGED}")], throw)

    bins = len(moves.weights)
    return jax.lax.custom_root(
        lambda mass: mass - _next_mass(moves, mass),
        jnp.full(bins, 1 / bins, moves.weights.dtype),
        lambda residual, start: solve(lambda mass: mass - residual(mass), start),
        lambda linear, b: jax.lax.custom_linear_solve(linear, b, solve_linear, solve_linear),
    )


class _Iteration(NamedTuple):
    guess: Array
    image: Array  # of the last guess, under a block of power steps
    residual: Array  # image − last guess
    image_changes: Float[Array, "memory cell"]
    residual_changes: Float[Array, "memory cell"]  # scaled to unit length
    rounds: Array


def _settle(update: Update, start: Array, *, positive: bool) -> Array:
    """The fixed point of `update` that is reached from `start`, or NaN if none was."""

    def size(vector: Array) -> Array:
        return jnp.sum(jnp.abs(vector))

    def power_step(count: Array, x: Array) -> Array:
        # Half a step in each block damps the cycles of a periodic process.
        return x + jnp.where(count == 0, 0.5, 1).astype(x.dtype) * (update(x) - x)

    def is_settled(state: _Iteration) -> Array:
        return (size(state.residual) <= tolerance() * size(state.image)) & (state.rounds > 0)

    def unfinished(state: _Iteration) -> Array:
        hopeful = jnp.isfinite(size(state.image)) & (state.rounds < _MOST_ROUNDS)
        return hopeful & ~is_settled(state)

    def improve(last: _Iteration) -> _Iteration:
        image = jax.lax.fori_loop(0, _POWER_STEPS, power_step, last.guess)
        residual = image - last.guess
        change = residual - last.residual
        length = jnp.linalg.norm(change)
        scale = jnp.where((last.rounds > 0) & (length > 0), 1 / length, 0)
        slot = last.rounds % _MEMORY
        images = last.image_changes.at[slot].set(scale * (image - last.image))
        residuals = last.residual_changes.at[slot].set(scale * change)

        with jax.default_matmul_precision("highest"):
            gram = residuals @ residuals.T + 100 * epsilon() * jnp.eye(_MEMORY)
            guess = image - jnp.linalg.solve(gram, residuals @ residual) @ images
        helps = jnp.isfinite(size(guess))
        if positive:  # a guess far below zero is heading for another eigenvector
            helps &= size(jnp.minimum(guess, 0)) < 0.01
        guess = jnp.where(helps, guess, image)
        return _Iteration(guess, image, residual, images, residuals, last.rounds + 1)

    memory = jnp.zeros((_MEMORY, len(start)), start.dtype)
    first = _Iteration(start, start, start, memory, memory, jnp.array(0))
    final = jax.lax.while_loop(unfinished, improve, first)
    return jnp.where(is_settled(final), final.image, jnp.nan)
