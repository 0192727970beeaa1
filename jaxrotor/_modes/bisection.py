"""The lowest frequencies of a path, each to full relative accuracy.

Written by hand because `jax.scipy.linalg.eigh_tridiagonal` stops at an absolute tolerance.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .path import Bonds


def resolution(dtype: jnp.dtype) -> float:
    """The lowest frequency that the floats can resolve, in units of the largest bond."""
    return float(jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps)


def lowest_frequencies(bonds: Bonds, count: Array, k: int) -> Float[Array, " k"]:
    """The lowest k of the `count` highest eigenvalues, for bonds of at most 1.

    Positive floats are ordered like their bit patterns, so halving the range of patterns finds the
    exponent and then the digits, in a fixed number of steps. Below `resolution` the result is 0.
    """
    bits = jnp.finfo(bonds.dtype).bits
    integer = jnp.dtype(f"int{bits}")
    above = count.astype(integer) - jnp.arange(k, dtype=integer)
    # A zero pivot passes through infinity unharmed, unless it meets a zero bond.
    sizes = jnp.maximum(jnp.abs(bonds), jnp.finfo(bonds.dtype).tiny)

    def as_float(pattern: Array) -> Array:
        return jax.lax.bitcast_convert_type(pattern, bonds.dtype)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low + (high - low) // 2
        is_low = _count_above(sizes, as_float(middle)).astype(integer) >= above
        return jnp.where(is_low, middle, low), jnp.where(is_low, high, middle)

    floor, ceiling = (
        jnp.full(k, bound, bonds.dtype).view(integer) for bound in (resolution(bonds.dtype), 2)
    )
    low, _ = jax.lax.fori_loop(0, bits - 2, halve, (floor, ceiling))
    return jnp.where(low == floor, 0, as_float(low))


def _count_above(bonds: Bonds, shifts: Array) -> Array:
    """How many eigenvalues exceed each shift: the number of positive pivots of T − shift."""

    def eliminate(state: tuple[Array, Array], bond: Array) -> tuple[tuple[Array, Array], None]:
        pivot, count = state
        pivot = -shifts - bond * (bond / pivot)
        return (pivot, jnp.where(jnp.signbit(pivot), count, count + 1)), None

    return jax.lax.scan(eliminate, (-shifts, jnp.zeros(shifts.shape, int)), bonds)[0][1]
