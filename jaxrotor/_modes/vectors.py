"""Eigenvectors of a path that are orthogonal, and accurate in their smallest entries.

Im (T − ω − iη)⁻¹ weighs each mode by a Lorentzian of width η round ω. With η a few roundings of ω
it is a filter that passes only the modes which the floats cannot tell from ω. Filtered noise shows
where such a mode is largest, and a filtered kick at that place gives the mode with all its tails.
Identical distant defects thus get one mode each, not mixtures.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .bisection import resolution
from .path import Bonds, Nodes, null_vectors, resolvent

_WIDTH_IN_ROUNDINGS = 16
_PASSES_IF_CROWDED = 3


def filter_width(frequency: Array) -> Array:
    rounding = jnp.finfo(frequency.dtype).eps * frequency
    return jnp.maximum(_WIDTH_IN_ROUNDINGS * rounding, resolution(frequency.dtype))


def eigenvectors(
    bonds: Bonds, intact: Bool[Array, " nodes-1"], frequencies: Float[Array, " k"]
) -> tuple[Float[Array, "k nodes"], Bool[Array, " k"]]:
    """The vectors for ascending frequencies, and whether each was found.

    The displacements and the stresses in a vector each have unit length.
    """
    size, eps = len(bonds) + 1, float(jnp.finfo(bonds.dtype).eps)
    noise = _noise(size, bonds.dtype)
    # Modes further apart than this come out orthogonal, to about eps^0.8, by themselves.
    near_zero = resolution(bonds.dtype) / eps
    crowd_from = frequencies * (1 - eps**0.2) - near_zero
    first_neighbours = jnp.searchsorted(frequencies, crowd_from).astype(int)
    null, piece = null_vectors(bonds, intact)

    def without_null(x: Nodes) -> Nodes:
        return x - null * jax.ops.segment_sum(null * x, piece, size, indices_are_sorted=True)[piece]

    def add_mode(vectors: Array, j: Array) -> tuple[Array, Array]:
        frequency, first = frequencies[j], first_neighbours[j]
        width = filter_width(frequency)
        solve = resolvent(bonds, jax.lax.complex(frequency, width))
        passes = jnp.where((first < j) | (frequency < near_zero), _PASSES_IF_CROWDED, 1)

        def without_neighbour(i: Array, x: Nodes) -> Nodes:
            return x - vectors[i] * _sum_by_kind(vectors[i] * x)

        def refine(step: Array, state: tuple[Nodes, Array]) -> tuple[Nodes, Array]:
            x = jnp.where(step == passes, _kick_at_peaks(state[0]), state[0])
            x = width * solve(x).imag
            x = jax.lax.cond(frequency < near_zero, without_null, lambda x: x, x)
            x = jax.lax.fori_loop(first, j, without_neighbour, x)
            gain = jnp.sqrt(_sum_by_kind(x**2))
            return x / gain, jnp.min(gain)

        vector, gain = jax.lax.fori_loop(0, 2 * passes, refine, (noise, jnp.zeros_like(width)))
        return vectors.at[j].set(vector), gain

    k = len(frequencies)
    vectors, gains = jax.lax.scan(add_mode, jnp.zeros((k, size), bonds.dtype), jnp.arange(k))
    return vectors, gains > eps**0.5


def _on_rotors(size: int) -> Array:
    return jnp.arange(size) % 2 == 0


def _sum_by_kind(x: Nodes) -> Nodes:
    """On each rotor the sum over all rotors, and on each spring the sum over all springs."""
    return jnp.where(_on_rotors(len(x)), jnp.sum(x[::2]), jnp.sum(x[1::2]))


def _kick_at_peaks(x: Nodes) -> Nodes:
    """±1 on the rotor and on the spring where x is largest, with the rotor's sign positive."""
    rotor, spring = 2 * jnp.argmax(jnp.abs(x[::2])), 2 * jnp.argmax(jnp.abs(x[1::2])) + 1
    node = jnp.arange(len(x))
    return jnp.where((node == rotor) | (node == spring), jnp.sign(x) * jnp.sign(x[rotor]), 0)


def _noise(size: int, dtype: jnp.dtype) -> Nodes:
    """Fixed, patternless numbers. `jax.random` would take longer to compile than all the rest."""
    word = jnp.arange(1, size + 1, dtype=jnp.uint32)
    for _ in range(3):
        word *= jnp.uint32(0x9E3779B1)
        word ^= word >> 15
    return word.astype(dtype) / 2.0**31 - 1
