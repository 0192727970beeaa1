"""The chain as a path of nodes, on which all the numerics work.

The 2n − 1 nodes are rotor 0, spring 0, rotor 1, ..., and the 2n − 2 `bonds` between them are the
entries of the compatibility matrix in reading order. The symmetric tridiagonal matrix T with these
bonds and a zero diagonal (the Golub–Kahan form) has the eigenvalues ±ω, and an eigenvector holds
the displacements on its even nodes and the stresses on its odd ones.

Each rounding error here amounts to a small *relative* change of one bond, and such a change moves
every frequency by a small relative amount, however low it is.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

Bonds = Float[Array, " nodes-1"]
Nodes = Float[Array, " nodes"]


def interleave(left: Array, right: Array) -> Bonds:
    return jnp.stack([left, right], axis=-1).ravel()


def apply_path(bonds: Bonds, x: Nodes) -> Nodes:
    """T x."""
    return jnp.pad(bonds * x[1:], (0, 1)) + jnp.pad(bonds * x[:-1], (1, 0))


def bonds_between(kept: Any) -> Any:
    """Which bonds remain when only the nodes in a mask are kept."""
    return kept[:-1] & kept[1:]


def count_modes(intact: Any) -> Any:
    """The number of positive eigenvalues: a piece of m nodes has ⌊m/2⌋. NumPy in, NumPy out."""
    xp = intact.__array_namespace__()
    index = xp.arange(len(intact))
    last_break = xp.maximum.accumulate(xp.where(intact, -1, index))
    return xp.sum((index - last_break) % 2)


@jax.jit
def null_vectors(
    bonds: Bonds, intact: Bool[Array, " nodes-1"]
) -> tuple[Nodes, Int[Array, " nodes"]]:
    """The unit null vectors of all pieces in one array, and the piece that each node is in.

    A piece with an odd number of nodes has one, on every other node. The others have none.
    """
    size = len(bonds) + 1
    piece = jnp.cumsum(jnp.pad(~intact, (1, 0)), dtype=int)

    def per_piece(reduce: Callable[..., Array], values: Array) -> Array:
        return reduce(values, piece, size, indices_are_sorted=True)[piece]

    def extend(last: Any, bond: Any) -> tuple[Any, Any]:
        (log, negative, occupied), (log_bond, negative_bond, joined) = last, bond
        node = (
            jnp.where(joined, log + jnp.where(occupied, log_bond, -log_bond), 0),
            joined & (negative ^ negative_bond ^ occupied),
            ~(joined & occupied),
        )
        return node, node

    # A bond that happens to vanish is the limit of a weak one.
    log_bonds = jnp.log(jnp.maximum(jnp.abs(bonds), jnp.finfo(bonds.dtype).tiny))
    steps = tuple(jnp.pad(part, (1, 0)) for part in (log_bonds, bonds < 0, intact))
    start = (jnp.zeros((), bonds.dtype), jnp.array(False), jnp.array(False))
    logs, negative, occupied = jax.lax.scan(extend, start, steps)[1]

    logs = jnp.where(occupied, logs, -jnp.inf)
    sizes = jnp.exp(logs - per_piece(jax.ops.segment_max, logs))
    sizes /= jnp.sqrt(per_piece(jax.ops.segment_sum, sizes**2))
    is_odd = per_piece(jax.ops.segment_sum, jnp.ones(size, int)) % 2 == 1
    return jnp.where(is_odd, jnp.where(negative, -sizes, sizes), 0), piece


def resolvent(bonds: Bonds, shift: Array) -> Callable[[Nodes], Complex[Array, " nodes"]]:
    """The function x ↦ (T − shift)⁻¹ x, in linear time. No pivot vanishes if Im shift > 0.

    Column r of the inverse is the vector of the factorisation twisted at r, a running product that
    is accurate in its smallest entries. The result is the sum of these columns. A pivoting solver
    such as `lax.linalg.tridiagonal_solve` is accurate only relative to the largest entry.
    """

    def both_ways(values: Array) -> Array:
        return jnp.stack([values, values[::-1]], axis=-1)

    def meet(sweeps: Array) -> Array:
        return sweeps[:, 0] + sweeps[::-1, 1]

    def eliminate(pivot: Array, bond: Array) -> tuple[Array, Array]:
        ratio = -bond / pivot
        return bond * ratio - shift, ratio

    # Sweep 0 runs from the left and sweep 1 from the right.
    links = both_ways(bonds).astype(shift.dtype)
    ratios = jax.lax.scan(eliminate, jnp.full(2, -shift), links)[1]
    twists = meet(jnp.pad(links * ratios, ((1, 0), (0, 0)))) - shift

    def spread(arrived: Array, node: tuple[Array, Array]) -> tuple[Array, Array]:
        ratio, source = node
        passed = ratio * (arrived + source)
        return passed, passed

    def solve(x: Nodes) -> Array:
        sources = x.astype(shift.dtype) / twists
        nodes = (ratios, both_ways(sources)[1:])
        tails = jax.lax.scan(spread, jnp.zeros(2, shift.dtype), nodes, reverse=True)[1]
        return sources + meet(jnp.pad(tails, ((0, 1), (0, 0))))

    return solve
