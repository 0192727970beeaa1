"""Two operations on whole pytrees."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._support.problems import is_traced

Tree = TypeVar("Tree")


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """A leaf that is not an array, as in a user's system, must be the same in both."""
    return jax.tree.map(
        lambda a, b: jnp.where(condition, a, b) if eqx.is_array(a) else a, if_true, if_false
    )


def held_fixed(tree: Tree) -> Tree:
    """Keep derivatives out of an optimisation, and leave leaves that are not arrays alone."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
