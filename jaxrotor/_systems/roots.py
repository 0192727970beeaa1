"""Roots of a scalar function on a domain, to the last bit and with implicit derivatives.

Written by hand because optimistix has no bracketed Newton method: its bisection takes about 50
evaluations where this takes 4, and its Newton method may jump to another branch.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._support.precision import epsilon
from .domain import Space

Scalar = Callable[[Array], Array]

_MOST_ITERATIONS = 80


def value_and_slope(function: Scalar, x: Array) -> tuple[Array, Array]:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def bracketed_root(function: Scalar, low: Array, high: Array, guess: Array, scale: float) -> Array:
    """A sign change between `low` and `high`, by Newton's method that falls back on bisection.

    `scale` is the size of the domain. No derivative flows through; see `implicit_root`.
    """
    starts_negative = function(low) < 0

    def unfinished(state: tuple[Array, ...]) -> Array:
        *_, moved, iteration = state
        return (moved > 2 * epsilon() * scale) & (iteration < _MOST_ITERATIONS)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, x, _, iteration = state
        value, slope = value_and_slope(function, x)
        root_is_above = (value < 0) == starts_negative
        low, high = jnp.where(root_is_above, x, low), jnp.where(root_is_above, high, x)
        newton = x - value / slope
        # Late on, only bisection is sure to end: Newton's steps can cycle in the rounding noise.
        trusted = (newton >= low) & (newton <= high) & (iteration < 20)
        better = jnp.where(value == 0, x, jnp.where(trusted, newton, (low + high) / 2))
        return low, high, better, jnp.abs(better - x), iteration + 1

    start: tuple[Array, ...] = jax.lax.stop_gradient(
        (low, high, guess, jnp.full_like(guess, jnp.inf), jnp.array(0))
    )
    # The loop itself is never differentiated, though `function` may close over parameters.
    return jax.lax.stop_gradient(jax.lax.while_loop(unfinished, improve, start)[2])


def implicit_root(function: Scalar, guess: Array, solve: Callable[[Scalar, Array], Array]) -> Array:
    """`solve(function, guess)`, with the derivatives of the implicit function theorem."""
    return jax.lax.custom_root(
        function,
        jax.lax.stop_gradient(guess),
        solve,
        tangent_solve=lambda linear, change: change / linear(jnp.ones_like(change)),
    )


def grid_roots(function: Scalar, space: Space, cells: int, slots: int) -> tuple[Array, Array]:
    """The first `slots` roots in ascending order, padded with NaN, and the count of all of them.

    Each cell is split where the slope changes sign, so a close pair of roots is not missed. A jump
    across zero is not a root.
    """
    edges = space.grid(cells)
    slopes = jax.vmap(lambda x: value_and_slope(function, x)[1])(edges)
    turns = slopes[:-1] * slopes[1:] < 0
    fraction = jnp.where(turns, slopes[:-1] / jnp.where(turns, slopes[:-1] - slopes[1:], 1), 0.5)
    splits = edges[:-1] + fraction * (space.length / cells)
    nodes = jnp.append(jnp.stack([edges[:-1], splits], axis=1).ravel(), edges[-1])
    nodes = jax.lax.stop_gradient(nodes)
    values = jax.lax.stop_gradient(jax.vmap(function)(nodes))

    # A root on an end of the domain shows no sign change, and may be a rounding error outside.
    ends = jnp.array([0, -1])
    on_end = jnp.abs(values[ends]) <= jnp.abs(slopes[ends]) * space.rounding
    values = values.at[ends].set(jnp.where(on_end, 0, values[ends]))
    if space.periodic:
        values = values.at[-1].set(values[0])
    crosses = jnp.sign(values[:-1]) * jnp.sign(values[1:]) < 0
    holds_root = jnp.append(crosses | (values[:-1] == 0), (values[-1] == 0) & (not space.periodic))

    def refine(node: Array) -> tuple[Array, Array]:
        after = jnp.minimum(node + 1, len(nodes) - 1)
        low, high = nodes[node], nodes[after]
        root = bracketed_root(function, low, high, (low + high) / 2, space.magnitude)
        root = jnp.where(values[node] == 0, low, root)
        miss = jnp.abs(function(root))
        is_jump = ~(miss <= 1e-3 * jnp.abs(values[after] - values[node]) + noise)
        return root, (values[node] != 0) & is_jump

    noise = 64 * epsilon() * jnp.nanmedian(jnp.abs(values))
    room = 2 * slots + 2  # jumps take up places too
    (candidates,) = jnp.nonzero(holds_root, size=room, fill_value=0)
    roots, jumps = jax.vmap(refine)(candidates)
    used = jnp.arange(room) < jnp.sum(holds_root)
    real = used & ~jumps
    order = jnp.argsort(~real, stable=True)[:slots]
    found = jax.vmap(lambda root: implicit_root(function, root, lambda _, x: x))(
        jnp.where(real, roots, roots[0])[order]
    )
    return jnp.where(real[order], found, jnp.nan), jnp.sum(holds_root) - jnp.sum(used & jumps)
