"""One configuration of a system."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._support.result import Result
from .._systems.abstract import AbstractSystem


@final
class Chain(Result):
    """A system's states, one for each part, and the branch that joins each pair.

    The states are the chain. Where the zero mode grows, the steps are chaotic, so the first state
    and the choices do not fix the rest in floating point. Keep or `save` the whole chain.

    Make one with `build_chain`, `random_chain` or `chain_from_states`. The constructor checks
    nothing, which suits derivatives with respect to single angles.

    Attributes:
        system: The system whose constraint the states satisfy.
        states: The n angles, or whatever the system's states are.
        choices: The n − 1 branches, from 0.
    """

    system: AbstractSystem
    states: Float[Array, " n"]
    choices: Int[Array, " n-1"]


def chain_length(chain: Any, minimum: int = 1) -> int:
    """The number of rotors, after checking that `chain` is one chain with enough of them."""
    if not isinstance(chain, Chain):
        raise ValueError(
            f"chain must be a Chain, got {type(chain).__name__}; "
            "chain_from_states(system, states) makes one from angles"
        )
    if jnp.ndim(chain.states) != 1:
        raise ValueError(
            f"chain is a batch, with states of shape {jnp.shape(chain.states)}; "
            "map over it with jax.vmap"
        )
    n = len(chain.states)
    if jnp.shape(chain.choices) != (n - 1,):
        raise ValueError(
            f"chain has {n} states, so it needs {n - 1} choices, got {jnp.size(chain.choices)}"
        )
    if n < minimum:
        raise ValueError(f"chain has too few rotors: this needs at least {minimum}, got {n}")
    return n


@eqx.filter_jit
def link_partials(chain: Chain) -> tuple[Float[Array, " n-1"], Float[Array, " n-1"]]:
    """The two diagonals of the compatibility matrix, C[j, j] and C[j, j + 1].

    They come from both stored states of each link, so nothing is rebuilt.
    """
    return jax.vmap(chain.system._partials)(chain.states[:-1], chain.states[1:], chain.choices)
