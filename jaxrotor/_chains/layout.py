"""Where the parts of a rotor chain are in the plane."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.files import PathLike, write_text
from .._support.result import Result
from .._systems.rotor import RotorSystem
from .chain import Chain, chain_length

_HEADER = "rotor,pivot_x,pivot_y,tip_x,tip_y,angle,format_version"
_VERSION = 1


@final
class Coordinates(Result):
    """Points as rows of (x, y), in the units of the system's lengths.

    Attributes:
        pivots: (n a, 0).
        tips: (n a − r sin θ, ±r cos θ), with + for even n.
    """

    pivots: Float[Array, "n 2"]
    tips: Float[Array, "n 2"]


def coordinates(chain: Chain) -> Coordinates:
    """The pivot and the tip of each rotor.

    Example:
        >>> jaxrotor.coordinates(jaxrotor.build_chain(jaxrotor.RotorSystem(), 0.0, "a")).tips[0]
        Array([0., 1.], dtype=float64)
    """
    n, system = chain_length(chain), chain.system
    if not isinstance(system, RotorSystem):
        raise ValueError(f"only a chain of rotors has coordinates, got one of {system}")
    sites = jnp.arange(n, dtype=chain.states.dtype)
    pivots = jnp.stack([sites * system.spacing, jnp.zeros_like(sites)], axis=1)
    upright = jnp.cos(chain.states).at[1::2].multiply(-1)
    arms = system.radius * jnp.stack([-jnp.sin(chain.states), upright], axis=1)
    return Coordinates(pivots, pivots + arms)


def save_coordinates(path: PathLike, chain: Chain) -> None:
    """Write a CSV table from which to build the chain: each rotor's pivot, tip and angle."""
    points = coordinates(chain)
    table = np.column_stack([points.pivots, points.tips, chain.states])
    if not np.isfinite(table).all():
        raise ValueError("chain has states that are not finite")
    rows = [",".join(map(repr, [site, *row, _VERSION])) for site, row in enumerate(table.tolist())]
    write_text(path, "\n".join([_HEADER, *rows, ""]))
